"""Refusals that the consistency tools share."""

import math
import numbers


def check_weights(alpha1: float, alpha0: float) -> None:
    if not (0 < alpha1 < math.inf and 0 < alpha0 < math.inf):
        raise ValueError(f"The weights are {alpha1} and {alpha0}. Pass finite positive numbers.")


def check_size(N: int) -> None:
    if not isinstance(N, numbers.Integral) or N < 1:
        raise ValueError(f"N is {N!r}. Pass the number of pixels along a side, a positive integer.")
