"""Undoing a known blur."""

from dataclasses import replace

from torch import Tensor

from .._common.arrays import Array, Weight, as_float_image, as_images, as_tensor, white_of
from .._common.devices import Device, move
from .._common.files import PathLike
from .._common.spacing import Lengths, Spacing, shape_of
from ..fidelity import Blurred, checked_psf
from ..schemes import Scheme
from ..solver import MAX_ITER, Options, minimiser
from . import _gaps
from ._choices import Choices, Plane, choose, measure
from ._colour import as_given, channels_first
from ._mistakes import check_psf, sigma_on_the_float_scale
from ._planes import by_groups, restore_planes

_LEAST_NOISE = 1e-3  # of the range, which deblurring assumes if it can see none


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
    tol: float = 1e-3,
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
        It is used as it is, so it should sum to 1.
    boundary, tol, max_iter, backend, progress, device, spacing
        As for `solve`.
    image, alpha1, alpha0, sigma, scheme, channel_axis, strength
        As for `denoise`. The default weights are its own times the Euclidean norm of `psf`. An
        estimated `sigma` is at least a thousandth of the image's range. Where `strength` is 0,
        the blur is inverted with nothing to hold the noise back.

    Examples
    --------
    >>> deblur([[0, 0, 0.5, 1, 1, 1]], [[0.5, 0.5]], 1e-3, 1).round(1) + 0
    array([[0., 0., 0., 1., 1., 1.]])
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
    return deblur_with(image, psf, given, channel_axis, options)[0]


def deblur_with(
    image: Array, psf: Array, given: Choices, channel_axis: int | None, options: Options
) -> tuple[Array, list[Plane]]:
    """Return what `deblur` does, and the weights that it used."""
    given.cell.check_shape(shape_of(image))
    filled, gaps = _gaps.fill(image, channel_axis, given.cell.dims)
    channels = channels_first(
        as_images(as_float_image(filled), "image"), channel_axis, given.cell.dims
    )
    taps = checked_psf(
        move(as_tensor(psf, "psf"), channels.device, channels.dtype), channels.shape[1:]
    )

    check_psf(taps)
    given = given._replace(sigma=sigma_on_the_float_scale(given.sigma, white_of(image)))
    given, fixed = given.checked(tuple(channels.shape[1:])), taps.detach()

    def solve_plane(f: Tensor, plane: Plane, span: float | None) -> Tensor:
        span = span and span / abs(float(fixed.sum()))
        return minimiser(Blurred(f, taps), *plane.weights(given.local), plane.scheme, options, span)

    def restore(group: Tensor) -> tuple[Tensor, list[Plane]]:
        noise = measure(group, given, gaps)
        # What a blur has left of the texture would pass for a camera's noise.
        noise = noise and replace(noise, camera=(0.0,) * len(group))
        # TGV has to hold back the noise that the adjoint lets through, which is σ times this norm.
        planes = choose(given, noise, len(group), float(fixed.norm()), _LEAST_NOISE)
        return restore_planes(group, planes, solve_plane), planes

    u, used = by_groups(channels, restore, options.progress)
    return _gaps.masked_like(as_given(u, image, channel_axis), image), used
