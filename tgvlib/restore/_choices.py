"""What the caller chose, and what is chosen for them."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Weight, as_tensor, wide
from .._common.devices import CPU, move
from .._common.files import PathLike
from .._common.spacing import Spacing
from .._common.weights import as_map, as_weights
from ..noise import CameraNetwork, Noise, estimate
from ..schemes import DEFAULT, Scheme, get_scheme
from ._colour import CHROMINANCE_WEIGHT
from ._mistakes import strength_on_the_float_scale
from ._weights import detail, detail_for, weights_for_camera, weights_for_noise

_GREY = 1.5  # without the clue of colour, the network finds too little of a camera's noise
_WEAK = 1.6  # the detail above which noise counts as weak


class Choices(NamedTuple):
    """What the caller chose. All that is None is left to us."""

    alpha1: Weight | None
    alpha0: Weight | None
    sigma: Weight | None
    scheme: Scheme | PathLike | None
    strength: Any = 1.0  # a number, or until it is `checked`, a map
    network: CameraNetwork | None = None  # an experiment's, in place of the shipped one
    cell: Spacing = Spacing()
    local: Tensor | None = None  # a factor for each pixel, once `strength` and `sigma` are numbers
    levels: Tensor | None = None  # the part of that factor which is due to σ

    def factors(self) -> Tensor | None:
        """Return `local` to solve with. Its zeros are put back, so others need not notice them."""
        return None if self.local is None else torch.where(self.local > 0, self.local, 1)

    def checked(self, shape: tuple[int, ...]) -> "Choices":
        """Fit the maps to an image of this shape, and gather those of strength and σ in `local`."""
        if self.alpha1 is not None and self.sigma is not None:
            raise ValueError("sigma serves only to choose alpha1. Pass one of the two.")
        alpha1, alpha0 = (
            None if alpha is None else _on_pixels(as_map(alpha, name, shape, filters=True), shape)
            for name, alpha in (("alpha1", self.alpha1), ("alpha0", self.alpha0))
        )
        sigma, strength, relative = self.sigma, self.strength, None
        if sigma is not None and (levels := as_map(sigma, "sigma", shape)).ndim:
            sigma = _mean_where_positive(levels)
            strength = levels / (sigma or 1) * as_map(strength, "strength", shape).to(levels)
            relative = torch.where(levels > 0, levels / (sigma or 1), 1).expand(shape)
        if isinstance(strength, numbers.Real | str):
            if isinstance(strength, str) or not 0 <= float(strength) < math.inf:
                raise ValueError(
                    f"strength is {strength!r}. Pass a factor of 0 or more, such as 1.5, or a map."
                )
            return self._replace(alpha1=alpha1, alpha0=alpha0)
        factors = as_map(strength_on_the_float_scale(strength), "strength", shape).expand(shape)
        # The number is what most of the image gets, or 1 if the map lies on both sides of that.
        usual = min(float(factors.detach().max()), max(_mean_where_positive(factors), 1))
        local = factors / (usual or 1)
        checked = self._replace(alpha1=alpha1, alpha0=alpha0, sigma=sigma, strength=usual)
        return checked._replace(local=local, levels=relative)


class Plane(NamedTuple):
    """How one plane is restored."""

    alpha1: Tensor
    alpha0: Tensor
    scheme: Scheme | PathLike
    sigma: Tensor | None = None  # the level of the noise that the weights answer to
    noise: str | None = None  # "white", "camera", "photon" or "none"
    by_maps: bool = False  # whether a predictor's maps took the place of these weights

    def weights(self, local: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return α1 and α0, times a factor for each pixel if there is one."""
        if local is None:
            return self.alpha1, self.alpha0
        alpha1, alpha0 = (move(x, local.device) * local for x in (self.alpha1, self.alpha0))
        return alpha1, alpha0


def may_stop_early(given: Choices, *inputs: Tensor) -> bool:
    """Named weights mean the minimiser itself, and Algorithm 2 needs it for the gradient."""
    everything = *inputs, given.sigma, given.local
    differentiated = any(getattr(x, "requires_grad", False) for x in everything)
    return given.alpha1 is None and given.alpha0 is None and not differentiated


