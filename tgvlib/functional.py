"""The value of TGV at a given image."""

import math

import numpy as np
import torch
from torch import Tensor

from . import solver
from ._common.arrays import Array, as_images, as_tensor
from ._common.devices import Device, choose_device, computing_on, exact_device
from ._common.files import PathLike
from ._common.spacing import Lengths, Spacing, shape_of
from ._common.warnings import warn_if_unconverged
from .fidelity import KnownPixels, Units
from .grid import D2
from .problem import Inputs, Problem
from .schemes import DEFAULT, Scheme, get_scheme
from .solver import MAX_ITER, Options

__all__ = ["tgv", "tgv_bounds"]


def tgv(
    u: Array,
    alpha1: float,
    alpha0: float,
    *,
    scheme: Scheme | PathLike = DEFAULT,
    boundary: str = "free",
    h: float = 1.0,
    slope: tuple[float, ...] | None = None,
    tol: float = 1e-4,
    max_iter: int = MAX_ITER,
    backend: str = "auto",
    progress: bool = True,
    device: Device = None,
    spacing: Lengths = None,
) -> float:
    """Return ``min α1 |v_L| + α0 |v_K|`` subject to ``D²u = E L*v_L + K*v_K``.

    Parameters
    ----------
    u : array or tensor of shape (M, N) or (L, M, N)
        The image, or the volume.
    alpha1, alpha0, scheme, boundary, max_iter, backend, progress, device
        As for `solve`.
    h : float
        The size of a pixel: ``TGV_h(u; α1, α0) = h · TGV_1(u; α1, α0 / h)``.
    spacing : two or three lengths, optional
        The sides of a pixel or a voxel, in place of h. Each difference is divided by its side, and
        the sum is multiplied by the cell's area or volume.
    slope : (float, float), optional
        For a periodic boundary: the gradient, per unit length down and across, of an affine part
        that u holds beside its periodic one. Samples alone cannot tell the two apart.
    tol : float
        The relative error of the value. Missing it gives a `ConvergenceWarning`.

    Returns
    -------
    float
        Infinite if, on a periodic grid, u holds a frequency that no filter can produce.

    Examples
    --------
    A jump costs α1 times its height and length, and a ramp costs nothing.

    >>> jump = np.repeat([[0.0, 1.0]] * 3, 8, axis=1)
    >>> round(tgv(jump, 1, 2), 2), tgv(np.ones((4, 6)).cumsum(1), 1, 2)
    (3.0, 0.0)
    """
    return tgv_bounds(
        u,
        alpha1,
        alpha0,
        scheme=scheme,
        boundary=boundary,
        h=h,
        slope=slope,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        device=device,
        spacing=spacing,
    )[1]


def tgv_bounds(
    u: Array,
    alpha1: float,
    alpha0: float,
    *,
    scheme: Scheme | PathLike = DEFAULT,
    boundary: str = "free",
    h: float = 1.0,
    slope: tuple[float, ...] | None = None,
    tol: float = 1e-4,
    max_iter: int = MAX_ITER,
    backend: str = "auto",
    progress: bool = True,
    device: Device = None,
    spacing: Lengths = None,
) -> tuple[float, float, float]:
    """Return a rigorous lower bound, the value that `tgv` gives, and a rigorous upper bound.

    The arguments are those of `tgv`. The bounds are usually further apart than `tol`.
    """
    if np.ndim(h) or not 0 < h < math.inf:
        raise ValueError(f"h is {h}. Pass the size of a pixel, a positive number.")
    if spacing is not None and h != 1:
        raise ValueError("h and spacing both give the size of a pixel. Pass only one of them.")
    cell = Spacing.of((h, h) if spacing is None else spacing)
    cell.check_shape(shape_of(u))
    h, image = cell.unit, as_images(u, "u").detach()
    if image.ndim != cell.dims:
        raise ValueError(
            f"u has shape {tuple(image.shape)}. Pass one image of shape (M, N), or one volume "
            "and a spacing of three lengths."
        )
    chosen = choose_device(image.device if backend == "numba" and not device else device, image)
    image = image.to(exact_device(chosen))  # second differences need float64
    rounding = 8 * torch.finfo(torch.float64).eps * float(image.abs().max())
    image = _without_plane(image.double(), boundary, cell, slope)
    inputs = Inputs.of(image, alpha1, alpha0, get_scheme(scheme, cell.dims)).detach()
    term = KnownPixels(image, torch.ones_like(image)).over(cell.dims)
    backend = solver.choose_backend(backend, term, image.device)
    options = Options(tol=tol, max_iter=max_iter, backend=backend, method="fft", progress=progress)

    # TGV is homogeneous in u and in the weights, so both can be brought near 1.
    units, weight = Units.of(inputs.f), float(inputs.alpha1) or float(inputs.alpha0) or 1.0
    unit = float(units.range) / weight
    inputs = inputs._replace(alpha1=inputs.alpha1 * unit, alpha0=inputs.alpha0 * unit / h)
    problem = Problem.in_units(term, inputs, units, boundary, cell.sides)
    if D2(image, boundary, cell.sides).abs().max() <= rounding or solver.costs_nothing(problem):
        return 0.0, 0.0, 0.0
    run = solver.Run.cold(problem)
    if boundary == "periodic" and solver.upper_bound(problem, run.state).isinf():
        return math.inf, math.inf, math.inf

    with computing_on(image.device, "Crop the image"):
        run = solver.drive(problem, run, solver.Value(), options)
        lower, upper = solver.bounds(problem, run.state)
    warn_if_unconverged("value", run.error, tol, max_iter)
    value = solver.lagrangian(problem, run.state).clamp(lower, upper)
    scale = h ** (cell.dims - 1) * math.prod(cell.sides) * weight * float(units.range)
    return float(lower) * scale, float(value) * scale, float(upper) * scale


def _without_plane(u: Tensor, boundary: str, cell: Spacing, slope: Array | None) -> Tensor:
    """Remove the affine part that costs nothing, which would only blur the solver's scale."""
    if slope is not None and boundary != "periodic":
        raise ValueError('slope has a meaning only with boundary="periodic". Leave it out.')
    if boundary == "free":
        per_pixel = torch.stack([u.diff(dim=axis).mean() for axis in range(u.ndim)]).nan_to_num(0.0)
    elif slope is None:
        return u
    else:
        per_pixel = as_tensor(slope, "slope").to(u.device).double()
        if per_pixel.shape != (u.ndim,) or not per_pixel.isfinite().all():
            raise ValueError(f"slope is {slope}. Pass two finite numbers, or three for a volume.")
        per_pixel = per_pixel * cell.unit * u.new_tensor(cell.sides)
    for axis, side in enumerate(u.shape):
        steps = torch.arange(side, dtype=u.dtype, device=u.device)
        u = u - per_pixel[axis] * steps.view(-1, *[1] * (u.ndim - 1 - axis))
    return u
