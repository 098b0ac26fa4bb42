"""Algorithms 1 and 2 as a method for the loop, and which steps each image of a batch gets."""

from dataclasses import replace

import torch
from torch import Tensor

from .. import primal_dual, spectral
from .._common.arrays import varies
from .._common.progress import Bar
from ..problem import Loss, Problem, State, Steps
from . import _balance
from ._backends import ITERATIONS_PER_CALL, images_at_a_time, start
from ._loop import Method, Options, converge
from ._start import Run, can_coarsen, coarsen, join, refine
from ._stopping import Criterion, Distance, Estimator, allow_for_uneven_maps, is_easy, is_weak

# The plain iteration is cheaper than the FFT solver's, but needs more of them. Timed on
# photographs, it wins only for weights this weak and filters with this few taps.
_PLAIN_WEIGHT, _PLAIN_TAPS = 0.08, 60
# After this many iterations the FFT solver takes over. For a volume its step has no kernel, and
# costs about twelve plain iterations.
_PLAIN_BUDGET = {2: 600, 3: 4000}
_TIGHTER = 5  # so for a volume the plain iteration still wins at a tolerance this much tighter
_FAR = 8  # where p can grow this large, a start from a coarser grid pays


def drive(
    problem: Problem,
    run: Run,
    criterion: Criterion,
    options: Options,
    bar: Bar,
    loss: Loss | None = None,
) -> Run:
    """Iterate each image until its estimated error is within the tolerance, or until `max_iter`.

    The problem is on the FFT's canvas. Given a loss, the adjoint state is iterated too.
    """
    chunk = images_at_a_time(problem, options.backend != "numba", loss is not None)
    for chosen, phase in _phases(problem, run, options):
        waiting = chosen & (run.error > phase.tol) & (run.iterations < phase.max_iter)
        if not waiting.any():
            continue
        resting = (~waiting).nonzero()[:, 0]
        parts = [(resting, run.take(resting))] if len(resting) else []
        iterations, errors = run.iterations.clone(), run.error.double().clone()
        for images in waiting.nonzero()[:, 0].split(chunk):
            method = PrimalDual(images, problem, run, loss, criterion, phase)
            found = converge(method, phase, bar, len(images), iterations[images])
            iterations[images], errors[images] = found
            parts += method.finished
            del method  # and its working space, before the next is made
        run = replace(join(parts, problem), iterations=iterations, error=errors)
    return run


def _phases(problem: Problem, run: Run, options: Options) -> list[tuple[Tensor, Options]]:
    """Return the methods to use in turn, each with the images that it is for."""
    everyone = torch.ones_like(run.iterations, dtype=torch.bool)
    if options.method != "auto":
        return [(everyone, options)]
    if options.tol == 0:
        return [(everyone, replace(options, method="symbol"))]
    budget = min(options.max_iter, _PLAIN_BUDGET[problem.canvas.dims])
    plain = replace(options, method="symbol", max_iter=budget)
    fft = replace(options, method="fft")
    return [(_plain_pays(problem, run, options.tol), plain), (everyone, fft)]


def _plain_pays(problem: Problem, run: Run, tol: float) -> Tensor:
    if problem.operator:
        return torch.zeros_like(run.iterations, dtype=torch.bool)
    if problem.canvas.dims == 3:
        return (is_easy(problem, _TIGHTER * tol) & run.tau[:, 0].isnan()).cpu()
    cheap = problem.K.count_nonzero() + problem.L.count_nonzero() <= _PLAIN_TAPS
    return (is_easy(problem, tol, _PLAIN_WEIGHT) & run.tau[:, 0].isnan() & cheap).cpu()


def coarse_start_pays(problem: Problem, options: Options) -> bool:
    """Return whether a cold start should come from a coarser grid."""
    if options.method == "multiscale":
        return True
    if not (options.method == "auto" and options.tol and can_coarsen(problem)):
        return False
    return bool(problem.effective_weights()[1].min() >= _FAR)


def start_coarsely(problem: Problem, options: Options, bar: Bar) -> Run:
    """Return a run that starts from the solution on a coarser grid, if there is one."""
    run = Run.cold(problem)
    if can_coarsen(problem):
        coarse = coarsen(problem)
        solved = drive(coarse, start_coarsely(coarse, options, bar), Distance(), options, bar)
        run.state = refine(solved.state, problem)
    return run


