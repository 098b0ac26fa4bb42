"""Removing noise."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Array, Weight, as_float_image, as_images, white_of
from .._common.devices import Device, choose_device
from .._common.files import PathLike
from ..noise import Noise
from ..schemes import Scheme, get_scheme
from ..solver import MAX_ITER, Options, minimiser, pixels_that_fit
from . import _gaps
from ._choices import Choices, Plane, choose, measure
from ._colour import as_given, channels_first, has_alpha
from ._mistakes import sigma_on_the_float_scale
from ._planes import by_groups, range_of, restore_planes
from ._tiles import in_tiles


class _Unchosen(int):
    """Tells the default side of a tile, which a GPU may raise, from one that the caller gave."""


class _UnchosenTolerance(float):
    """Tells the default tolerance, which the noise may loosen, from one that the caller gave."""


TILE, TOL = _Unchosen(512), _UnchosenTolerance(1e-3)
_UNSEEN = 0.3  # the tolerance, as a share of α1
_FAR = 3  # in ranges: values further out than this are outliers
_LARGEST_TILE = 2048  # beyond this a GPU is no busier, and the slowest region holds up more


def denoise(
    image: Array,
    alpha1: Weight | None = None,
    alpha0: Weight | None = None,
    *,
    sigma: Weight | None = None,
    scheme: Scheme | PathLike | None = None,
    boundary: str = "free",
    channel_axis: int | None = None,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    backend: str = "auto",
    tile: int | None = TILE,
    progress: bool = True,
    device: Device = None,
    strength: float = 1.0,
) -> Array:
    """Return the minimiser of ``½ |u − image|² + TGV(u)``.

    Parameters
    ----------
    image : array or tensor
        A grey image (M, N), or one with channels. Integers are divided by the largest value of
        their type, and come back as float64. Floats keep their scale and precision.
        Nothing is clipped. The masked entries of a NumPy masked array have no say, and stay masked.
    alpha1 : float, optional
        The weight of the first-order term, on the scale of the float image. By default it follows
        from `sigma` and the image, by a rule that was fitted to photographs for each named scheme.
        A scheme of your own scales the weights that it was trained with.
    alpha0 : float, optional
        The weight of the second-order term; by default ``2 · alpha1``.
    sigma : float, optional
        The standard deviation of the noise, on the same scale. By default it is estimated, and
        so is noise that is not white or that grows with the brightness. See `automatic_settings`.
    scheme : name, path or Scheme, optional
        The discretisation: by default "natural" if no weight is given, else "handcrafted-4-4".
    channel_axis : int, optional
        The axis of the channels, if there is one. Three channels are red, green and blue, and are
        restored as one luminance and two chrominances. Those get 1.5 times the weights that you
        give, or else weights of their own. Any other number of channels is restored one by one.
    strength : float
        A factor for both weights: above 1 smooths more, and below 1 less.
    tol : float
        As for `solve`. If you give neither it nor a weight, it is loosened as far as the noise
        allows without showing in the picture.
    tile : int or None
        An image of more than four tiles of this side is solved tile by tile, to spare memory. The
        overlap is widened until the seams are within `tol`, and if that fails there is a warning.
        On a GPU the default follows its memory.
    boundary, max_iter, backend, progress, device
        As for `solve`. Autograd passes through too, but treats what it measures as constant.

    Examples
    --------
    >>> import numpy as np
    >>> ramp = np.linspace(0, 1, 48) * np.ones((32, 1))
    >>> noisy = ramp + 0.1 * np.random.default_rng(0).standard_normal(ramp.shape)
    >>> bool(np.std(denoise(noisy) - ramp) < 0.03), bool(np.std(denoise(noisy, 0.2) - ramp) < 0.02)
    (True, True)
    """
    options = Options(
        boundary=boundary,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        device=device,
    )
    given = Choices(alpha1, alpha0, sigma, scheme, strength)
    return denoise_with(image, given, channel_axis, options, tile, tol is TOL)[0]


def denoise_with(
    image: Array,
    given: Choices,
    channel_axis: int | None,
    options: Options,
    tile: int | None = TILE,
    until_unseen: bool = False,
) -> tuple[Array, list[Plane]]:
    """Return what `denoise` does, and the settings that it used.

    With `until_unseen`, and weights that are left to us, the tolerance follows from the noise.
    """
    channels, gaps, given = _prepared(image, given, channel_axis)
    if tile is not None and not (isinstance(tile, int) and tile >= 8):
        raise ValueError(f"tile is {tile!r}. Pass a side of at least 8 pixels, or None.")

    def solve_plane(f: Tensor, plane: Plane, span: float | None) -> Tensor:
        alpha1, alpha0, scheme = plane.alpha1, plane.alpha0, get_scheme(plane.scheme)
        tol = _visible(plane, span) if until_unseen and span else options.tol
        side, device = tile, choose_device(options.device, f)
        if tile is TILE and device.type != "cpu":
            fitting = pixels_that_fit(device, scheme.K.shape[1], scheme.L.shape[1])
            side = min(math.isqrt(fitting // 4), _LARGEST_TILE)
        if side is None or f.numel() <= 4 * side**2:
            return minimiser(f, alpha1, alpha0, scheme, replace(options, tol=tol), span)
        span, periodic = span or range_of(f) or 1.0, options.boundary == "periodic"
        edges = "free" if periodic else options.boundary

        def solve_tile(part: Tensor, share: float) -> Tensor:
            own = replace(options, tol=share * tol, boundary=edges)
            return minimiser(part, alpha1, alpha0, scheme, own, span)

        # A seam's error fades inwards, so most of a large tile is free of it.
        allowed = span * (tol or 1e-3) * (2 if side >= 256 else 1)
        return in_tiles(solve_tile, f, side, allowed, periodic)

    def restore(group: Tensor) -> tuple[Tensor, list[Plane]]:
        f, planes, noise, back = _plan(group, given, gaps)
        span = noise.high - noise.low if noise and until_unseen else None
        return back(restore_planes(f, planes, solve_plane, span)), planes

    until_unseen &= given.alpha1 is None and given.alpha0 is None and not channels.requires_grad
    colours = _colours_of(channels, given)
    u, used = by_groups(colours, restore, options.progress)
    u = u if colours is channels else torch.cat([u, channels[3:]])
    return _gaps.masked_like(as_given(u, image, channel_axis), image), used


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
    given = Choices(None, None, sigma, scheme, strength)
    channels, gaps, given = _prepared(image, given, channel_axis)
    colours = _colours_of(channels, given)
    planes = by_groups(colours, lambda group: _plan(group, given, gaps)[:2], progress=False)[1]
    return [
        Settings(str(p.noise), float(p.sigma or 0), float(p.alpha1), float(p.alpha0), p.scheme)
        for p in planes
    ]


def _prepared(
    image: Array, given: Choices, channel_axis: int | None
) -> tuple[Tensor, np.ndarray | None, Choices]:
    filled, gaps = _gaps.fill(image, channel_axis)
    channels = channels_first(as_images(as_float_image(filled), "image"), channel_axis)
    sigma = sigma_on_the_float_scale(given.sigma, white_of(image))
    return channels, gaps, given._replace(sigma=sigma)


def _colours_of(channels: Tensor, given: Choices) -> Tensor:
    return channels[:3] if given.alpha1 is None and has_alpha(channels) else channels


def _plan(
    channels: Tensor, given: Choices, gaps: np.ndarray | None
) -> tuple[Tensor, list[Plane], Noise | None, Callable[[Tensor], Tensor]]:
    """Return what to solve for, its settings and its noise, and the way back from the solution."""
    noise = measure(channels, given, gaps)
    if noise is None:
        return channels, choose(given, noise, len(channels)), noise, lambda u: u

    # An outlier pulls no harder for being far out, but it would cost the others their digits.
    room = _FAR * (noise.high - noise.low)
    wild = range_of(channels) > 2 * room > 0
    f = channels.clamp(noise.low - room, noise.high + room) if wild else channels
    lines = noise.photons if given.sigma is None and given.alpha0 is None else None
    even = f
    if lines:
        even = torch.stack([line.stabilise(x) for line, x in zip(lines, f, strict=True)])
        noise = measure(even, given, gaps)
    planes = choose(given, noise, len(channels))

    def back(u: Tensor) -> Tensor:
        if lines:
            u = torch.stack([line.restore(*x) for line, *x in zip(lines, u, f, strict=True)])
        return u + (channels - f) if wild else u

    return even, [p._replace(noise="photon") for p in planes] if lines else planes, noise, back


def _visible(plane: Plane, span: float) -> float:
    return max(_UNSEEN * float(plane.alpha1.detach()) / span, 1e-3)
