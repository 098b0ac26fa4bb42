"""The way of one solve: into the solver's units, through the iteration, and back."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._common.arrays import Array, Lengths, Weight, largest, like
from .._common.autograd import uncompiled
from .._common.devices import CPU, Device, choose_device, computing_on, exact_device, has_float64
from .._common.files import PathLike
from .._common.warnings import advise, warn_if_unconverged
from ..fidelity import DataTerm, Units, refuse_colour, term_and_spacing
from ..problem import Box, Inputs, Problem, in_the_callers_units
from ..schemes import DEFAULT, Scheme
from ._autograd import Solved, implicitly
from ._backends import check_memory, choose_backend
from ._bounds import bounds, costs_nothing
from ._driver import coarse_start_pays, drive, start_coarsely
from ._loop import MAX_ITER, Options
from ._start import Run, WarmStart, layout_of, resumed
from ._stopping import Distance

# float32 serves tolerances down to the first, and down to the second times the size of p.
_FLOAT32_TOL, _FLOAT32_TOL_PER_SIZE = 1e-4, 4e-6
_REMEDY = "Solve fewer or smaller images at a time, give `denoise` a smaller tile"


class _WhenAskedFor:
    """A field that may be given as a function, which is then called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, result: "Result", value: Array) -> None:
        vars(result)[self.name] = value

    def __get__(self, result: "Result | None", owner: type) -> Array:
        if result is None:
            raise AttributeError(self.name)  # which tells `dataclass` that there is no default
        if callable(value := vars(result)[self.name]):
            vars(result)[self.name] = value()
        return vars(result)[self.name]


