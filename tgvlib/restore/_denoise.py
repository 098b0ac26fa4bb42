"""Removing noise."""

import math
from dataclasses import replace

from torch import Tensor

from .._common.arrays import Array, Weight, as_float_image, as_images, white_of
from .._common.devices import Device, choose_device
from .._common.files import PathLike
from ..schemes import Scheme
from ..solver import MAX_ITER, Options, minimiser, pixels_that_fit
from . import _gaps
from ._colour import as_given, channels_first
from ._mistakes import sigma_on_the_float_scale
from ._planes import Choices, range_of, restore_planes
from ._tiles import in_tiles


class _Unchosen(int):
    """Tells the default side of a tile, which a GPU may raise, from one that the caller gave."""


TILE = _Unchosen(512)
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
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    backend: str = "auto",
    tile: int | None = TILE,
    progress: bool = True,
    device: Device = None,
) -> Array:
    """Return the minimiser of ``½ |u − image|² + TGV(u)``.

    Parameters
    ----------
    image : array or tensor
        A grey image (M, N), or one with channels. Integers are divided by the largest value of
        their type, and come back as float64. Floats keep their scale and precision.
        Nothing is clipped.
    alpha1 : float, optional
        The weight of the first-order term, on the scale of the float image. By default it follows
        from `sigma` and the image, by a rule that was fitted to photographs for each named scheme.
        A scheme of your own scales the weights that it was trained with.
    alpha0 : float, optional
        The weight of the second-order term; by default ``2 · alpha1``.
    sigma : float, optional
        The standard deviation of the noise, on the same scale. By default it is estimated, which
        takes fine texture for noise, and misses noise that is not white. Give it if you know it.
    scheme : name, path or Scheme, optional
        The discretisation: by default "natural" if no weight is given, else "handcrafted-4-4".
    channel_axis : int, optional
        The axis of the channels, if there is one. Three channels are red, green and blue, and are
        restored as one luminance and two chrominances. Those get 1.5 times the weights that you
        give, or else weights of their own. Any other number of channels is restored one by one.
    tile : int or None
        An image of more than four tiles of this side is solved tile by tile, to spare memory. The
        overlap is widened until the seams are within `tol`, and if that fails there is a warning.
        On a GPU the default follows its memory.
    boundary, tol, max_iter, backend, progress, device
        As for `solve`. Autograd passes through too, but treats an estimated `sigma` as a constant.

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
    given = Choices(alpha1, alpha0, sigma, scheme)
    return denoise_with(image, given, channel_axis, options, tile)[0]


def denoise_with(
    image: Array,
    given: Choices,
    channel_axis: int | None,
    options: Options,
    tile: int | None = TILE,
) -> tuple[Array, Choices]:
    """Return what `denoise` does, and the weights that it used."""
    filled, _ = _gaps.fill(image, channel_axis)
    given = given._replace(sigma=sigma_on_the_float_scale(given.sigma, white_of(image)))
    channels = channels_first(as_images(as_float_image(filled), "image"), channel_axis)
    if tile is not None and not (isinstance(tile, int) and tile >= 8):
        raise ValueError(f"tile is {tile!r}. Pass a side of at least 8 pixels, or None.")

    def solve_plane(
        f: Tensor, alpha1: Tensor, alpha0: Tensor, scheme: Scheme, span: float | None
    ) -> Tensor:
        side, device = tile, choose_device(options.device, f)
        if tile is TILE and device.type != "cpu":
            fitting = pixels_that_fit(device, scheme.K.shape[1], scheme.L.shape[1])
            side = min(math.isqrt(fitting // 4), _LARGEST_TILE)
        if side is None or f.numel() <= 4 * side**2:
            return minimiser(f, alpha1, alpha0, scheme, options, span)
        span, periodic = span or range_of(f) or 1.0, options.boundary == "periodic"
        edges = "free" if periodic else options.boundary

        def solve_tile(part: Tensor, share: float) -> Tensor:
            own = replace(options, tol=share * options.tol, boundary=edges)
            return minimiser(part, alpha1, alpha0, scheme, own, span)

        # A seam's error fades inwards, so most of a large tile is free of it.
        allowed = span * (options.tol or 1e-3) * (2 if side >= 256 else 1)
        return in_tiles(solve_tile, f, side, allowed, periodic)

    u, used = restore_planes(channels, given, solve_plane, options.progress)
    return _gaps.masked_like(as_given(u, image, channel_axis), image), used
