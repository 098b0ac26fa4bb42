"""What `denoise` would choose, without solving."""

from typing import Any, NamedTuple

from .._common.arrays import Array, Weight
from .._common.files import PathLike
from .._common.spacing import Lengths, Spacing
from ..schemes import Scheme
from ._choices import Choices, Plane
from ._plan import Plan, prepared, without_alpha
from ._planes import groups_of


class Settings(NamedTuple):
    """What `denoise` finds and chooses for one plane.

    Attributes
    ----------
    noise : {"white", "camera", "photon", "none"}
        The kind of noise that decided the weights.
    sigma : float
        Its level. For "camera" that is the level in waves about eight pixels long. For "photon" it
        is on the scale of Anscombe's transform, as the weights are.
    alpha1, alpha0 : float or array
        The weights. They are maps if `strength` or `sigma` is one.
    scheme : str, path or Scheme
        The discretisation.
    """

    noise: str
    sigma: float
    alpha1: Any
    alpha0: Any
    scheme: Scheme | PathLike


def automatic_settings(
    image: Array,
    *,
    sigma: Weight | None = None,
    scheme: Scheme | PathLike | None = None,
    channel_axis: int | None = None,
    strength: Weight = 1.0,
    spacing: Lengths = None,
) -> list[Settings]:
    """Return what `denoise` would estimate and choose for these arguments, without solving.

    There is one entry for a grey image. For a colour image there are three: the luminance and the
    two chrominances. Any other number of channels gets one each.

    Examples
    --------
    >>> import numpy as np
    >>> (chosen,) = automatic_settings(np.random.default_rng(0).normal(0.5, 0.1, (96, 96)))
    >>> chosen.noise, round(chosen.sigma, 2)
    ('white', 0.1)
    """
    given = Choices(None, None, sigma, scheme, strength, cell=Spacing.of(spacing))
    channels, gaps, given = prepared(image, given, channel_axis)
    groups = groups_of(without_alpha(channels, given))
    planes = [plane for group in groups for plane in Plan.of(group, given, gaps).planes]
    return [_settings(plane, given, parts=1 + channels.is_complex()) for plane in planes]


def _settings(plane: Plane, given: Choices, parts: int) -> Settings:
    weights = (alpha.detach().cpu() for alpha in plane.weights(given.local))
    alpha1, alpha0 = (alpha.numpy() if alpha.ndim else float(alpha) for alpha in weights)
    sigma = float(plane.sigma or 0) / parts**0.5
    return Settings(str(plane.noise), sigma, alpha1, alpha0, plane.scheme)
