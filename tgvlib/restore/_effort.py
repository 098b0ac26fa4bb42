"""How much work a plane needs until more would not show in the picture.

The aim is a PSNR within 0.05 dB of the exact minimiser's, which `tgvlib reproduce weights` checks.
The schedules were fitted on crops of training photographs, of scikit-image's pictures, of
PolyU and of synthetic shapes, for the default filters and weights.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ..schemes import Scheme
from ..solver import Options, Schedule, Sprint, minimiser
from ._choices import Choices, Plane

_WEAK_NOISE = Schedule(14, (5.9, 12, 7.4), (0.66, 0.02, 0.1))
_STRONG_NOISE = Schedule(12, (1.3, 2.5, 0.1), (1.5, 0.025, 0.012))
_CHROMINANCE, _COLOURFUL = Schedule(8, (2, 0.5, 0.075), (1.75, 0.02, 0.01)), 1.5
_CAMERA = Schedule(12, (0.5, 1.2, 0.25), (0.5, 0.1, 0.05))
_CAMERA_CHROMINANCE = Schedule(12, (2, 0.33, 0.075), (1.75, 0.01, 0.01))
_PALE = 1.08  # the detail below which a chrominance is solved at half the size
# The result of a nearly flat image has so little error that a small addition would show.
_NEARLY_FLAT, _FLAT = Schedule(24, (4.8, 1.4, 0.38), (6, 0.007, 0.0033)), 1.15
# The contrast is the range over α1. Between these two, every schedule turns into this one.
_CONTRASTS, _FAINT_NOISE = (80, 400), Schedule(14, (0.35, 60, 10), (0.25, 1, 1))
# A few iterations cannot build up v beyond this contrast, or this mean step over α1.
_MOST_CONTRAST, _ROUGHEST = 2000, 20
_CALM = 0.55  # α1 over σ, which is this high only if most of the image is flat
QUICK_STRENGTHS = 0.5, 1.5  # the schedules hold between these
_FOR_A_VOLUME = 100  # plain iterations, since its FFT step costs many of those
_TOLERANCE, _FLAT_TOLERANCE = 0.1, 0.03  # as shares of α1


def short_cut(
    plane: Plane, scheme: Scheme, given: Choices, options: Options, span: float
) -> Callable[[Tensor, Tensor | None], Tensor] | None:
    """Return a solver with a fixed number of iterations, if one was fitted for such a plane.

    It takes the image, and perhaps a factor on the weights of each pixel.
    """
    weakest, strongest = QUICK_STRENGTHS
    peak = given.strength * (1 if given.local is None else float(given.local.max()))
    usual = given.scheme is None and weakest <= peak <= strongest and plane.alpha1 > 0
    if not usual or options.max_iter < _FOR_A_VOLUME:
        return None
    if (contrast := span * given.cell.unit / float(plane.alpha1)) > _MOST_CONTRAST:
        return None
    if plane.step * given.cell.unit > _ROUGHEST * plane.alpha1:
        return None
    if scheme.dims == 3:
        counted = replace(options, tol=0, max_iter=_FOR_A_VOLUME)

        def in_float32(f: Tensor, local: Tensor | None) -> Tensor:
            scaled = ((f - f.mean()) / float(plane.alpha1)).float()
            weights = (alpha / plane.alpha1 for alpha in plane.weights(local))
            change = minimiser(scaled, next(weights), next(weights), scheme, counted) - scaled
            return f + float(plane.alpha1) * change

        return in_float32
    if given.cell.sides != (1, 1):
        return None
    alpha1, alpha0 = float(plane.alpha1) / given.cell.unit, float(plane.alpha0) / given.cell.unit**2
    halved = plane.chrominance and plane.detail < _PALE and options.boundary != "periodic"
    sprint = Sprint(
        scheme,
        _for_contrast(_STRONG_NOISE if halved else _schedule_for(plane), contrast, plane),
        options,
    )

    def at_half_size(f: Tensor, local: Tensor | None) -> Tensor:
        """Means of four pixels have half the noise, and a pale chrominance has nothing finer."""
        small = sprint(
            _halved(f), alpha1 / 2, alpha0 / 2, None if local is None else _halved(local)
        )
        large = F.interpolate(small[None, None], scale_factor=2, mode="bicubic")
        return large[0, 0, : len(f), : f.shape[1]]

    return at_half_size if halved else lambda f, local: sprint(f, alpha1, alpha0, local)


def _halved(image: Tensor) -> Tensor:
    return F.avg_pool2d(image[None], 2, ceil_mode=True)[0]


def _schedule_for(plane: Plane) -> Schedule:
    if plane.noise == "camera":
        return _CAMERA_CHROMINANCE if plane.chrominance else _CAMERA
    if plane.scheme == "natural-weak":
        return _WEAK_NOISE
    if plane.chrominance:  # its error is a small part of the whole
        return _CHROMINANCE if plane.detail < _COLOURFUL else _STRONG_NOISE
    return _STRONG_NOISE if plane.detail > _FLAT else _NEARLY_FLAT


def _for_contrast(schedule: Schedule, contrast: float, plane: Plane) -> Schedule:
    """Lengthen the steps of v, which has to grow as large as the edges are."""
    low, high = np.log(_CONTRASTS) + np.log(2) * (plane.noise == "camera")
    share = float(np.clip((np.log(contrast) - low) / (high - low), 0, 1))
    first, last = map(tuple, np.power(schedule[1:], 1 - share) * np.power(_FAINT_NOISE[1:], share))
    if share < 0.25:
        return Schedule(schedule.iterations, first, last)
    if (
        plane.noise == "white"
        and plane.sigma
        and plane.alpha1 > _CALM * plane.sigma
        and not plane.chrominance
    ):
        return Schedule(_NEARLY_FLAT.iterations, first, schedule.last)  # flat areas need the end
    return Schedule(max(schedule.iterations, _FAINT_NOISE.iterations), first, last)


def tolerance_for(plane: Plane, given: Choices, span: float) -> float:
    """Return the `tol` for any other plane, and for the seams between tiles."""
    share = _TOLERANCE if plane.detail > _FLAT or plane.chrominance else _FLAT_TOLERANCE
    return max(share * float(plane.alpha1.detach()) / given.cell.unit / span, 1e-3)
