"""The bases that take red, green and blue to a luminance and two chrominances.

The three channels share their edges. An orthonormal change of basis gathers those in one plane, and
leaves two smooth planes of colour. It changes neither a squared error nor white noise.
"""

import math
from collections.abc import Iterator

from torch import Tensor

from .arrays import per_image
from .devices import move

BASIS = [  # orthonormal
    [x / math.sqrt(3) for x in (1, 1, 1)],
    [x / math.sqrt(2) for x in (1, 0, -1)],
    [x / math.sqrt(6) for x in (1, -2, 1)],
]

_RED, _BLUE = 0.299, 0.114
_GREEN = 1 - _RED - _BLUE
# JPEG's own luminance and chrominances, which are not orthogonal.
YCBCR = [
    [_RED, _GREEN, _BLUE],
    [x / (2 - 2 * _BLUE) for x in (-_RED, -_GREEN, 1 - _BLUE)],
    [x / (2 - 2 * _RED) for x in (1 - _RED, -_GREEN, -_BLUE)],
]


def basis_of(channels: Tensor) -> Tensor:
    """Return `BASIS` for three channels (C, ...), or the identity for one."""
    return channels.new_tensor(BASIS if len(channels) == 3 else [[1]])


def mixed(matrix: Tensor, channels: Tensor) -> Tensor:
    """Multiply each pixel of channels (C, ...) by a matrix (n, C).

    PyTorch's own product may be set to keep few digits, so this one adds up the columns.
    """
    columns = move(matrix, channels.device, channels.dtype).T
    total = per_image(columns[0], channels) * channels[0]
    for column, channel in zip(columns[1:], channels[1:], strict=True):
        total.addcmul_(per_image(column, channels), channel)
    return total


def split(channels: Tensor) -> Iterator[Tensor]:
    """Yield the planes, one at a time to spare memory. One channel is its own plane."""
    if len(channels) == 1:
        yield channels[0]
        return
    for row in basis_of(channels):
        yield mixed(row[None], channels)[0]
