"""How much work a plane needs until more would not show in the picture.

That is when its PSNR is within 0.05 dB of the exact minimiser's, which `tgvlib reproduce weights`
checks. The schedules were fitted on training photographs, for the default filters and weights.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..schemes import Scheme
from ..solver import Options, Schedule, Sprint, minimiser
from ._choices import Choices, Plane

_WEAK_NOISE = Schedule(8, (2, 2, 0.35), (1.5, 0.25, 0.1))
_STRONG_NOISE = Schedule(12, (1.3, 2, 0.07), (1.5, 0.03, 0.015))
_CHROMINANCE = Schedule(12, (2, 0.33, 0.075), (1.75, 0.01, 0.01))
# The result of a nearly flat image has so little error that a small addition would show.
_NEARLY_FLAT, _FLAT = Schedule(24, (4.8, 1.4, 0.38), (6, 0.007, 0.0033)), 1.15
_FOR_A_VOLUME = 100  # plain iterations, since its FFT step costs several of those
_TOLERANCE, _FLAT_TOLERANCE = 0.1, 0.03  # as shares of α1


def short_cut(
    plane: Plane, scheme: Scheme, given: Choices, options: Options
) -> Callable[[Tensor], Tensor] | None:
    """Return a solver with a fixed number of iterations, if one was fitted for this kind of plane."""
    usual = given.scheme is None and 0.5 <= given.strength <= 1.5 and plane.alpha1 > 0
    if not usual or options.max_iter < _FOR_A_VOLUME:
        return None
    if scheme.dims == 3:
        counted = replace(options, tol=0, max_iter=_FOR_A_VOLUME)

        def in_float32(f: Tensor) -> Tensor:
            scaled = ((f - f.mean()) / float(plane.alpha1)).float()
            return f + float(plane.alpha1) * (
                minimiser(scaled, 1, float(plane.alpha0 / plane.alpha1), scheme, counted) - scaled
            )

        return in_float32
    if given.cell.sides != (1, 1):
        return None
    schedule = _STRONG_NOISE if plane.detail > _FLAT else _NEARLY_FLAT
    schedule = (
        _WEAK_NOISE
        if plane.scheme == "natural-weak"
        else _CHROMINANCE
        if plane.chrominance
        else schedule
    )
    sprint, unit = Sprint(scheme, schedule, options), given.cell.unit
    return lambda f: sprint(f, float(plane.alpha1) / unit, float(plane.alpha0) / unit**2)


def tolerance_for(plane: Plane, given: Choices, span: float) -> float:
    """Return the `tol` for any other plane, and for the seams between tiles."""
    share = _TOLERANCE if plane.detail > _FLAT or plane.chrominance else _FLAT_TOLERANCE
    return max(share * float(plane.alpha1.detach()) / given.cell.unit / span, 1e-3)
