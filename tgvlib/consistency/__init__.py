"""Tools that measure how a scheme approaches the continuous TGV as the pixels shrink.

Everything here lives on the unit torus. An N×N array has pixels of size ``h = 1 / N``, with entry
``[i, j]`` at the point ``(i h, j h)``. Weights are those of the continuous functional.
"""

from ._proof import lower_bound, upper_bound
from ._rates import extrapolate, fitted_slope, measure
from ._waves import Wave

__all__ = ["Wave", "extrapolate", "fitted_slope", "lower_bound", "measure", "upper_bound"]
