"""The ways to iterate, behind one interface, and the choice between them."""

import math
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from .. import piggyback
from ..fidelity import SolverTerm
from ..problem import Coupling, Loss, Problem, State, Steps
from ._compiled import ITERATIONS_PER_CALL, Compiled, iterate

BACKENDS = ("auto", "torch", "numba", "compiled")
# Estimates, since no GPU was at hand: an eager iteration takes 3 ns per pixel there, but at least
# the time of its launches, and compiling takes a minute.
_COMPILING, _LAUNCH_BOUND = 2e10, 130_000  # in pixels times iterations, and in pixels


class Iteration(Protocol):
    """Algorithm 1 on a batch or, given a loss, Algorithm 2."""

    problem: Problem
    state: State
    adjoint: State
    loss: Loss | None

    @property
    def is_compiled(self) -> bool:
        """Whether another size of batch would have to be compiled anew."""

    def run(self, steps: Steps, count: int) -> None:
        """Take `count` iterations."""

    def filter_gradients(self) -> tuple[Tensor, Tensor]:
        """Return the gradients of each image's loss with respect to K and to L."""


class TorchIteration:
    """The iteration in PyTorch, on any device. It is compiled after `eager_budget` iterations."""

    def __init__(
        self, problem: Problem, state: State, loss: Loss | None, adjoint: State, eager_budget: float
    ) -> None:
        self.problem, self.state, self.loss, self.adjoint = problem, state, loss, adjoint
        self._coupling = problem.operator and Coupling(problem, state, loss, adjoint)
        if self._coupling:  # it overwrites these two
            G = problem.G
            self.problem = replace(problem, G=G.with_data(G.f.contiguous().clone(), G.weight))
            self.loss = loss and Loss(loss.slope, loss.offset.contiguous().clone())
        self._eager_budget = eager_budget
        self._compiled: Compiled | None = None
        self._compile_if_due()

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None and not self._compiled.failed

    def run(self, steps: Steps, count: int) -> None:
        """Take `count` iterations."""
        if self._coupling:  # the caller's operator runs between the iterations
            data = self.problem.G.f, self.loss and self.loss.offset
            for _ in range(count):
                self._coupling.ascend(self.state.u, self.adjoint.u, steps.rho, *data)
                self._take(steps, 1, self.is_compiled)
        else:
            self._take(steps, count - count % ITERATIONS_PER_CALL, self.is_compiled)
            self._take(steps, count % ITERATIONS_PER_CALL, compiled=False)
        self._eager_budget -= count
        self._compile_if_due()

    def _take(self, steps: Steps, count: int, compiled: bool) -> None:
        states = self.state, self.adjoint
        if self._compiled and compiled and count:
            self.state, self.adjoint = self._compiled.run(steps, *states, count)
        else:
            self.state, self.adjoint = iterate(self.problem, self.loss, steps, *states, count)

    def _compile_if_due(self) -> None:
        if self._eager_budget <= 0 and not self._compiled:
            self._compiled = Compiled(self.problem, self.loss)

    def filter_gradients(self) -> tuple[Tensor, Tensor]:
        """Return the gradients of each image's loss with respect to K and to L."""
        return piggyback.filter_gradients(self.problem, self.state, self.adjoint, per_image=True)


def choose_backend(backend: str, term: SolverTerm, device: torch.device) -> str:
    """Check the choice. "auto" stays open only on CUDA, where the job's length decides."""
    if backend not in BACKENDS:
        raise ValueError(f"Unknown backend {backend!r}. Choose one of {', '.join(BACKENDS)}.")
    if backend == "numba" and device.type != "cpu":
        raise ValueError(
            f"The numba backend runs on the CPU, and the data is on {device}. "
            'Move it with .cpu(), pass device="cpu", or use backend="auto".'
        )
    if backend == "numba" and not term.kernel:
        raise ValueError(f'The numba backend has no kernel for {term.name}. Use backend="auto".')
    if backend != "auto" or device.type == "cuda":
        return backend
    return "numba" if device.type == "cpu" and term.kernel else "torch"


def start(
    backend: str,
    problem: Problem,
    state: State,
    loss: Loss | None = None,
    adjoint: State | None = None,
    planned: int = 0,
) -> Iteration:
    """Set up an iteration from these states, which it leaves unchanged.

    `planned` is how many iterations the job is known to take on problems of this shape. If nobody
    knows, "auto" compiles once the job has lasted as long as compiling will.
    """
    adjoint = adjoint or problem.zeros()
    if backend == "numba" and loss and problem.G.f.is_complex():
        backend = "torch"  # the kernels hold a second part, or an adjoint state, but not both
    if backend == "numba":
        # Importing Numba takes a moment, which programs on a GPU are spared.
        from ..kernels import FusedIteration

        return FusedIteration(problem, state, loss, adjoint)
    worthwhile = _COMPILING / max(problem.G.f.numel(), _LAUNCH_BOUND) / (2 if loss else 1)
    auto = 0 if planned >= worthwhile else worthwhile
    budget = {"auto": auto, "torch": math.inf, "compiled": 0}[backend]
    return TorchIteration(problem, state, loss, adjoint, budget)
