"""An image as 8×8 blocks, each by its discrete cosine transform (DCT).

Noise is measured in a sample of such blocks. They also show what is no noise: blank areas, and the
marks of JPEG.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from .._common.colour import YCBCR

SIDE = 8
_TRIMMED = 0.002  # the share of the pixels at either end that may be outliers
_SURROUND = 0.05  # the least share of the blocks that a blank surround has
ROUNDING = 1e-6  # of the range: noise below this is that of floating point
_ROOM = 0.25  # of the range, by which values may lie beyond those that are left

_ONE_AXIS = fft.dct(np.eye(SIDE), norm="ortho", axis=0)
_DCT = np.kron(_ONE_AXIS, _ONE_AXIS).T.astype(np.float32)
_DOWN, _ACROSS = np.indices((SIDE, SIDE)).reshape(2, -1)
# The rank of each coefficient's frequency, from 0 for the mean to 14 for the finest chessboard.
FREQUENCY = _DOWN + _ACROSS
# Two halves of the coefficients, each of which has some of every band.
HALF = (_DOWN > _ACROSS) | ((_DOWN == _ACROSS) & (_DOWN % 2 == 1))
_QUARTERS = np.eye(4, dtype=np.float32)[2 * (_DOWN >= SIDE // 2) + (_ACROSS >= SIDE // 2)]


class Blocks(NamedTuple):
    """The blocks that may have a say, in units where the image's usual range is [0, 1].

    Attributes
    ----------
    pixels : array (C, n, 64)
        Their values in each channel, with outliers clipped.
    sound : boolean array (C, n)
        Which of them are nowhere blank, drawn or saturated.
    low, span : array (C,)
        The usual range of each channel. It ignores blank areas and stray values.
    blank : array (C,) or None
        The commonest value of the blocks that are the same throughout, in the image's own units.
    """

    pixels: np.ndarray
    sound: np.ndarray
    low: np.ndarray
    span: np.ndarray
    blank: np.ndarray | None


def blocks_of(
    channels: np.ndarray,
    gaps: np.ndarray | None = None,
    most: int = 18_000,
    planes: Sequence[tuple[int, int]] = ((-2, -1),),
) -> Blocks:
    """Sample an image or a volume (C, ...) away from its gaps, in planes of at least 8×8."""
    shape = channels.shape[1:]
    places = sum(
        math.prod(shape) / (shape[a] * shape[b]) * (shape[a] - SIDE + 1) * (shape[b] - SIDE + 1)
        for a, b in planes
    )
    # An odd stride meets a JPEG's own grid of blocks at every offset.
    stride = math.ceil((places / most) ** (1 / len(shape))) | 1
    sparsely: Any = (..., *[slice(None, None, stride)] * len(shape), slice(None), slice(None))

    def sample(x: np.ndarray) -> np.ndarray:
        windows = (
            np.lib.stride_tricks.sliding_window_view(x, (SIDE, SIDE), axes) for axes in planes
        )
        leading = x.shape[: -len(shape)]
        return np.concatenate([w[sparsely].reshape(*leading, -1, SIDE**2) for w in windows], -2)

    pixels = sample(channels)
    keep = (pixels != pixels[..., :1]).any((0, 2))
    if gaps is not None:
        whole = keep & ~sample(gaps).any(1)
        keep = whole if whole.any() else keep
    blanks, pixels = pixels[:, ~keep, 0], pixels[:, keep]
    low, high, sound = zip(*map(_range_and_soundness, pixels, blanks), strict=True)
    start = np.array(low)
    span = np.where(np.greater(high, low), np.subtract(high, low), 1)
    scaled = (pixels - start[:, None, None]) / span[:, None, None]
    scaled = scaled.clip(-_ROOM, 1 + _ROOM).astype(np.float32)
    values, counts = np.unique(blanks, axis=1, return_counts=True)
    blank = values[:, counts.argmax()] if blanks.size else None
    return Blocks(scaled, np.stack(sound), start, span, blank)


def _range_and_soundness(pixels: np.ndarray, blanks: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return the ends of one channel's usual range, and which of its blocks are sound."""
    if not len(pixels):
        return 0.0, 0.0, np.zeros(0, bool)
    quarters = pixels.reshape(-1, 2, SIDE // 2, 2, SIDE // 2)
    differs = (quarters != quarters[:, :, :1, :, :1]).reshape(len(pixels), -1)
    uneven = (differs @ _QUARTERS).all(1)  # NumPy is far slower to reduce two short axes
    ends = pixels.min(), pixels.max()
    # A block that a blank surround reaches into has less noise, and so would pass for a calm one.
    kinds, counts = np.unique(blanks, return_counts=True)
    noiseless = (pixels == ends[0]) | (pixels == ends[1])
    for value in kinds[counts > _SURROUND * (len(pixels) + len(blanks))]:
        noiseless |= pixels == value
    sound = uneven & ~_drawn_on(pixels) & (np.count_nonzero(noiseless, axis=1) <= 2)
    values = (pixels[uneven] if uneven.any() else pixels)[:, :: SIDE + 1].ravel()  # the diagonals
    # The rim of a blank area is no data, nor is a value far from all others, as of a dead column.
    # But in sparse counts, zero is the usual value.
    others = values[(values > ends[0]) & (values < ends[1])]
    lone = [end for end in ends if others.size and abs(others - end).min() > np.ptp(others) > 0]
    rim = np.isin(values, [end for end in ends if end in lone or (blanks == end).any()])
    low, high = np.quantile(values[~rim] if rim.mean() < 0.3 else values, [_TRIMMED, 1 - _TRIMMED])
    return (low, high, sound) if high > low else (*ends, sound)


def _drawn_on(pixels: np.ndarray) -> np.ndarray:
    """Tell which blocks belong to a ramp or a scale that was drawn on a noisy picture.

    They are a function of the row plus one of the column. But if most blocks have a quarter of
    that kind, the whole is a drawing, and they are right to say that it has no noise.
    """
    rounding = ROUNDING * np.ptp(np.quantile(pixels[:, 0], [0.1, 0.9]))

    def twisted(side: int) -> np.ndarray:
        squares = pixels.reshape(-1, SIDE // side, side, SIDE // side, side)
        along_rows = squares - squares[..., :1]
        return abs(along_rows - along_rows[:, :, :1]).reshape(len(pixels), -1) > rounding

    drawn = np.asarray(~twisted(SIDE).any(1))
    is_a_drawing = drawn.any() and (twisted(SIDE // 2) @ _QUARTERS).all(1).mean() < 1 / 2
    return np.zeros_like(drawn) if is_a_drawing else drawn


def coefficients(pixels: np.ndarray) -> np.ndarray:
    """Return the DCT of blocks (..., 64)."""
    return pixels @ _DCT


def energies(pixels: np.ndarray) -> np.ndarray:
    """Return the squares of the DCT of blocks (..., 64). For white noise, each has the mean σ²."""
    return np.square(coefficients(pixels))


# --- Blank areas ---

_SMALLEST_AREA = 64  # pixels. Fewer may be alike by chance
_MOST_SPECKS = 1e-3  # for each blank pixel. Sparse counts are zero nearly everywhere too


def blank_areas(channels: Tensor, value: np.ndarray | None) -> Tensor | None:
    """Return where all channels have this value over a whole area, if anywhere.

    Such an area, like the zeros around a masked scan, has no noise.
    """
    if value is None:
        return None
    alike = np.logical_and.reduce(
        [x == y for x, y in zip(channels.numpy(force=True), value, strict=True)]
    )
    if ndimage.label(~alike)[1] > 2 + _MOST_SPECKS * alike.sum():
        return None
    areas, count = ndimage.label(alike)
    large = np.bincount(areas[alike], minlength=count + 1) >= _SMALLEST_AREA
    return torch.from_numpy(large[areas]).to(channels.device)


# --- The marks of JPEG ---

_GAP = 2, 13  # in grey levels: from above the decoder's rounding to the steps of quality 40
_LOWEST = np.isin(np.indices((3, 3)).sum(0), (1, 2))
# The three lowest cosines, for each of the eight places at which a block can start in 15 pixels.
_WAVES = np.stack(
    [np.pad(fft.dct(np.eye(8), norm="ortho", axis=0)[:3], ((0, 0), (n, 7 - n))) for n in range(8)]
).reshape(24, 15)
_SAMPLED_BLOCKS = 20  # along each axis, which keeps the test quick
_FEWEST_IN_GAP = 20  # coefficients, from which to conclude anything


def has_jpeg_blocks(channels: Tensor) -> bool:
    """Tell whether an image (C, M, N), in which white is 1 or 255, was a heavily compressed JPEG.

    The lowest frequencies of such a file's blocks are either zero or at least one large step. So
    they leave a gap, which the blocks of any other grid fill. The image may have been cropped
    since, so the grid may start anywhere.
    """
    if channels.ndim != 3 or channels.is_complex() or min(channels.shape[1:]) < 20:
        return False
    sizes = _lowest_coefficients(channels)
    in_gap = np.sum((_GAP[0] < sizes) & (sizes < _GAP[1]), (0, 3))
    elsewhere = np.roll(in_gap, (4, 4), (0, 1))
    stepped = np.any(sizes >= _GAP[1], (0, 3))
    return bool(np.any(stepped & (elsewhere >= np.maximum(_FEWEST_IN_GAP, 10 * in_gap))))


def _lowest_coefficients(channels: Tensor) -> np.ndarray:
    """Return the sizes (blocks, 8, 8, 5) of the lowest coefficients, where nothing was clipped."""
    blocks = channels.detach().unfold(1, 15, 8).unfold(2, 15, 8)
    down, across = (math.ceil(count / _SAMPLED_BLOCKS) for count in blocks.shape[1:3])
    values = blocks[:, ::down, ::across].cpu().numpy().astype(float)
    if values.max() <= 2:
        values *= 255
    values = values[:, ((values > 0.5) & (values < 254.5)).all((0, 3, 4))]
    luminance = np.tensordot(YCBCR[0], values, 1) if len(values) == 3 else values[0]
    found = (_WAVES @ luminance @ _WAVES.T).reshape(-1, 8, 3, 8, 3)
    return np.abs(found.transpose(0, 1, 3, 2, 4)[..., _LOWEST])
