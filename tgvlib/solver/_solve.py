"""From the caller's numbers to the solver's units, and back."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from .._common.arrays import Array, Weight, like, per_image, within
from .._common.devices import (
    CPU,
    Device,
    choose_device,
    computing_on,
    exact_device,
    has_float64,
    move,
)
from .._common.files import PathLike
from .._common.fourier import power
from .._common.progress import task
from .._common.spacing import Lengths, Spacing
from .._common.warnings import warn_if_unconverged
from ..fidelity import DataTerm, Poisson, SquaredError, Units
from ..problem import Custom, Inputs, Problem, State, term_and_spacing
from ..schemes import DEFAULT, Scheme, get_scheme
from ._autograd import Minimiser, Solved
from ._backends import choose_backend
from ._bounds import bounds
from ._driver import coarse_start_pays, drive, start_coarsely
from ._memory import check_memory
from ._options import MAX_ITER, Options
from ._result import Result, WarmStart
from ._run import Run
from ._stopping import Distance

# float32 serves tolerances down to the first, and down to the second times the size of p.
_FLOAT32_TOL, _FLOAT32_TOL_PER_SIZE = 1e-4, 4e-6
_REMEDY = "Solve fewer or smaller images at a time, give `denoise` a smaller tile"
_FARTHEST = 10  # in ranges from the data: a warm start further away is dropped
_RAMP_ROUNDING = 1e-14  # the second differences of a ramp that was computed in float64


def solve(
    data: Array,
    alpha1: Weight,
    alpha0: Weight,
    *,
    scheme: Scheme | PathLike = DEFAULT,
    boundary: str = "free",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    init: Result | None = None,
    backend: str = "auto",
    method: str = "auto",
    progress: bool = True,
    device: Device = None,
    spacing: Lengths = None,
) -> Result:
    """Minimise ``G(u) + TGV(u)``, for the numbers as given.

    Parameters
    ----------
    data : array or tensor of shape (..., M, N), or a data term
        An image or a batch of them, which means ``G(u) = ½ |u − data|²``, or one of the terms in
        `tgvlib.fidelity`, or your own `DataTerm`. The result is of the data's kind, on its device.
    alpha1, alpha0 : float, or one per image
        The weights of the first-order and the second-order term.
    scheme : name, path or Scheme
        The discretisation. For a volume the default is "handcrafted-1-4".
    boundary : {"free", "neumann", "periodic"}
        With "free", affine images cost nothing. "neumann" is the paper's choice.
    tol : float
        The RMS distance from the exact minimiser, as a share of the data's range, or under an
        operator of the result's. The solver stops on an estimate of it, calibrated so that the true
        distance is within ``2 · tol`` wherever the minimiser is unique.
        ``tol=0`` runs exactly `max_iter` iterations, and does not warn.
    max_iter : int
        Stopping here gives ``converged=False`` and a `ConvergenceWarning`.
    init : Result, optional
        An earlier result for data and filters of the same shapes, to start from. An image for
        which it is of no use, such as one on a quite different scale, starts afresh.
    backend : {"auto", "torch", "numba", "compiled"}
        Plain PyTorch, fused kernels for the CPU, or the PyTorch steps fused by `torch.compile`.
        "auto" is Numba on the CPU, and PyTorch elsewhere and for your own data terms. On CUDA it
        compiles a job that is long enough to repay that.
    method : {"auto", "diagonal", "symbol", "fft", "multiscale"}
        The dual step of Algorithm 1: the paper's diagonal preconditioning, the larger step that
        the Fourier symbol allows, or the symbol's inverse. "multiscale" is "fft", started from
        the solution on a grid half as fine, and that one likewise, down to about 100 pixels a side.
        Each grid has its own `max_iter`, and `iterations` counts those of the finest.
        "auto" takes "symbol" for weak weights, sparse filters and a loose tolerance (and for
        ``tol=0``), "multiscale" for very strong weights, and "fft" otherwise.
    progress : bool
        In a terminal or a notebook, show a progress bar once a solve has lasted a few seconds.
    device : str or torch.device, optional
        Where to compute, such as "cuda", or "auto" for the best device present. By default it is
        the data's own, unless `use_device` has chosen one. The result comes back to the data's.
    spacing : two or three lengths, optional
        The sides of a pixel, in the order of the axes. Each difference is divided by its side, and
        both terms stay plain sums. Three lengths make the last three axes a volume.

    Notes
    -----
    Complex data gives a complex `u`. Lengths are then taken over the real and the imaginary parts
    together, and the data's range is its greatest distance from its mean.

    `u` is float32 for float32 data, and float64 otherwise. The iteration itself runs in float32
    wherever that can meet the tolerance, and in the precision of `u` for ``tol=0``.

    Given tensors and no data term, `u` takes part in autograd: gradients reach the data, both
    weights, and the filters of a `Scheme` built from tensors. The backward pass runs Algorithm 2
    from the solution until the gradients' estimated relative error is ``3 √tol``. It gives up, with
    a warning, after `max_iter` or ``300 / √tol`` iterations. Expect that for the gradient of
    handcrafted filters, at which the loss has kinks.

    Examples
    --------
    >>> step = [[0.0] * 8 + [1.0] * 8]
    >>> result = solve(step, 0.1, 10.0, tol=1e-6)
    >>> result.converged, bool(result.lower <= result.upper < result.lower + 1e-3)
    (True, True)
    """
    options = Options(
        boundary=boundary,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        method=method,
        progress=progress,
        device=device,
        spacing=spacing,
    )
    term, cell = term_and_spacing(data, spacing)
    u, problem, memory = _minimise(term, cell, alpha1, alpha0, scheme, options, init)
    run, units = memory.run, memory.units
    problem = replace(problem, K=problem.K.clone(), L=problem.L.clone())  # a caller may train them

    @functools.cache
    def both() -> list[Array]:
        where = exact_device(run.tau.device)
        with computing_on(where, _REMEDY):
            exact = problem.to(where, torch.float64)
            zero, scale = costs_nothing(exact), (units.range * units.force).flatten().to(where)
            return [
                like(
                    (bound.masked_fill(zero, 0) * scale).view(term.shape[: -cell.dims]), term.given
                )
                for bound in bounds(exact, run.state)
            ]

    lower, upper = both() if cell.dims == 2 else (lambda: both()[0], lambda: both()[1])
    converged, iterations = bool((run.error <= tol).all()), int(run.iterations.max())
    return Result(like(u.view(term.shape), term.given), converged, iterations, lower, upper, memory)


def minimiser(
    data: Array,
    alpha1: Weight,
    alpha0: Weight,
    scheme: Scheme | PathLike,
    options: Options,
    span: float | None = None,
) -> Array:
    """Return the `u` of `solve`, without the cost of the bounds.

    `span` replaces the data's range, where the data is only a part of an image.
    """
    term, cell = term_and_spacing(data, options.spacing)
    u = _minimise(term, cell, alpha1, alpha0, scheme, options, span=span)[0]
    return like(u.view(term.shape), term.given)


def _minimise(
    term: DataTerm,
    cell: Spacing,
    alpha1: Weight,
    alpha0: Weight,
    scheme: Scheme | PathLike,
    options: Options,
    init: Result | None = None,
    span: float | None = None,
) -> tuple[Tensor, Problem, WarmStart]:
    """Return the minimiser, the problem in the solver's units, and where the run ended.

    The problem is set up in float64 beside the data, and only then moves to the device.
    """
    device = choose_device(options.device, term.f)
    if options.backend == "numba" and options.device is None:
        device = term.f.device
    backend = choose_backend(options.backend, term, device)
    if not has_float64(term.f.device):
        term = term.to(CPU, term.f.dtype)
    inputs = Inputs.of(term.f, alpha1, alpha0, get_scheme(scheme, cell.dims), cell.unit)
    check_memory(inputs, device)
    differentiate, fixed = _wants_gradients(term, inputs), inputs.detach()
    f, units = fixed.f, term.units(fixed.smaller_weight(), span)
    shapes = (tuple(x.shape) for x in (f, fixed.K, fixed.L))
    layout = "data {}, K {}, L {}, {}".format(*shapes, options.boundary)
    layout += ", complex" * f.is_complex()

    with computing_on(device, _REMEDY), task(options.progress):
        exact = Problem.in_units(term, fixed, units, options.boundary, cell.sides)
        dtype = _working_precision(exact, options.tol) if options.tol else f.real.dtype
        if options.tol and dtype == torch.float64 and not has_float64(device):
            device, backend = CPU, choose_backend(options.backend, term, CPU)
        problem, options = exact.to(device, dtype), replace(options, backend=backend)

        run, trivial = Run.cold(problem), costs_nothing(exact).cpu() & (options.tol > 0)
        if init is not None:
            run = _warm(run, init, units, layout, trivial)
        elif not trivial.any():
            if coarse_start_pays(problem, options):
                options = replace(options, method="multiscale")
            if options.method == "multiscale":
                run = start_coarsely(problem, options)
        run.error = run.error.masked_fill(trivial, 0)
        run = drive(problem, run, Distance(), options)
    warn_if_unconverged("solve", run.error, options.tol, options.max_iter)

    # Adding the change to the data keeps the data's own digits.
    change = problem.canvas.crop(problem.G.feasible(run.state.u) - problem.G.f)
    u = (f + change.to(f.device) * units.range).to(f.dtype)
    # That sum can round to just outside the term's domain.
    if isinstance(term, Poisson):
        u = u.clamp(min=0)
    elif isinstance(problem.G, Custom):
        u = problem.G.project(u)
    if differentiate:
        unregularised = trivial & (exact.alpha1 * exact.alpha0 == 0).flatten().cpu()
        u = Minimiser.apply(Solved(u, problem, run, units, options, unregularised), *inputs)
    return u, exact, WarmStart(run, units, layout)


def _wants_gradients(term: DataTerm, inputs: Inputs) -> bool:
    numbers = [*inputs, term.weight, *([term.operator.y] if term.operator else [])]
    wanted = torch.is_grad_enabled() and any(x.requires_grad for x in numbers)
    if wanted and (term.weighted or not isinstance(term, SquaredError)):
        raise ValueError(
            f"Autograd passes through denoising only, not through {term.name}. "
            "Detach the tensors, or use tgvlib.learn to train filters for a least-squares term."
        )
    return wanted


def _working_precision(problem: Problem, tol: float) -> torch.dtype:
    """Return float32 if its rounding stays far below the tolerance. Strong weights amplify it."""
    size_of_p = problem.effective_weights()[1].max()
    size = float(size_of_p.maximum(problem.G.f.abs().max()))  # counts are not centred
    enough = tol >= max(_FLOAT32_TOL, _FLOAT32_TOL_PER_SIZE * size)
    return torch.float32 if enough else problem.K.dtype


def costs_nothing(problem: Problem) -> Tensor:
    """Return for which images the data has zero TGV, and so is its own minimiser."""
    canvas, f = problem.canvas, problem.G.f
    # One curved row settles it, and spares a large image all of its second differences.
    row = within(
        canvas.crop(f), [*(slice(n // 2, n // 2 + 1) for n in canvas.shape[:-1]), slice(None)]
    ).flatten(1)
    bends = (
        row.diff(n=2).abs().sum(1) / canvas.spacing[-1] ** 2
        if row.shape[1] > 2
        else row.real[:, 0] * 0
    )
    free = bends <= _RAMP_ROUNDING * row.shape[1]
    if not f.is_cpu or free.any():
        free = (canvas.E(canvas.D(f)) * problem.valid).abs().flatten(1).amax(1) <= _RAMP_ROUNDING
    if not torch.cat([problem.alpha1, problem.alpha0]).all():
        for alpha, bank in ((problem.alpha1, problem.L), (problem.alpha0, problem.K)):
            # A zero weight lets its field absorb everything, unless the filters lose some mode.
            gains = power(bank, problem.canvas.size).flatten(1)
            weakest = gains.amin(1) if problem.canvas.boundary == "periodic" else gains.amax(1)
            free |= (alpha.flatten() == 0) & (weakest > 1e-12 * gains.max()).all()
    # Under an operator, or a term of the user's, the data need not minimise G.
    return free & (problem.operator is None and not isinstance(problem.G, Custom))


def _warm(cold: Run, init: Result, units: Units, layout: str, trivial: Tensor) -> Run:
    """Return a run that starts where an earlier one ended, except on images that need none."""
    if not isinstance(init, Result):
        raise TypeError(f"init is a {type(init).__name__}. Pass the Result of an earlier solve.")
    run, old_units, old_layout = init._memory
    if layout != old_layout:
        raise ValueError(
            f"init was solved with {old_layout}, and this problem has {layout}. "
            "Pass a result of the same shapes and boundary, or none."
        )
    u = cold.state.u
    state = _convert(run.state.map(lambda x: move(x, u.device, u.dtype)), old_units, units)
    tau = move(run.tau, u.device, cold.tau.dtype)
    # From far away the iteration creeps, which looks like convergence. With a step of zero, as
    # when every pixel was known, u would not move at all.
    far = ~((state.u - u).abs().flatten(1).amax(1) <= _FARTHEST)
    useless = trivial | (far | (tau[:, 0] == 0)).cpu()
    for warm, fresh in zip(state, cold.state, strict=True):
        warm[useless] = fresh[useless]
    # A finished run has shown how slow its slowest mode is; an unfinished one is still finding out.
    age = run.age.maximum(run.iterations) if init.converged else run.age + run.iterations
    tau = tau.masked_fill(useless[:, None].to(tau.device), torch.nan)
    return replace(cold, state=state, tau=tau, age=age.to(cold.age).masked_fill(useless, 0))


def _convert(state: State, old: Units, new: Units) -> State:
    """Express a state in other units."""
    old = Units(*(move(x, new.range.device, new.range.dtype) for x in old))
    ratio, shift = old.range / new.range, (old.centre - new.centre) / new.range
    factors = ratio, shift, old.force / new.force
    ratio, shift, force = (move(x, state.u.device, state.u.real.dtype) for x in factors)
    u, v_L, v_K, _, slack = state.map(lambda x: x * per_image(ratio, x))
    return State(u + shift, v_L, v_K, state.p * force[:, None], slack)
