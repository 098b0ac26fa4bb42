"""Undoing a known blur, with the data term ``½ |psf ∗ u − f|²``."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from .._common.arrays import Array, Lengths, Spacing, Weight, as_tensor, within
from .._common.colour import split
from .._common.devices import Device, move
from .._common.files import PathLike
from .._common.progress import counted
from .._common.warnings import advise
from ..fidelity import Blurred, checked_psf, rough_inverse
from ..noise import Noise, level_behind_a_blur
from ..schemes import Scheme
from ..solver import MAX_ITER, Options
from ._prepare import groups_of, joined, measure, prepare, put_back, range_of
from ._solve import Tile, solve_planes
from ._weights import Request, choose

_LEAST_NOISE = 1e-3  # of the range, which deblurring assumes if it can see none
_LOOSE_TOL = 1e-2  # a tenth of it gives the same PSNR, and takes longer
_LEAST_COVERED, _FULL = 0.05, 0.8  # shares of the pixels that are not blank
_ROUNDS, _PER_MISFIT = 20, 3  # of conjugate gradients, and the σ for each unit of what they leave


def deblur(
    image: Array,
    psf: Array,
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
    progress: bool = True,
    device: Device = None,
    strength: Weight = 1.0,
    spacing: Lengths = None,
) -> Array:
    """Return the minimiser of ``½ |psf ∗ u − image|² + TGV(u)``.

    Parameters
    ----------
    psf : array or tensor with two axes, or three for a volume
        The blur, which acts on every channel as ``scipy.ndimage.convolve(u, psf, mode="reflect")``.
        It is used as it is, so it should sum to 1, and have its centre in the middle.
    sigma : float or map, optional
        The standard deviation of white noise. By default it is measured in the band where the blur
        stops passing the scene, with an allowance for the error of the blur and of the mirrored
        border. It is then at least a thousandth of the image's range.
    tol : float, optional
        As for `solve`. By default it is 0.01, or 0.001 if you give a weight or want a gradient.
    boundary, max_iter, backend, progress, device, spacing
        As for `solve`.
    image, alpha1, alpha0, scheme, channel_axis, strength
        As for `denoise`. The default weights are those of ``maps=False``, times the Euclidean norm
        of `psf`. Where `strength` is 0, the blur is inverted with nothing to hold the noise back.

    Examples
    --------
    >>> deblur([[0, 0, 0.5, 1, 1, 1]], [[0.5, 0.5]], 1e-3, 1).round(1) + 0
    array([[0., 0., 0., 1., 1., 1.]])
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
    channels, gaps = prepare(image, channel_axis, cell)
    taps = move(as_tensor(psf, "psf"), channels.device, channels.dtype)
    taps = checked_psf(taps, channels.shape[1:])
    fixed = taps.detach()
    _check_psf(fixed)
    request = Request.of(image, channels, cell, alpha1, alpha0, sigma, scheme, strength)
    if tol is None and request.may_stop_early(channels, taps):
        options = replace(options, tol=_LOOSE_TOL)

    def data_term(f: Tensor, tile: Tile) -> Blurred:
        return Blurred(f, taps)

    results = []
    for group in counted(groups_of(channels), progress):
        noise = measure(group, gaps, request)
        if noise and request.sigma is None:
            noise = _behind_the_blur(noise, group.detach().cpu(), fixed.cpu())
        # TGV has to hold back the noise that the adjoint lets through, which is σ times this norm.
        planes = choose(request, noise, len(group), float(fixed.norm()), _LEAST_NOISE)
        span = range_of(group) / abs(float(fixed.sum())) if len(group) == 3 else None
        results.append(
            solve_planes(group, data_term, planes, options, local=request.local, span=span)
        )
    return put_back(joined(results), image, channel_axis)


