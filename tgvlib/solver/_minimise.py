"""The way of one solve: into the solver's units, through the iteration, and back."""

from dataclasses import replace

import torch
from torch import Tensor

from .._common.arrays import Array, Weight, like
from .._common.devices import CPU, choose_device, computing_on, has_float64
from .._common.files import PathLike
from .._common.progress import task
from .._common.spacing import Spacing
from .._common.warnings import warn_if_unconverged
from ..fidelity import Poisson, SolverTerm, SquaredError, Units
from ..problem import Custom, Inputs, Problem, term_and_spacing
from ..schemes import Scheme, get_scheme
from ._autograd import Minimiser, Solved
from ._backends import choose_backend
from ._driver import coarse_start_pays, drive, start_coarsely
from ._memory import check_memory
from ._options import Options
from ._result import Result
from ._run import Run
from ._stopping import Distance
from ._trivial import costs_nothing
from ._warm import WarmStart, layout_of, resumed

# float32 serves tolerances down to the first, and down to the second times the size of p.
_FLOAT32_TOL, _FLOAT32_TOL_PER_SIZE = 1e-4, 4e-6
REMEDY = "Solve fewer or smaller images at a time, give `denoise` a smaller tile"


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
    u = minimise(term, cell, alpha1, alpha0, scheme, options, span=span)[0]
    return like(u.view(term.shape), term.given)


def minimise(
    term: SolverTerm,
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
    units, layout = term.units(fixed.smaller_weight(), span), layout_of(inputs, options.boundary)

    with computing_on(device, REMEDY), task(options.progress):
        exact = Problem.in_units(term, fixed, units, options.boundary, cell.sides)
        dtype = _working_precision(exact, options.tol) if options.tol else fixed.f.real.dtype
        if options.tol and dtype == torch.float64 and not has_float64(device):
            device, backend = CPU, choose_backend(options.backend, term, CPU)
        problem, options = exact.to(device, dtype), replace(options, backend=backend)
        trivial = costs_nothing(exact).cpu() & (options.tol > 0)
        run, options = _first_run(problem, options, units, layout, trivial, init)
        run = drive(problem, run, Distance(), options)
    warn_if_unconverged("solve", run.error, options.tol, options.max_iter)

    u = in_the_callers_units(run.state.u, problem, fixed.f, units)
    if differentiate:
        unregularised = trivial & (exact.alpha1 * exact.alpha0 == 0).flatten().cpu()
        u = Minimiser.apply(Solved(u, problem, run, units, options, unregularised), *inputs)
    return u, exact, WarmStart(run, units, layout)


def _first_run(
    problem: Problem,
    options: Options,
    units: Units,
    layout: str,
    trivial: Tensor,
    init: Result | None,
) -> tuple[Run, Options]:
    """Start from the data, from an earlier result or from a coarser grid."""
    run = Run.cold(problem)
    if init is not None:
        if not isinstance(init, Result):
            kind = type(init).__name__
            raise TypeError(f"init is a {kind}. Pass the Result of an earlier solve.")
        run = resumed(init._memory, init.converged, WarmStart(run, units, layout), trivial)
    elif not trivial.any():
        if coarse_start_pays(problem, options):
            options = replace(options, method="multiscale")
        if options.method == "multiscale":
            run = start_coarsely(problem, options)
    run.error = run.error.masked_fill(trivial, 0)
    return run, options


def in_the_callers_units(u: Tensor, problem: Problem, f: Tensor, units: Units) -> Tensor:
    """Return images like the data f, for a u on the problem's canvas."""
    # Adding the change to the data keeps the data's own digits.
    change = problem.canvas.crop(problem.G.feasible(u) - problem.G.f)
    u = (f + change.to(f.device) * units.range).to(f.dtype)
    # That sum can round to just outside the term's domain.
    if isinstance(problem.G, Poisson):
        return u.clamp(min=0)
    return problem.G.project(u) if isinstance(problem.G, Custom) else u


def _wants_gradients(term: SolverTerm, inputs: Inputs) -> bool:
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