def measure(
    channels: Tensor, given: Choices, gaps: np.ndarray | None = None, stabilised: bool = False
) -> Noise | None:
    """Return the noise of one or three channels, unless the weights are given."""
    if given.alpha1 is not None:
        return None
    values = channels.detach().cpu().resolve_conj().numpy()
    return estimate(values, gaps, given.network, given.cell.sides, stabilised)


def choose(
    given: Choices, noise: Noise | None, count: int, gain: float = 1, least: float = 0
) -> list[Plane]:
    """Return the settings of `count` planes.

    Weights from the noise are multiplied by `gain`. An estimated σ is at least `least` of the
    range.
    """
    planes = []
    for n in range(count):
        boost = CHROMINANCE_WEIGHT if n else 1
        if noise is None:
            alpha1 = boost * wide(as_tensor(given.alpha1, "alpha1"))
            # K has other filters than L, so its map is the mean of theirs.
            shared = alpha1.mean(0) if alpha1.ndim > given.cell.dims else alpha1
            plane = Plane(alpha1, 2 * given.cell.unit * shared, _either(given.scheme, DEFAULT))
        else:
            plane = _in_units_of_length(_for_noise(given, noise, n, gain, least), given.cell)
        if given.alpha0 is not None:
            plane = plane._replace(alpha0=boost * wide(as_tensor(given.alpha0, "alpha0")))
        alpha1, alpha0 = (given.strength * alpha for alpha in (plane.alpha1, plane.alpha0))
        planes.append(plane._replace(alpha1=alpha1, alpha0=alpha0))
    return planes


def _for_noise(given: Choices, noise: Noise, n: int, gain: float, least: float) -> Plane:
    estimated = max(noise.sigma[n], least * (noise.high - noise.low))
    sigma = _number(estimated if given.sigma is None else given.sigma, "sigma")
    stands_out = float(detail(noise.step[n], sigma.detach())) if sigma else 1.0
    learned = "natural" if given.cell.dims == 2 else "volume"
    if learned == "natural" and stands_out > _WEAK and noise.textures and not (n or least):
        learned = "natural-weak"
    name = _either(given.scheme, learned if given.alpha0 is None else DEFAULT)
    scheme = get_scheme(name, given.cell.dims)
    alpha1, alpha0 = weights_for_noise(scheme, detail_for(scheme, noise, n, sigma), sigma)
    kind = "white" if sigma else "none"
    white = Plane(gain * alpha1, gain * alpha0, name, sigma, kind)
    if given.sigma is not None or not noise.camera[n]:
        return white
    level = _number(noise.camera[n], "sigma")
    name = _either(given.scheme, "natural" if given.alpha0 is None else DEFAULT)
    gain *= _GREY if len(noise.camera) == 1 else 1
    alpha1, alpha0 = weights_for_camera(get_scheme(name), level, chrominance=n > 0)
    camera = Plane(gain * alpha1, gain * alpha0, name, level, "camera")
    return max(white, camera, key=lambda plane: float(plane.alpha1))


def _in_units_of_length(plane: Plane, cell: Spacing) -> Plane:
    """Carry weights for cubes of side 1 over to this cell. Its long sides see less of the noise."""
    length = cell.unit * math.sqrt(cell.dims / sum(side**-2 for side in cell.sides))
    return plane._replace(alpha1=length * plane.alpha1, alpha0=length * cell.unit * plane.alpha0)


def _on_pixels(weight: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Give a map an entry for each pixel, so that tiles can be cut from it."""
    return weight.expand(*weight.shape[: -len(shape)], *shape) if weight.ndim else weight


def _mean_where_positive(values: Tensor) -> float:
    return float(values.detach().sum() / values.count_nonzero().clamp(min=1))


def _either(scheme: Scheme | PathLike | None, default: str) -> Scheme | PathLike:
    return default if scheme is None else scheme


def _number(value: Weight | None, name: str) -> Tensor:
    device = value.device if torch.is_tensor(value) else CPU
    return as_weights(value, name, (), device)[0]  # type: ignore[arg-type]
