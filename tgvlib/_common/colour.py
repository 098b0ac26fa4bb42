"""The orthonormal basis that takes red, green and blue to a luminance and two chrominances."""

import math

BASIS = [
    [x / math.sqrt(3) for x in (1, 1, 1)],
    [x / math.sqrt(2) for x in (1, 0, -1)],
    [x / math.sqrt(6) for x in (1, -2, 1)],
]
