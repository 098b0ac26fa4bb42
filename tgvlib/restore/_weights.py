"""Weights for those who give none: from the noise, and from how far the image stands out of it."""

import math

from torch import Tensor

from ..schemes import Scheme, get_scheme

# With `natural`, α1 over the level of a camera's noise: in the luminance, and in a chrominance.
_CAMERA = 0.75, 3.5


def detail(step: float, sigma: Tensor) -> Tensor:
    """Return the mean step between squares of 2×2 pixels, as a multiple of that of noise alone."""
    return (step * math.sqrt(math.pi) / sigma).clamp(min=1)


def weights_for_noise(scheme: Scheme, step: float, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``α1 = c · σ · detail^(−q)`` and α0, where c and q were fitted for the scheme."""
    info = scheme.info
    if "weight rule" not in info and info.get("sigma") and "alpha1" in info and "alpha0" in info:
        # Learned filters have a scale of their own, which the weights of their training reveal.
        return info["alpha1"] * sigma / info["sigma"], info["alpha0"] * sigma / info["sigma"]
    c, q = info.get("weight rule") or get_scheme("handcrafted-4-4").info["weight rule"]
    alpha1 = c * sigma * detail(step, sigma) ** -q if sigma else sigma
    return alpha1, 2 * alpha1


def weights_for_camera(scheme: Scheme, level: Tensor, chrominance: bool) -> tuple[Tensor, Tensor]:
    """Return weights in proportion to the level, on the scale of this scheme."""
    c, _ = get_scheme("natural").info["weight rule"]
    return weights_for_noise(scheme, 0, _CAMERA[chrominance] / c * level)
