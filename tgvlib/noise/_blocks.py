"""An image as a sample of 8×8 blocks, each by its discrete cosine transform (DCT)."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

SIDE = 8
_TRIMMED = 0.002  # the share of the pixels at either end that may be outliers
_ROOM = 0.25  # of the range, by which values may lie beyond those that are left

_ONE_AXIS = fft.dct(np.eye(SIDE), norm="ortho", axis=0)
_DCT = np.kron(_ONE_AXIS, _ONE_AXIS).T.astype(np.float32)
_DOWN, _ACROSS = np.indices((SIDE, SIDE)).reshape(2, -1)
# The rank of each coefficient's frequency, from 0 for the mean to 14 for the finest chessboard.
FREQUENCY = _DOWN + _ACROSS
# Two halves of the coefficients, each of which has some of every band.
HALF = (_DOWN > _ACROSS) | ((_DOWN == _ACROSS) & (_DOWN % 2 == 1))


class Blocks(NamedTuple):
    """The blocks that may have a say, in units where the image's usual range is [0, 1].

    Attributes
    ----------
    pixels : array (C, n, 64)
        Their values in each channel, with outliers clipped.
    sound : boolean array (C, n)
        Which of them are nowhere blank or saturated.
    low, span : array (C,)
        The usual range of each channel. It ignores blank areas and stray values.
    """

    pixels: np.ndarray
    sound: np.ndarray
    low: np.ndarray
    span: np.ndarray


def blocks_of(channels: np.ndarray, gaps: np.ndarray | None = None, most: int = 18_000) -> Blocks:
    """Sample an image (C, M, N), whose sides are at least 8, away from its gaps (M, N)."""
    _, M, N = channels.shape
    # An odd stride meets a JPEG's own grid of blocks at every offset.
    stride = math.ceil(math.sqrt((M - SIDE + 1) * (N - SIDE + 1) / most)) | 1

    def sample(x: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(x, (SIDE, SIDE), (-2, -1))
        return windows[..., ::stride, ::stride, :, :].reshape(*x.shape[:-2], -1, SIDE**2)

    pixels = sample(channels)
    keep = np.ptp(pixels, axis=2).any(0)
    if gaps is not None and (whole := keep & ~sample(gaps).any(1)).any():
        keep = whole
    pixels = pixels[:, keep]
    quarters = pixels.reshape(*pixels.shape[:2], 2, SIDE // 2, 2, SIDE // 2)
    even = (quarters == quarters[:, :, :, :1, :, :1]).all((3, 5)).any((2, 3))
    low, high = np.array([_usual_range(x, ~e) for x, e in zip(pixels, even, strict=True)]).T
    span = np.where(high > low, high - low, 1)
    ends = pixels.min((1, 2), initial=np.inf), pixels.max((1, 2), initial=-np.inf)
    saturated = sum((pixels == end[:, None, None]).sum(2) for end in ends) > 2
    scaled = (pixels - low[:, None, None]) / span[:, None, None]
    clipped = scaled.clip(-_ROOM, 1 + _ROOM).astype(np.float32)
    return Blocks(clipped, ~(even | saturated), low, span)


def _usual_range(pixels: np.ndarray, uneven: np.ndarray) -> tuple[float, float]:
    values = (pixels[uneven] if uneven.any() else pixels)[:, :: SIDE + 1]  # their diagonals
    if not values.size:
        return 0.0, 0.0
    low, high = np.quantile(values, [_TRIMMED, 1 - _TRIMMED])
    return (low, high) if high > low else (pixels.min(), pixels.max())


def energies(pixels: np.ndarray) -> np.ndarray:
    """Return the squares of the DCT of blocks (..., 64). For white noise, each has the mean σ²."""
    return np.square(pixels @ _DCT)
