"""The bases that take red, green and blue to a luminance and two chrominances."""

import math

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
