"""Weights for those who give none: from the noise, and from how far the image stands out of it."""

import math

from torch import Tensor

from ..noise import Noise
from ..schemes import DEFAULT, Scheme, get_scheme

# With `natural`, α1 over the level of a camera's noise: in the luminance, and in a chrominance.
_CAMERA = 0.75, 3.5


def detail(step: float, sigma: Tensor) -> Tensor:
    """Return the mean step between squares of 2×2 pixels, as a multiple of that of noise alone."""
    return (step * math.sqrt(math.pi) / sigma).clamp(min=1)


def detail_for(scheme: Scheme, noise: Noise, plane: int, sigma: Tensor) -> Tensor:
    """Return `detail` or, for a scheme that asks for it, a measure that suits weak noise.

    There a few strong edges would dominate the mean step, although the weight hardly affects them.
    So we take the harmonic mean, over blocks, of their fine detail as a multiple of σ.
    """
    if not sigma:
        return sigma + 1
    if scheme.info.get("detail") != "texture" or not noise.textures:
        return detail(noise.step[plane], sigma)
    return 1 / (sigma / sigma.new_tensor(noise.textures[plane])).clamp(max=1).mean()


def weights_for_noise(
    scheme: Scheme, detail: Tensor | float, sigma: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ``α1 = c · σ · detail^(−q)`` and α0, where c and q were fitted for the scheme."""
    info = scheme.info
    if "weight rule" not in info and info.get("sigma") and "alpha1" in info and "alpha0" in info:
        # Learned filters have a scale of their own, which the weights of their training reveal.
        return info["alpha1"] * sigma / info["sigma"], info["alpha0"] * sigma / info["sigma"]
    c, q = info.get("weight rule") or get_scheme(DEFAULT, scheme.dims).info["weight rule"]
    alpha1 = c * sigma * detail**-q
    return alpha1, 2 * alpha1


def weights_for_camera(scheme: Scheme, level: Tensor, chrominance: bool) -> tuple[Tensor, Tensor]:
    """Return weights in proportion to the level, on the scale of this scheme."""
    c, _ = get_scheme("natural").info["weight rule"]
    return weights_for_noise(scheme, 1, _CAMERA[chrominance] / c * level)
