"""Telling from its pixels that an image was decoded from a heavily compressed JPEG.

The lowest frequencies of such a file's blocks are either zero or at least one large step. So they
leave a gap, which the blocks of any other grid fill.
"""

import numpy as np
from scipy import fft
from torch import Tensor

from .._common.colour import YCBCR

_GAP = 2, 13  # in grey levels: from above the decoder's rounding to the steps of quality 40
_LOWEST = np.isin(np.indices((8, 8)).sum(0), (1, 2))
_BLOCKS = 20  # along each axis, which keeps the test quick
_FEWEST = 20  # coefficients, from which to conclude anything


def has_jpeg_blocks(channels: Tensor) -> bool:
    """Judge a grey or a colour image (C, M, N), in which white is 1 or 255."""
    if channels.ndim != 3 or channels.is_complex() or min(channels.shape[1:]) < 20:
        return False
    aligned, shifted = _sizes(channels, 0), _sizes(channels, 4)
    in_gap, elsewhere = (int(np.sum((_GAP[0] < x) & (x < _GAP[1]))) for x in (aligned, shifted))
    return bool(elsewhere >= max(_FEWEST, 10 * in_gap) and np.any(aligned >= _GAP[1]))


def _sizes(channels: Tensor, offset: int) -> np.ndarray:
    """Return the sizes of the lowest coefficients in some blocks, none of which was clipped."""
    blocks = channels.detach()[:, offset:, offset:].unfold(1, 8, 8).unfold(2, 8, 8)
    down, across = (-(-count // _BLOCKS) for count in blocks.shape[1:3])
    values = blocks[:, ::down, ::across].cpu().numpy().astype(float)
    values *= 255 if values.max() <= 2 else 1
    unclipped = ((values > 0.5) & (values < 254.5)).all((0, 3, 4))
    luminance = np.tensordot(YCBCR[0], values, 1) if len(values) == 3 else values[0]
    return np.abs(fft.dctn(luminance, axes=(2, 3), norm="ortho")[unclipped][:, _LOWEST])
