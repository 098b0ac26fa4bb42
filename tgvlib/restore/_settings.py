"""What `denoise` would choose, without solving."""

from typing import NamedTuple

from .._common.arrays import Array, Weight
from .._common.files import PathLike
from .._common.spacing import Lengths, Spacing
from ..schemes import Scheme
from ._choices import Choices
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
    alpha1, alpha0 : float
        The weights.
    scheme : str, path or Scheme
        The discretisation.
    """

    noise: str
    sigma: float
    alpha1: float
    alpha0: float
    scheme: Scheme | PathLike


def automatic_settings(
    image: Array,
    *,
    sigma: Weight | None = None,
    scheme: Scheme | PathLike | None = None,
    channel_axis: int | None = None,
    strength: float = 1.0,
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
    parts = 1 + channels.is_complex()
    return [
        Settings(
            str(p.noise),
            float(p.sigma or 0) / parts**0.5,
            float(p.alpha1),
            float(p.alpha0),
            p.scheme,
        )
        for p in planes
    ]
