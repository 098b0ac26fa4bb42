"""The value of TGV at a given image."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._common.arrays import (
    Array,
    Lengths,
    Spacing,
    Weight,
    as_images,
    as_tensor,
    products,
    shape_of,
)
from ._common.devices import Device, choose_device, computing_on, exact_device, move
from ._common.files import PathLike
from ._common.warnings import warn_if_unconverged
from .fidelity import KnownPixels, Units
from .grid import D2
from .problem import Inputs, Problem, State
from .schemes import DEFAULT, Scheme
from .solver._autograd import check_differentiable
from .solver._backends import Iteration, choose_backend
from .solver._bounds import bounds, cost, costs_nothing, lagrangian, upper_bound
from .solver._driver import drive
from .solver._loop import MAX_ITER, Options
from .solver._start import Run
from .solver._stopping import Reading

__all__ = ["tgv", "tgv_bounds"]


def tgv(
    u: Array,
    alpha1: Weight,
    alpha0: Weight,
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
) -> Any:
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
    float or tensor
        Infinite if, on a periodic grid, u holds a frequency that no filter can produce. It is a
        tensor if u, a weight or a filter asks for a gradient, so that it can stand in a loss. That
        for u is ``D²*p`` at the maximising p, and costs no more iterations. Where TGV has a kink,
        as it has wherever u is affine, it is one of the subgradients.

    Examples
    --------
    A jump costs α1 times its height and length, and a ramp costs nothing.

    >>> jump = np.repeat([[0.0, 1.0]] * 3, 8, axis=1)
    >>> round(tgv(jump, 1, 2), 2), tgv(np.ones((4, 6)).cumsum(1), 1, 2)
    (3.0, 0.0)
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
    return _evaluate(u, alpha1, alpha0, scheme, h, slope, options)[1]


def tgv_bounds(
    u: Array,
    alpha1: Weight,
    alpha0: Weight,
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

    The arguments are those of `tgv`. The bounds are usually further apart than `tol`. All three
    are floats, without a gradient.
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
    with torch.no_grad():
        lower, value, upper = _evaluate(u, alpha1, alpha0, scheme, h, slope, options)
    return lower, float(value), upper


def _evaluate(
    u: Array,
    alpha1: Weight,
    alpha0: Weight,
    scheme: Scheme | PathLike,
    h: float,
    slope: tuple[float, ...] | None,
    options: Options,
) -> tuple[float, float | Tensor, float]:
    """Return the lower bound, the value and the upper bound."""
    given, cell = _checked_image(u, h, options.spacing)
    stays = options.backend == "numba" and not options.device
    device = exact_device(choose_device(given.device if stays else options.device, given))
    image = move(given, device, torch.float64)  # which second differences need
    rounding = 8 * torch.finfo(torch.float64).eps * float(image.detach().abs().max())
    image = _without_plane(image, options.boundary, cell, slope)
    term = KnownPixels(image, torch.ones_like(image))
    inputs = Inputs.of(term, alpha1, alpha0, scheme, options.boundary, cell.sides)

    # TGV is homogeneous in u and in the weights, so both can be brought near 1.
    fixed = inputs.detach()
    units = Units.of(fixed.f)
    weight = float(fixed.alpha1.mean()) or float(fixed.alpha0.mean()) or 1
    unit = float(units.range) / weight
    scaled = replace(inputs, alpha1=inputs.alpha1 * unit, alpha0=inputs.alpha0 * unit / cell.unit)
    problem = scaled.problem(units)
    scale = cell.unit ** (cell.dims - 1) * math.prod(cell.sides) * weight * float(units.range)
    affine = bool(D2(image, options.boundary, cell.sides).abs().max() <= rounding)
    with torch.no_grad():
        *found, state = _saddle_point(replace(problem), affine, options)
    lower, value, upper = (float(x) * scale for x in found)
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in (image, *inputs.parameters))):
        return lower, value, upper

    for alpha in (x for x in (inputs.alpha1, inputs.alpha0) if x.requires_grad):
        check_differentiable(alpha)
    # At a saddle point the movement of v and p does not show, so they count as constants.
    saddle = scale * lagrangian(problem, state._replace(u=problem.G.f))[0]
    return lower, move(value + (saddle - saddle.detach()), given.device, given.dtype), upper


def _checked_image(u: Array, h: float, spacing: Lengths) -> tuple[Tensor, Spacing]:
    if np.ndim(h) or not 0 < h < math.inf:
        raise ValueError(f"h is {h}. Pass the size of a pixel, a positive number.")
    if spacing is not None and h != 1:
        raise ValueError("h and spacing both give the size of a pixel. Pass only one of them.")
    cell = Spacing.of((h, h) if spacing is None else spacing)
    cell.check_shape(shape_of(u))
    image = as_images(u, "u")
    if image.ndim != cell.dims:
        raise ValueError(
            f"u has shape {tuple(image.shape)}. Pass one image of shape (M, N), or one volume "
            "and a spacing of three lengths."
        )
    return image, cell


class _Value:
    """A criterion: the relative error of TGV's value, at a fixed u."""

    _REACH = 1 / 8  # how much of the gap to each side counts as doubt

    def read(self, iteration: Iteration) -> Reading:
        """Return the saddle function's value, and a step from it towards each side's own value.

        The errors of v and p cancel in it to first order, so it is far closer than either side.
        """
        problem, state = iteration.problem, iteration.state
        D2u = problem.canvas.E(problem.canvas.D(state.u))
        dual = products(D2u, state.p * problem.valid).flatten(1).sum(1)
        value = lagrangian(problem, state)[:, None]
        return [value + (torch.stack([cost(problem, state), dual], 1) - value) * self._REACH]

    def compare(self, now: Reading, before: Reading) -> Tensor:
        """Return the spread of these over both readings."""
        low, high = torch.cat([now[0], before[0]], 1).aminmax(dim=1)
        return ((high - low) / high.abs()).nan_to_num(torch.inf)


def _saddle_point(problem: Problem, affine: bool, options: Options) -> tuple[Any, Any, Any, State]:
    """Return the bounds and the value in the solver's units, and the state that gave them."""
    device, run = problem.K.device, Run.cold(problem)
    backend = choose_backend(options.backend, problem.G, device)
    if affine or costs_nothing(problem):
        return 0, 0, 0, run.state
    if options.boundary == "periodic" and upper_bound(problem, run.state).isinf():
        return math.inf, math.inf, math.inf, run.state
    with computing_on(device, "Crop the image"), options.bar() as bar:
        options = replace(options, backend=backend, method="fft")
        run = drive(problem, run, _Value(), options, bar)
        lower, upper = bounds(problem, run.state)
    warn_if_unconverged("value", run.error, options.tol, options.max_iter)
    return lower, lagrangian(problem, run.state).clamp(lower, upper), upper, run.state


def _without_plane(u: Tensor, boundary: str, cell: Spacing, slope: Array | None) -> Tensor:
    """Remove the affine part that costs nothing, which would only blur the solver's scale."""
    if slope is not None and boundary != "periodic":
        raise ValueError('slope has a meaning only with boundary="periodic". Leave it out.')
    if boundary == "free":
        per_pixel = torch.stack([u.diff(dim=axis).mean() for axis in range(u.ndim)]).nan_to_num(0.0)
        per_pixel = per_pixel.detach()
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
