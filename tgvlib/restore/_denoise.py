"""Removing noise."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Array, Weight, as_float_image, as_images, as_tensor, white_of
from .._common.devices import CPU, Device, choose_device, memory
from .._common.files import PathLike
from .._common.spacing import Lengths, Spacing, shape_of
from .._common.warnings import advise
from ..noise import Noise
from ..schemes import Scheme, get_scheme
from ..solver import MAX_ITER, Options, minimiser, pixels_that_fit
from . import _gaps
from ._choices import Choices, Plane, choose, measure
from ._colour import as_given, channels_first, has_alpha
from ._effort import short_cut, tolerance_for
from ._mistakes import sigma_on_the_float_scale
from ._planes import by_groups, range_of, restore_planes
from ._tiles import in_tiles


class _Unchosen(int):
    """Tells the default side of a tile, which a GPU may raise, from one that the caller gave."""


class _UnchosenTolerance(float):
    """Tells the default tolerance, which the noise may loosen, from one that the caller gave."""


TILE, TOL = _Unchosen(512), _UnchosenTolerance(1e-3)
_VOLUME_TILE = 96
_QUICK_TILE = 256  # small tiles fit the cache, and share step sizes that are cheap to work out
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
    spacing: Lengths = None,
) -> Array:
    """Return the minimiser of ``½ |u − image|² + TGV(u)``.

    Parameters
    ----------
    image : array or tensor
        A grey image (M, N), a volume (L, M, N), or either with channels; real or complex.
        Integers are divided by the largest value of their type, and come back as float64. Floats
        keep their scale and precision. Nothing is clipped. The masked entries of a NumPy masked
        array have no say, and stay masked.
    alpha1 : float, optional
        The weight of the first-order term, on the scale of the float image. By default it follows
        from `sigma` and the image, by a rule that was fitted to photographs for each named scheme.
        A scheme of your own scales the weights that it was trained with.
    alpha0 : float, optional
        The weight of the second-order term; by default ``2 · alpha1`` times the least `spacing`.
    sigma : float, optional
        The standard deviation of the noise, on the same scale, and of each part if it is complex.
        By default it is estimated, and so is noise that is not white or that grows with the
        brightness. See `automatic_settings`.
    scheme : name, path or Scheme, optional
        The discretisation: if no weight is given, by default "natural", "natural-weak" for weak
        noise, or "volume". Otherwise "handcrafted-4-4", or for a volume "handcrafted-1-4".
    channel_axis : int, optional
        The axis of the channels, if there is one. Three channels are red, green and blue, and are
        restored as one luminance and two chrominances. Those get 1.5 times the weights that you
        give, or else weights of their own. Any other number of channels is restored one by one.
    strength : float
        A factor for both weights: above 1 smooths more, and below 1 less.
    tol : float
        As for `solve`. If you give neither it nor a weight, the solver stops once more iterations
        would not show in the picture.
    tile : int or None
        An image of more than four tiles of this side is solved tile by tile, to spare memory. The
        overlap is widened until the seams are within `tol`, and if that fails there is a warning.
        The default is 96 for a volume, and on a GPU it follows the memory.
    spacing : two or three lengths, optional
        As for `solve`: three mean a volume. Automatic weights do not depend on their unit.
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
        spacing=spacing,
    )
    given = Choices(alpha1, alpha0, sigma, scheme, strength, cell=Spacing.of(spacing))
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

    With `until_unseen`, and weights that are left to us, the effort follows from the noise.
    """
    channels, gaps, given = _prepared(image, given, channel_axis)
    if tile is not None and not (isinstance(tile, numbers.Integral) and tile >= 8):
        raise ValueError(f"tile is {tile!r}. Pass a side of at least 8 pixels, or None.")

    def solve_plane(f: Tensor, plane: Plane, span: float | None) -> Tensor:
        alpha1, alpha0, scheme = plane.alpha1, plane.alpha0, get_scheme(plane.scheme, f.ndim)
        side = _side_of_a_tile(tile, scheme, choose_device(options.device, f))
        periodic, tol, quick = options.boundary == "periodic", options.tol, None
        tiled = side is not None and _padded_size(f, side) > 4 * side**f.ndim
        own = replace(options, boundary="free") if tiled and periodic else options
        if until_unseen and span:
            tol = tolerance_for(plane, given, span)
            quick = None if f.is_complex() else short_cut(plane, scheme, given, own, span)
        if quick and side is TILE and not periodic:
            side, tiled = _QUICK_TILE, _padded_size(f, _QUICK_TILE) > 3 * _QUICK_TILE**2

        def solve(part: Tensor, share: float = 1) -> Tensor:
            if quick:
                return quick(part)
            return minimiser(part, alpha1, alpha0, scheme, replace(own, tol=share * tol), span)

        if not (side and tiled):
            return solve(f)
        span = span or range_of(f) or 1.0
        # A seam's error fades inwards, so most of a large tile is free of it.
        allowed = span * (tol or 1e-3) * (2 if side**f.ndim >= 256**2 else 1)
        # A margin costs a volume far more, and a short cut reaches less far.
        return in_tiles(solve, f, side, allowed, periodic, narrow=f.ndim == 3 or bool(quick))

    def restore(group: Tensor) -> tuple[Tensor, list[Plane]]:
        f, planes, noise, back = _plan(group, given, gaps)
        span = noise.high - noise.low if noise and until_unseen else None
        return back(restore_planes(f, planes, solve_plane, span)), planes

    differentiated = any(getattr(x, "requires_grad", False) for x in (channels, given.sigma))
    until_unseen &= given.alpha1 is None and given.alpha0 is None and not differentiated
    colours = _colours_of(channels, given)
    u, used = by_groups(colours, restore, options.progress)
    u = u if colours is channels else torch.cat([u, channels[3:]])
    return _gaps.masked_like(as_given(u, image, channel_axis), image), used


def _padded_size(f: Tensor, tile: int) -> int:
    """Return the pixels that a plane counts for. A thin one takes memory for its margins too."""
    return math.prod(max(side, tile // 8) for side in f.shape)


def _side_of_a_tile(tile: int | None, scheme: Scheme, device: torch.device) -> int | None:
    if tile is TILE and device.type != "cpu":
        fitting = pixels_that_fit(device, scheme.K, scheme.L)
        return min(int((fitting // 4) ** (1 / scheme.dims)), _LARGEST_TILE)
    return _VOLUME_TILE if tile is TILE and scheme.dims == 3 else tile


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
    channels, gaps, given = _prepared(image, given, channel_axis)
    colours = _colours_of(channels, given)
    planes = by_groups(colours, lambda group: _plan(group, given, gaps)[:2], progress=False)[1]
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


def _prepared(
    image: Array, given: Choices, channel_axis: int | None
) -> tuple[Tensor, np.ndarray | None, Choices]:
    dims = given.cell.dims
    if dims == 3:
        given.cell.check_shape(shape_of(image))
        _check_room(shape_of(image))
    filled, gaps = _gaps.fill(image, channel_axis, dims)
    values = as_images(as_float_image(filled, complex_too=True), "image", complex_too=True)
    channels = channels_first(values, channel_axis, dims)
    sigma = sigma_on_the_float_scale(given.sigma, white_of(image))
    if sigma is not None and channels.is_complex():  # that of both parts together
        sigma = as_tensor(sigma, "sigma") * 2**0.5
    return channels, gaps, given._replace(sigma=sigma)


def _check_room(shape: tuple[int, ...]) -> None:
    need, free = 8 * int(np.prod(shape)), memory(CPU)[0]
    if need > max(free, 1e9):
        raise MemoryError(
            f"A volume of shape {shape} and its result need at least {need / 1e9:.0f} GB, and "
            f"{free / 1e9:.0f} GB are free. Split it into blocks."
        )


def _colours_of(channels: Tensor, given: Choices) -> Tensor:
    return channels[:3] if given.alpha1 is None and has_alpha(channels) else channels


def _plan(
    channels: Tensor, given: Choices, gaps: np.ndarray | None
) -> tuple[Tensor, list[Plane], Noise | None, Callable[[Tensor], Tensor]]:
    """Return what to solve for, its settings and its noise, and the way back from the solution."""
    noise = measure(channels, given, gaps)
    if noise is None:
        return channels, choose(given, noise, len(channels)), noise, lambda u: u

    if noise.in_doubt and given.sigma is None and given.strength == 1:
        advise(
            "The image is nowhere calm: it is texture all over, or has noise that is not white. "
            "It was taken for texture. If it is noise, raise strength, to 5 for a start."
        )
    # An outlier pulls no harder for being far out, but it would cost the others their digits.
    room = _FAR * (noise.high - noise.low)
    wild = not channels.is_complex() and range_of(channels) > 2 * room > 0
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
