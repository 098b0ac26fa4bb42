"""Removing noise, with the data term ``½ |u − f|²``, and telling what would be chosen for that."""

import logging
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.arrays import Array, Lengths, Spacing, Weight, like, products, squares
from .._common.devices import Device
from .._common.files import PathLike
from .._common.progress import counted
from .._common.warnings import advise
from ..maps import Predictor
from ..noise import has_jpeg_blocks
from ..schemes import Scheme
from ..solver import MAX_ITER, Options
from ._predicted import Prediction, predictor_for
from ._prepare import Measured, groups_of, has_alpha, joined, prepare, put_back
from ._solve import Side, check_tile, solve_planes
from ._weights import LOG, Request, Settings, local_weights, log_settings

_INVISIBLE = 0.15  # of α1: an error of this size does not show beside the noise that is left
_WIDE = 2e3  # the range over σ, beyond which the predictor has seen few examples


def denoise(
    image: Array,
    alpha1: Weight | None = None,
    alpha0: Weight | None = None,
    *,
    sigma: Weight | None = None,
    scheme: Scheme | PathLike | None = None,
    boundary: str = "free",
    channel_axis: int | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    backend: str = "auto",
    tile: Side = "auto",
    progress: bool = True,
    device: Device = None,
    strength: Weight = 1.0,
    spacing: Lengths = None,
    maps: Predictor | PathLike | bool | None = None,
) -> Array:
    """Remove the noise from an image, by TGV or by a network that unrolls its solver.

    The default call, which names no weight and no scheme, returns the sixth iterate of an unrolled
    network, and no minimiser. A predictor chooses a weight for each filter at each pixel: see
    `maps`. Over a few pixels it may remove at most 1.4 times the noise, and less where the finest
    detail stands out of it. A `strength` above 1 raises that limit, and the count of iterations.

    With `alpha1`, a `scheme`, ``maps=False`` or a `tol`, it solves for the minimiser of
    ``½ |u − image|² + TGV(u)``, after Anscombe's transform if it finds counted photons.

    Parameters
    ----------
    image : array or tensor
        A grey image (M, N), a volume (L, M, N), or either with channels; real or complex.
        Integers are divided by the largest value of their type, and come back as float64. Floats
        keep their scale and precision. Nothing is clipped. The masked entries of a NumPy masked
        array have no say, and stay masked.
    alpha1 : float or map, optional
        The weight of the first-order term, on the scale of the float image. A map has the shape
        of one channel, and may have a leading axis for the filters, as in `solve`.
    alpha0 : float or map, optional
        The weight of the second-order term; by default ``2 · alpha1`` times the least `spacing`.
    sigma : float or map, optional
        In place of `alpha1`, the standard deviation of the noise, on the same scale, and of each
        part if it is complex.
        By default it is estimated, and so is noise that is not white or that grows with the
        brightness. An area of exactly one value has none, and stays as it is.
    maps : "default", "best", False, path or Predictor, optional
        What chooses the weights. By default it is the shipped predictor; "best" is a larger and
        slower one. `weight_maps` returns what they choose. With False, or a `scheme`, each channel
        gets one weight, from a rule that was fitted to photographs: see `automatic_settings`. So
        do volumes, complex images, pixels that are not square, and strips under 8 pixels wide.
    scheme : name, path or Scheme, optional
        The discretisation. A predictor has its own. The rule takes "natural", "natural-weak" for
        weak noise, or "volume". If you give a weight, the default is "handcrafted-4-4", or for a
        volume "handcrafted-1-4".
    channel_axis : int, optional
        The axis of the channels, if there is one. Three channels are red, green and blue, and are
        restored as one luminance and two chrominances. Those get 1.5 times the weights that you
        give, or else weights of their own. Any other number of channels is restored one by one.
    strength : float or map
        A factor for both weights: above 1 smooths more, and below 1 less. Where a map is 0, the
        image stays exactly as it was, and the rest is restored as usual.
    tol : float, optional
        As for `solve`. Without it, predicted maps get their six iterations, and the rule's
        weights as many as show in the picture. If you give a weight, it is 0.001 by default.
    tile : int, "auto" or None
        An image of more than four tiles of this side is solved tile by tile, to spare memory. The
        overlap is widened until the seams are within `tol`, and if that fails there is a warning.
        "auto" is 256 or 512 for an image and 96 for a volume, and on a GPU it follows the memory.
    spacing : two or three lengths, optional
        As for `solve`: three mean a volume. Automatic weights do not depend on their unit.
    boundary, max_iter, backend, progress, device
        As for `solve`. Autograd passes through too, but treats what it measures as constant.

    Returns
    -------
    array or tensor
        The restored image as floats, with the shape and the kind of `image`.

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
        tol=Options.tol if tol is None else tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        device=device,
        spacing=spacing,
    )
    cell = Spacing.of(spacing)
    check_tile(tile)
    channels, gaps = prepare(image, channel_axis, cell, complex_too=True)
    request = Request.of(image, channels, cell, alpha1, alpha0, sigma, scheme, strength)
    predictor = predictor_for(maps, request, channels)

    colours, results = _without_alpha(channels, request), []
    for group in counted(groups_of(colours), progress):
        measured = Measured.of(group, gaps, request)
        if predictor:
            if LOG.isEnabledFor(logging.DEBUG):  # the rule serves only to name the noise
                log_settings(measured.settings(request), predicted=True)
            prediction = Prediction(predictor, measured, request, options, tile)
            if tol is None:
                u = prediction.limited(prediction.solve(prediction.count(options.max_iter)))
            else:
                prediction.limit_the_maps()
                u = prediction.solve()
        else:
            u = denoise_by_rule(measured, request, options, tile, stop_early=tol is None)
        _advise_of_the_noise(measured, u, request)
        results.append(measured.put_back(u))
    if colours is not channels:
        results.append(channels[3:])

    u = joined(results)
    if request.local is not None:
        u = torch.where(request.local.to(torch.bool).to(u.device), u, channels)
    elif not request.strength:
        u = channels.clone()
    return put_back(u, image, channel_axis)


def denoise_by_rule(
    measured: Measured, request: Request, options: Options, tile: Side, stop_early: bool
) -> Tensor:
    """Solve with one pair of weights for each plane, and perhaps only until no error shows."""
    span, error_per_weight = None, 0.0
    if stop_early and measured.noise and request.may_stop_early(measured.channels):
        span = measured.noise.high - measured.noise.low
        error_per_weight = _INVISIBLE / request.cell.unit
    return solve_planes(
        measured.data,
        lambda f, tile: f,  # an image stands for its squared error
        measured.settings(request),
        options,
        local=request.positive_local(),
        span=span,
        tile=tile,
        error_per_weight=error_per_weight,
    )


def automatic_settings(
    image: Array,
    *,
    sigma: Weight | None = None,
    scheme: Scheme | PathLike | None = None,
    channel_axis: int | None = None,
    strength: Weight = 1.0,
    spacing: Lengths = None,
) -> list[Settings]:
    """Return the noise that `denoise` finds, and what it would choose with ``maps=False``.

    That is also what it chooses for a named scheme, a volume or a complex image. Otherwise the
    default call has a weight for each filter at each pixel, which `weight_maps` returns.

    There is one entry for a grey image. For a colour image there are three: the luminance and the
    two chrominances. Any other number of channels gets one each.

    Examples
    --------
    >>> import numpy as np
    >>> (chosen,) = automatic_settings(np.random.default_rng(0).normal(0.5, 0.1, (96, 96)))
    >>> chosen.noise, round(chosen.sigma, 2)
    ('white', 0.1)
    """
    cell = Spacing.of(spacing)
    channels, gaps = prepare(image, channel_axis, cell, complex_too=True)
    request = Request.of(image, channels, cell, sigma=sigma, scheme=scheme, strength=strength)
    parts, found = 2 if channels.is_complex() else 1, []
    for group in groups_of(_without_alpha(channels, request)):
        for plane in Measured.of(group, gaps, request).settings(request):
            weights = (alpha.detach().cpu() for alpha in local_weights(plane, request.local))
            alpha1, alpha0 = (alpha.numpy() if alpha.ndim else float(alpha) for alpha in weights)
            of_a_part = float(plane.sigma) / parts**0.5
            found.append(plane._replace(sigma=of_a_part, alpha1=alpha1, alpha0=alpha0))
    return found


class WeightMaps(NamedTuple):
    """The problem that the default call iterates on, for one channel.

    Attributes
    ----------
    data : array (M, N)
        The grey image as floats, the luminance, or a chrominance. For counted photons it is
        on the scale of Anscombe's transform.
    alpha1, alpha0 : array (filters, M, N)
        The weights, on the scale of `data`.
    scheme : Scheme
        The predictor's filters.
    """

    data: Array
    alpha1: Array
    alpha0: Array
    scheme: Scheme


def weight_maps(
    image: Array,
    *,
    maps: Predictor | PathLike = "default",
    sigma: Weight | None = None,
    channel_axis: int | None = None,
    strength: Weight = 1.0,
    device: Device = None,
) -> list[WeightMaps]:
    """Return the maps that `denoise` predicts for these arguments, with one entry a channel.

    `solve` with them gives what `denoise` does with a `tol`. Without one, `denoise` stops after six
    iterations, which on photographs end about a fifth of the noise's σ from there. Where they
    remove more than the noise allows, the maps are lowered in proportion.

    Examples
    --------
    >>> import numpy as np
    >>> from tgvlib import denoise, solve
    >>> noisy = np.random.default_rng(0).normal(np.tri(48, 64), 0.1)
    >>> (found,) = weight_maps(noisy)
    >>> found.alpha1.shape
    (6, 48, 64)
    >>> u = solve(found.data, found.alpha1, found.alpha0, scheme=found.scheme).u
    >>> bool(np.std(u - denoise(noisy, tol=1e-3)) < 0.003)
    True
    """
    channels, gaps = prepare(image, channel_axis, Spacing(), complex_too=True)
    request = Request.of(image, channels, Spacing(), sigma=sigma, strength=strength)
    if not (predictor := predictor_for(maps, request, channels)):
        raise ValueError("maps is False, so there are none. Use automatic_settings.")
    found = []
    for group in groups_of(_without_alpha(channels, request)):
        measured = Measured.of(group, gaps, request)
        prediction = Prediction(
            predictor, measured, request, Options(device=device, progress=False)
        )
        prediction.limit_the_maps()
        for plane in zip(*prediction.arrays(), strict=True):
            data, alpha1, alpha0 = (like(x, image) for x in plane)
            found.append(WeightMaps(data, alpha1, alpha0, predictor.scheme))
    return found


def _without_alpha(channels: Tensor, request: Request) -> Tensor:
    """Return the channels to restore. An opacity has no noise, from which to choose its weights."""
    if request.alpha1 is not None or not has_alpha(channels):
        return channels
    advise(
        "The last of the four channels looks like alpha, so it was left as it is, and the others "
        "were restored as red, green and blue. If it is data, denoise each channel by itself."
    )
    return channels[:3]


def _advise_of_the_noise(measured: Measured, u: Tensor, request: Request) -> None:
    """Warn if the data, or its solution u, is not what automatic weights are made for."""
    if measured.noise is None:
        return
    if measured.channels.is_complex() and _alternates(measured.channels.detach()):
        advise(
            "The phase alternates from pixel to pixel, like a chessboard, and was smoothed away as "
            "noise. Undo that first: it comes from a missing fftshift."
        )
    if request.sigma is not None or request.strength != 1:
        return
    if has_jpeg_blocks(measured.channels):
        advise(
            "The image has the blocks of a heavily compressed JPEG, which are no noise. "
            "Give the JPEG file to dejpeg instead."
        )
    elif _is_mostly_shadow(measured):
        advise(
            "The image has a very wide dynamic range. If its noise grows with the brightness, the "
            "shadows may lose detail. Denoise its square root, or give sigma as a map."
        )
    elif measured.noise.uneven and not measured.photons:
        advise(
            "Much of the image is far rougher than its calm parts. It was taken for fine "
            "texture. If it is noise that varies, give its sigma, as a number or as a map."
        )
    elif measured.noise.in_doubt and _left_the_grain(measured, u):
        advise(
            "The image is nowhere calm: it is texture all over, or has noise that is not white. It "
            "was taken for texture. If it is noise, give its sigma, or raise strength."
        )


def _is_mostly_shadow(measured: Measured) -> bool:
    """Tell whether a few lights tower over the rest, with noise that was not made even."""
    if measured.noise is None or measured.photons or measured.data.is_complex():
        return False
    low, span = measured.noise.low, measured.noise.high - measured.noise.low
    return (
        0 < _WIDE * measured.noise.sigma[0] < span
        and float(measured.data.detach().mean()) < low + span / 5
    )


def _left_the_grain(measured: Measured, u: Tensor) -> bool:
    """Tell whether what was removed is small beside the coarse waves in the calmest blocks."""
    if measured.noise is None or measured.noise.levels is None:
        return False
    removed = squares(u[0].detach() - measured.data[0].detach()).mean().sqrt()
    return bool(removed < measured.noise.levels[0, 0, 1] / 8)


def _alternates(channels: Tensor) -> bool:
    """Tell whether, along some axis, neighbours point more or less in opposite directions."""
    energy = squares(channels).sum()
    for axis, side in enumerate(channels.shape[1:], 1):
        likeness = products(*(channels.narrow(axis, n, side - 1) for n in (0, 1))).sum()
        if channels.numel() >= 64 and likeness < -energy / 2:
            return True
    return False
