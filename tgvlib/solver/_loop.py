"""The loop around the iteration."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .. import primal_dual, spectral
from .._common.weights import varies
from ..problem import Loss, Problem, State, Steps
from . import _balance
from ._backends import start
from ._compiled import ITERATIONS_PER_CALL
from ._options import Options
from ._progress import Progress
from ._run import Run
from ._stopping import Distance, Estimator, Gauge

_SHORTEST_STRIDE = 10  # iterations between two looks, which each cost a few iterations
_BAR_STRIDE = 64  # iterations between two updates of the progress bar


def run_to_the_end(batch: "Batch", progress: Progress) -> Iterator[tuple[Tensor, Run]]:
    """Yield the numbers of the images as they finish, with their runs."""
    while batch.unfinished.any():
        batch.iterate(progress)
        batch.adopt(batch.estimate_error(), batch.better_steps())
        yield from batch.retire_finished()


class Batch:
    """The images that are still iterating by one method."""

    steps: Steps | None  # worked out when they are first needed

    def __init__(
        self,
        images: Tensor,
        problem: Problem,
        run: Run,
        loss: Loss | None,
        gauge: Gauge,
        options: Options,
    ) -> None:
        """Take some of a problem's images, and give them the canvas and state of the method."""
        self.images, self.options, self.count = images, options, 0
        self.unfinished = torch.ones_like(images, dtype=torch.bool)
        self.fft = options.method in ("fft", "multiscale")
        problem, run = problem.take(images), run.take(images)
        if self.fft:
            run.tau = torch.where(run.tau.isnan(), spectral.first_fft_tau(problem), run.tau)
        else:
            problem = problem.on(problem.canvas.tight())
            u, v_L, v_K, p, _ = run.state.map(problem.canvas.refit)
            run.state = State(u, v_L, v_K, p * problem.valid, problem.zeros().slack)
            run.adjoint, run.tau = run.adjoint.map(problem.canvas.refit), run.tau * torch.nan
        self.problem, self.run = problem, run
        self.loss = loss and loss.take(images).map(problem.canvas.refit)
        self._start()
        age = run.age + run.iterations
        self.estimator = Estimator(gauge, self.iteration, age, options.tol, self.fft)

    def iterate(self, progress: Progress) -> None:
        """Run until the next look at the error, and note how far the fields moved."""
        run, options = self.run, self.options
        # Looks come after a quarter of the run so far, and after an even number of iterations,
        # because over-relaxation overshoots on every other one.
        stride = max(_SHORTEST_STRIDE, self.count // 8 * 2)
        if self.iteration.is_compiled:
            stride += -stride % ITERATIONS_PER_CALL
        left = options.max_iter - int(run.iterations[self.unfinished].max())
        self.stride = min(stride, left) if options.tol or self.fft else left
        self.steps = steps = self.steps or self._choose_steps()
        before = self._watched().map(torch.clone) if self.fft else None
        for first in range(0, self.stride, _BAR_STRIDE):
            count = min(_BAR_STRIDE, self.stride - first)
            self.iteration.run(steps, count)
            run.iterations = run.iterations + count
            progress.show(self.images, run)
        self.count += self.stride
        run.state, run.adjoint = self.iteration.state, self.iteration.adjoint
        with torch.no_grad():
            self.movement = before and _balance.movement(self.problem, self._watched(), before)

    @torch.no_grad()
    def estimate_error(self) -> Tensor:
        """Judge by how far the readings still move and, for u, by how far the other fields do."""
        error = self.estimator.look(self.iteration, self.count)
        if self.movement and isinstance(self.estimator.gauge, Distance):
            force = _balance.imbalance(self.problem, self.run.tau, self.movement, self.stride)
            error = self.estimator.allow_for_drift(error, force, self.problem, self.count)
            if varies(self.problem.alpha1) or varies(self.problem.alpha0):
                residual = _balance.unmet(self.problem, self.run.tau, self.movement, self.stride)
                error = self.estimator.allow_for_uneven_maps(error, residual, self.problem)
        return error

    @torch.no_grad()
    def better_steps(self) -> Tensor:
        """Let the FFT solver's steps follow the movement. The plain steps never change."""
        if not self.movement:
            return self.run.tau
        hold_u = self.options.method == "multiscale"
        return _balance.rebalance(self.problem, self.run.tau, self.movement, hold_u)

    def adopt(self, error: Tensor, tau: Tensor) -> None:
        """Fetch the errors, and whether the steps changed, in the look's only wait for a GPU."""
        changed = (tau != self.run.tau).any().to(error)
        fetched = torch.cat([error, changed[None]]).cpu()
        if fetched.isnan().any():
            raise FloatingPointError(
                "The iteration overflowed. Scale the filters and weights towards 1."
            )
        self.run.error, self.run.tau = fetched[:-1], tau
        if self.fft and fetched[-1]:
            self.steps = None

    def retire_finished(self) -> Iterator[tuple[Tensor, Run]]:
        """Yield the images that have converged or reached the limit, and keep the others."""
        done = (self.run.error <= self.options.tol) | (self.run.iterations >= self.options.max_iter)
        finished = (done & self.unfinished).nonzero()[:, 0]
        if not len(finished):
            return
        yield self.images[finished], self.run.take(finished)
        self.unfinished &= ~done
        # A compiled iteration carries its finished images along, which beats compiling again.
        if self.unfinished.any() and not self.iteration.is_compiled:
            rest = self.unfinished.nonzero()[:, 0]
            self.images, self.unfinished = self.images[rest], self.unfinished[rest]
            self.problem, self.run = self.problem.take(rest), self.run.take(rest)
            self.loss = self.loss and self.loss.take(rest)
            self.estimator.keep(rest)
            self._start()

    def _start(self) -> None:
        run, planned = self.run, 0 if self.options.tol else self.options.max_iter
        backend = self.options.backend
        self.iteration = start(backend, self.problem, run.state, self.loss, run.adjoint, planned)
        self.steps = None

    def _choose_steps(self) -> Steps:
        if self.fft:
            return spectral.steps_for(self.problem, self.run.tau)
        if self.options.method == "diagonal":
            return primal_dual.diagonal_steps(self.problem)
        return spectral.symbol_steps(self.problem)

    def _watched(self) -> State:
        return self.iteration.adjoint if self.loss else self.iteration.state