@dataclass(frozen=True, eq=False)
class Result:
    """What `solve` found. Pass it as `init` to start another solve from here.

    Attributes
    ----------
    u : array or tensor
        The minimiser, in the shape of the data.
    converged : bool
        Whether every image met the tolerance.
    iterations : int
        How many iterations the slowest image took.
    lower : array or tensor
        A lower bound on each image's minimum, whether or not the solve converged. It is ``-inf``
        where none is available: for pixels without data, for operators, and for your own terms.
    upper : array or tensor
        An upper bound, likewise. It is infinite if the filters cannot represent what is left of
        the residual. The bounds can cost as much as the solve, so they are worked out when you
        first read one.
    """

    u: Array = field(repr=False)
    converged: bool
    iterations: int
    lower: Array = _WhenAskedFor()
    upper: Array = _WhenAskedFor()
    _memory: WarmStart = field(repr=False)  # type: ignore[misc]  # those two are no defaults

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lower": self.lower, "upper": self.upper}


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
    box: Box = None,
) -> Result:
    """Minimise ``G(u) + TGV(u)``, for the numbers as given.

    Parameters
    ----------
    data : array or tensor of shape (..., M, N), or a data term
        An image or a batch of them, which means ``G(u) = ½ |u − data|²``, or one of the terms in
        `tgvlib.fidelity`, or your own `DataTerm`. The result is of the data's kind, on its device.
    alpha1, alpha0 : float, one per image, or a map
        The weights of the first-order and the second-order term, each zero or more. A weight with
        as many axes as the data is a map, with an entry for each pixel. With one more axis, as in
        (..., n, M, N), it has a map for each filter: of L for `alpha1`, and of K for `alpha0`.
        Axes of length 1 are repeated.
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
        Where to compute, such as "cuda", or "auto" for CUDA if it is present. By default it is
        the data's own, unless `use_device` has chosen one. The result comes back to the data's.
    spacing : two or three lengths, optional
        The sides of a pixel, in the order of the axes. Each difference is divided by its side, and
        both terms stay plain sums. Three lengths make the last three axes a volume.
    box : (low, high), optional
        Minimise over the images with ``low ≤ u ≤ high``, with any real data term. Either end may
        be None, so ``(0, None)`` forbids negative values.

    Returns
    -------
    Result
        The minimiser `u`, whether it `converged` and in how many `iterations`, and a `lower` and an
        `upper` bound on the minimum.

    Notes
    -----
    Complex data gives a complex `u`. Lengths are then taken over the real and the imaginary parts
    together, and the data's range is its greatest distance from its mean.

    `u` is float32 for float32 data, and float64 otherwise. The iteration itself runs in float32
    wherever that can meet the tolerance, and in the precision of `u` for ``tol=0``.

    Given tensors, `u` takes part in autograd. Gradients reach the data, both weights or their maps,
    the filters of a `Scheme` built from tensors, the weights of a `SquaredError`, the `psf` of
    `Blurred` and the `maps` of `MultiCoil`.

    For images, for a squared error with or without an operator, and for `KnownPixels`, the backward
    pass runs Algorithm 2 from the solution, in constant memory, until the gradients' estimated
    relative error is ``3 √tol``. It gives up, with a warning, after `max_iter` or ``300 / √tol``
    iterations. Expect that for the gradient of handcrafted filters, at which the loss has kinks.

    With ``tol=0`` and any data term, autograd instead unrolls the `max_iter` iterations on the
    PyTorch back end, and its memory grows with their number. Plain images keep Algorithm 2, so
    pass ``SquaredError(images)`` to unroll denoising. `tgvlib.nn.TGV` unrolls faster.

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
        box=box,
    )
    refuse_colour(data, spacing)
    return minimise(data, alpha1, alpha0, scheme, options, init=init, settle_bounds=True)


@uncompiled
def minimise(
    data: Array,
    alpha1: Weight,
    alpha0: Weight,
    scheme: Scheme | PathLike,
    options: Options,
    *,
    init: Result | None = None,
    span: float | None = None,
    settle_bounds: bool = False,
) -> Result:
    """Do the work of `solve`. `span` replaces the range of data that is only a part of an image.

    With `settle_bounds`, an image's bounds are not put off if they would run the user's code.
    """
    term, _ = term_and_spacing(data, options.spacing)
    device = choose_device(options.device, term.f)
    if options.backend == "numba" and options.device is None:
        device = term.f.device
    if not has_float64(term.f.device):
        term = term.to(CPU, term.f.dtype)
    inputs = Inputs.of(term, alpha1, alpha0, scheme, options.boundary, options.spacing, options.box)
    choose_backend(options.backend, inputs.term, device)
    way = _way_back(inputs, may_unroll=isinstance(data, DataTerm) and not options.tol)
    check_memory(inputs, device, options.max_iter if way == "unrolled" else 0)

    if way == "unrolled":
        solved, exact = _iterate(inputs, device, replace(options, backend="torch"), init, span)
    else:
        with torch.no_grad():
            solved, exact = _iterate(inputs.detach(), device, options, init, span)
    u = implicitly(solved, inputs) if way == "Algorithm 2" else solved.u

    run, units = solved.run.detach(), Units(*map(Tensor.detach, solved.units))
    exact = replace(exact, K=exact.K.clone(), L=exact.L.clone())  # a caller may train them
    shape, given = term.shape[: -term.dims], term.given
    both = functools.cache(lambda: _bounds(exact, run, units))
    if settle_bounds and term.runs_users_code and term.dims == 2:
        both()
    return Result(
        u=like(u.view(term.shape), given),
        converged=bool((run.error <= options.tol).all()),
        iterations=int(run.iterations.max()),
        lower=lambda: like(both()[0].view(shape), given),
        upper=lambda: like(both()[1].view(shape), given),
        _memory=WarmStart(run, units, layout_of(inputs)),
    )


def _way_back(inputs: Inputs, may_unroll: bool) -> str | None:
    """Return how gradients will be found, if any is wanted."""
    term, usual = inputs.term, any(x.requires_grad for x in (inputs.f, *inputs.parameters))
    if not (torch.is_grad_enabled() and (usual or term.requires_grad)):
        return None
    if may_unroll:
        return "unrolled"
    if term.has_slope:
        return "Algorithm 2"
    message = (
        f"No gradient passes through {term.name} at a tolerance. Pass tol=0 and a count as "
        "max_iter, and autograd unrolls the iterations. If you need none, use torch.no_grad()."
    )
    if usual:
        raise ValueError(message)
    advise(message)  # only a parameter of the user's own term asks for one
    return None


def _iterate(
    inputs: Inputs, device: torch.device, options: Options, init: Result | None, span: float | None
) -> tuple[Solved, Problem]:
    """Set the problem up in float64 beside the data, and only then move it to the device."""
    units = inputs.units(span)
    with computing_on(device, _REMEDY), options.bar() as bar:
        exact = inputs.problem(units)
        dtype = _working_precision(exact, options.tol) if options.tol else inputs.f.real.dtype
        if options.tol and dtype == torch.float64 and not has_float64(device):
            device = CPU
        problem = exact.to(device, dtype)
        options = replace(options, backend=choose_backend(options.backend, inputs.term, device))
        trivial = costs_nothing(exact).cpu() & (options.tol > 0)

        run = Run.cold(problem)
        if isinstance(init, Result):
            fresh = WarmStart(run, units, layout_of(inputs))
            run = resumed(init._memory, init.converged, fresh, trivial)
        elif init is not None:
            raise TypeError(
                f"init is a {type(init).__name__}. Pass the Result of an earlier solve."
            )
        elif not trivial.any() and coarse_start_pays(problem, options):
            options = replace(options, method="multiscale")
            run = start_coarsely(problem, options, bar)
        run.error = run.error.masked_fill(trivial, 0)
        run = drive(problem, run, Distance(), options, bar)
    warn_if_unconverged("solve", run.error, options.tol, options.max_iter)
    u = in_the_callers_units(run.state.u, problem.G, problem.canvas, inputs.f, units)
    u = u.clamp(*inputs.box) if inputs.box else u
    return Solved(u, problem, run, units, options), exact


def _working_precision(problem: Problem, tol: float) -> torch.dtype:
    """Return float32 if its rounding stays far below the tolerance. Strong weights amplify it."""
    size_of_p = problem.effective_weights(largest)[1].max()
    size = float(size_of_p.maximum(problem.G.f.abs().max()))  # counts are not centred
    enough = tol >= max(_FLOAT32_TOL, _FLOAT32_TOL_PER_SIZE * size)
    return torch.float32 if enough else problem.K.dtype


def _bounds(exact: Problem, run: Run, units: Units) -> list[Tensor]:
    """Return the lower and the upper bound of each image, in the caller's units."""
    where = exact_device(run.tau.device)
    with computing_on(where, _REMEDY), torch.no_grad():
        problem = exact.to(where, torch.float64)
        zero, scale = costs_nothing(problem), (units.range * units.force).flatten().to(where)
        return [bound.masked_fill(zero, 0) * scale for bound in bounds(problem, run.state)]