class PrimalDual(Method):
    """Some images of a problem, which iterate with one kind of step on one back end."""

    steps: Steps | None  # worked out when they are first needed

    def __init__(
        self,
        images: Tensor,
        problem: Problem,
        run: Run,
        loss: Loss | None,
        criterion: Criterion,
        options: Options,
    ) -> None:
        self.images, self.criterion, self.options = images, criterion, options
        self.finished: list[tuple[Tensor, Run]] = []
        self.adaptive = options.method in ("fft", "multiscale")  # the plain steps never change
        problem, run = problem.take(images), run.take(images)
        if self.adaptive:
            run.tau = torch.where(run.tau.isnan(), spectral.first_fft_tau(problem), run.tau)
        else:  # without the FFT there is no slack, and a smaller canvas will do
            problem = problem.on(problem.canvas.tight())
            u, v_L, v_K, p, _ = run.state.map(problem.canvas.refit)
            run.state = State(u, v_L, v_K, p * problem.valid, problem.zeros().slack)
            run.adjoint, run.tau = run.adjoint.map(problem.canvas.refit), run.tau * torch.nan
        self.problem, self.current = problem, run
        self.loss = loss.map(lambda x: problem.canvas.refit(x[images])) if loss else None
        self._start()

        self.checked = 0  # the count at the last check
        self.before: State | None = None  # the state at that check
        self.moved: _balance.Movement | None = None
        age = (run.age + run.iterations).to(problem.K.device)
        self.estimator = Estimator(
            criterion.read(self.iteration),
            criterion.compare,
            adaptive=self.adaptive,
            age=age,
            easy=is_easy(problem, options.tol) & (age == 0) & isinstance(criterion, Distance),
            weak=is_weak(problem),
        )

    @property
    def multiple(self) -> int:
        return ITERATIONS_PER_CALL if self.iteration.is_compiled else super().multiple

    def run(self, count: int) -> None:
        if self.steps is None:
            self.steps = self._choose_steps()
        if self.adaptive and self.before is None:
            self.before = self._watched().map(torch.clone)
        self.iteration.run(self.steps, count)
        self.current.state, self.current.adjoint = self.iteration.state, self.iteration.adjoint
        if self.iteration.coupling:
            self.current.q = self.iteration.coupling.q

    def error(self, count: int) -> Tensor:
        """Judge by how far the readings still move and, for u, by how far the other fields do."""
        problem, tau = self.problem, self.current.tau
        stride, self.checked = count - self.checked, count
        if self.before is not None:
            self.moved = _balance.movement(problem, self._watched(), self.before)
            self.before = None
        reading = self.criterion.read(self.iteration)
        if self.moved is None or not isinstance(self.criterion, Distance):
            return self.estimator.error(reading, count)
        force = _balance.imbalance(problem, tau, self.moved, stride)
        error = self.estimator.error(reading, count, force)
        if varies(problem.alpha1) or varies(problem.alpha0):
            residual = _balance.unmet(problem, tau, self.moved, stride)
            error = allow_for_uneven_maps(error, residual, problem)
        return error

    def rebalance(self) -> Tensor | bool:
        if self.moved is None:
            return False
        old, hold_u = self.current.tau, self.options.method == "multiscale"
        self.current.tau = _balance.rebalance(self.problem, old, self.moved, hold_u)
        return (self.current.tau != old).any()

    def restart(self) -> None:
        self.steps = None

    def retire(self, finished: Tensor, unfinished: Tensor) -> Tensor:
        done, rest = finished.nonzero()[:, 0], unfinished.nonzero()[:, 0]
        self.finished.append((self.images[done], self.current.take(done)))
        # A compiled iteration carries its finished images along, which beats compiling again.
        if self.iteration.is_compiled or not len(rest):
            return torch.ones_like(finished)
        self.images, self.problem = self.images[rest], self.problem.take(rest)
        self.current = self.current.take(rest)
        self.loss = self.loss.map(lambda x: x[rest]) if self.loss else None
        self.estimator.keep(rest)
        self._start()
        return unfinished

    def _start(self) -> None:
        options, state, adjoint = self.options, self.current.state, self.current.adjoint
        planned = 0 if options.tol else options.max_iter
        self.iteration = start(
            options.backend, self.problem, state, self.loss, adjoint, planned, self.current.q
        )
        self.steps = None

    def _choose_steps(self) -> Steps:
        if self.adaptive:
            return spectral.steps_for(self.problem, self.current.tau)
        if self.options.method == "diagonal":
            return primal_dual.diagonal_steps(self.problem)
        return spectral.symbol_steps(self.problem)

    def _watched(self) -> State:
        return self.iteration.adjoint if self.loss else self.iteration.state