def _check_psf(taps: Tensor) -> None:
    """Refuse, or warn of, a blur that would spoil the result without any error."""
    if _is_wrapped(abs(taps.cpu().numpy())):
        raise ValueError(
            "psf has its centre in the corners, as for an FFT. Move it to the middle with "
            "numpy.fft.fftshift. If it is a double image, pad it with zeros."
        )
    if (total := float(taps.sum())) >= 10:
        advise(
            f"psf sums to {total:g}, which makes the result that many times darker. "
            "Divide it by its sum, as floats."
        )
    if floor := background_of(taps):
        advise(f"psf seems to stand on a background of {floor:.3g}. Subtract that offset first.")


def background_of(psf: Tensor | np.ndarray) -> float:
    """Return the level of an even floor under a peak, such as a camera's offset, or else 0."""
    taps = psf.detach().cpu().numpy() if isinstance(psf, Tensor) else psf
    taps = taps.sum(0) if taps.ndim == 3 else taps
    if min(taps.shape) < 5:
        return 0.0
    rim = np.r_[taps[0], taps[-1], taps[1:-1, 0], taps[1:-1, -1]]
    floor = float(np.median(rim))
    even = rim.std() < 0.2 * floor and taps.max() > 1.5 * floor
    return floor if even and floor * taps.size > 0.05 * taps.sum() else 0.0


def _is_wrapped(taps: np.ndarray) -> bool:
    """Tell whether a blur lies at both ends of an axis, and is far narrower if it wraps round."""
    offsets = np.ix_(*(np.arange(side) - side // 2 for side in taps.shape))
    spread, shifted = (
        sum((x * n**2).sum() for n in offsets) for x in (taps, np.fft.fftshift(taps))
    )
    split = (min((taps * (n < 0)).sum(), (taps * (n > 0)).sum()) for n in offsets if n.size >= 5)
    return bool(shifted < 0.45 * spread and max(split, default=0) > 0.05 * taps.sum())


def _behind_the_blur(noise: Noise, channels: Tensor, psf: Tensor) -> Noise:
    """Return white noise of the level that deblurring has to reckon with, in each plane."""
    # A blank ground, as of print or beads, has no noise. So the rest has all that is measured, and
    # even its calmest blocks hold the scene.
    blank = 0 if noise.blank is None else (channels[0] == float(noise.blank[0])).float().mean()
    covered = max(1 - float(blank), _LEAST_COVERED)
    sigma, counted = [], _level_of_counts(noise, channels)
    for n, f in enumerate(split(channels)):
        levels = None if noise.levels is None or covered < _FULL else noise.levels[n]
        level = level_behind_a_blur(f.numpy(), psf.numpy(), levels)
        level = max(level, counted) if counted else level / covered**0.5
        sigma.append(
            math.hypot(max(level, noise.sigma[n]), _PER_MISFIT * _misfit_at_the_frame(f, psf))
        )
    return replace(noise, sigma=tuple(sigma), camera=(0.0,) * len(sigma))


def _level_of_counts(noise: Noise, channels: Tensor) -> float:
    """Return σ where the typical photon is, which on a dark field is far above the mean σ."""
    variances = []
    for (gain, dark), f in zip(noise.photons or (), channels, strict=False):
        counts = ((f - dark) / gain).clamp(min=0)
        variances.append(gain**2 * float(counts.square().sum() / counts.sum()))
    return math.sqrt(sum(variances) / len(channels))


def _misfit_at_the_frame(f: Tensor, psf: Tensor) -> float:
    """Return the RMS of what no mirrored scene explains, as it was blurred in from outside."""
    unit = float(f.max() - f.min()) or 1
    blur = Blurred((f - f.mean()) / unit, psf).operator
    fitted = blur.forward(rough_inverse(blur.forward, blur.adjoint, blur.y, _ROUNDS))
    squares = (fitted - blur.y).square()
    reach = (min(k // 2 + 1, n // 4) for k, n in zip(psf.shape, f.shape[-psf.ndim :], strict=True))
    inside = within(squares, (slice(k, -k or None) for k in reach))
    return unit * float((squares.mean() - inside.mean()).clamp(min=0).sqrt())
