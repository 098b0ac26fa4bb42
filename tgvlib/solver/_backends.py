"""The ways to iterate, behind one interface: the choice between them, and their needs of memory."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from .. import piggyback, primal_dual
from .._common.arrays import Array, as_reals
from .._common.devices import memory, require_memory
from ..fidelity import Term
from ..problem import Coupling, Inputs, Loss, Problem, State, Steps

BACKENDS = ("auto", "torch", "numba", "compiled")
# Estimates, since no GPU was at hand: an eager iteration takes 3 ns per pixel there, but at least
# the time of its launches, and compiling takes a minute.
_COMPILING, _LAUNCH_BOUND = 2e10, 130_000  # in pixels times iterations, and in pixels
ITERATIONS_PER_CALL = 4
_MOST_VARIANTS = 256  # each size, filter shape and data term is one, and PyTorch stops at 8
_CACHED_PIXELS = 2**18  # the fused kernels work through a batch in pieces that fit the cache
# The PyTorch iteration holds a state about this many times over. It may fill half of the device,
# counted from the whole and not from what is free, so that equal calls are cut up equally.
_COPIES, _SHARE = 10, 0.5


class Iteration(Protocol):
    """Algorithm 1 on a batch or, given a loss, Algorithm 2."""

    problem: Problem
    state: State
    adjoint: State
    loss: Loss | None
    coupling: Coupling | None  # if the data term has an operator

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
        self,
        problem: Problem,
        state: State,
        loss: Loss | None,
        adjoint: State,
        coupling: Coupling | None,
        eager_budget: float,
    ) -> None:
        self.problem, self.state, self.loss, self.adjoint = problem, state, loss, adjoint
        self.coupling = coupling
        if self.coupling:  # it overwrites these two
            G = problem.G
            self.problem = replace(problem, G=G.with_data(G.f.contiguous().clone(), G.weight))
            self.loss = Loss(loss.slope, loss.offset.contiguous().clone()) if loss else None
        self._eager_budget = eager_budget
        self._compiled: Compiled | None = None
        self._compile_if_due()

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None and not self._compiled.failed

    def run(self, steps: Steps, count: int) -> None:
        """Take `count` iterations."""
        if self.coupling:  # the caller's operator runs between the iterations
            data = self.problem.G.f, self.loss.offset if self.loss else None
            for _ in range(count):
                self.coupling.ascend(self.state.u, self.adjoint.u, steps.rho, *data)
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


def choose_backend(backend: str, term: Term, device: torch.device) -> str:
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
    q: Sequence[Tensor] = (),
) -> Iteration:
    """Set up an iteration from these states, which it leaves unchanged.

    `planned` is how many iterations the job is known to take on problems of this shape. If nobody
    knows, "auto" compiles once the job has lasted as long as compiling will. `q` is that of
    an earlier `Coupling`.
    """
    adjoint = adjoint or problem.zeros()
    coupling = Coupling(problem, state, loss, adjoint, q) if problem.operator else None
    if backend == "numba" and loss and problem.G.f.is_complex():
        backend = "torch"  # the kernels hold a second part, or an adjoint state, but not both
    if backend == "numba":
        # Importing Numba takes a moment, which programs on a GPU are spared.
        from ..kernels import FusedIteration

        return FusedIteration(problem, state, loss, adjoint, coupling)
    worthwhile = _COMPILING / max(problem.G.f.numel(), _LAUNCH_BOUND) / (2 if loss else 1)
    auto = 0 if planned >= worthwhile else worthwhile
    budget = {"auto": auto, "torch": math.inf, "compiled": 0}[backend]
    return TorchIteration(problem, state, loss, adjoint, coupling, budget)


def iterate(
    problem: Problem, loss: Loss | None, steps: Steps, state: State, adjoint: State, count: int
) -> tuple[State, State]:
    """Take some iterations of Algorithm 1 or, given a loss, of Algorithm 2."""
    for _ in range(count):
        if loss is None:
            state = primal_dual.step(problem, steps, state)
        else:
            state, adjoint = piggyback.step(problem, loss, steps, state, adjoint)
    return state, adjoint


@functools.cache
def _fused() -> Callable[..., tuple[State, State]]:
    return torch.compile(iterate, fullgraph=True, dynamic=False)


class Compiled:
    """`iterate` for one problem. Every number is a contiguous tensor, so no value recompiles it."""

    def __init__(self, problem: Problem, loss: Loss | None) -> None:
        G = problem.G.with_data(problem.G.f.contiguous(), problem.G.weight.contiguous())
        names = ["alpha1", "alpha0", "K", "L"] + ([] if problem.box is None else ["box"])
        numbers: dict[str, Any] = {name: _packed(getattr(problem, name)) for name in names}
        self.problem = replace(problem, G=G, **numbers)
        self.loss = loss.map(_packed) if loss else None
        _ = self.problem.operators, self.problem.shifts  # or tracing would have to make them
        self.failed = False

    def run(self, steps: Steps, state: State, adjoint: State, count: int) -> tuple[State, State]:
        """Take `count` iterations: a multiple of `ITERATIONS_PER_CALL`, or one."""
        rho: Any = steps.tau_u.new_full((), steps.rho)
        tau_u, tau_L, tau_K, tau_slack, sigma = map(_packed, steps[:5])
        packed = Steps(tau_u, tau_L, tau_K, tau_slack, sigma, rho)
        states = state.map(_packed), adjoint.map(_packed) if self.loss else None
        each = min(count, ITERATIONS_PER_CALL)
        try:
            from torch._dynamo import config  # slow to import, and not public in every PyTorch

            with config.patch(cache_size_limit=_MOST_VARIANTS), torch.no_grad():
                for _ in range(count // each):
                    new, other = _fused()(self.problem, self.loss, packed, *states, each)
                    states = new.map(_packed), other.map(_packed) if self.loss else None
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # each link of the tool chain fails in a way of its own
            result = iterate(self.problem, self.loss, steps, state, adjoint, count)
            reason = next(filter(None, str(error).splitlines()), type(error).__name__)
            message = f"torch.compile failed, so tgvlib runs uncompiled and more slowly: {reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            self.failed = True
            return result
        return states[0], states[1] or adjoint


def _packed(x: torch.Tensor) -> torch.Tensor:
    """Return a contiguous tensor whose axes of length 1 have their usual strides too."""
    return x.contiguous().view(-1).view(x.shape)


def _fields(K: Array, L: Array) -> int:
    """Return how many numbers a pixel has in a state, with the data and working space."""
    return 3 + len(L) * (1 + L.shape[1]) + len(K) * (3 + K.shape[1])


def pixels_that_fit(device: torch.device, K: Array, L: Array, itemsize: int = 4) -> int:
    """Return how many pixels the PyTorch iteration may take at a time."""
    return int(_SHARE * memory(device)[1] / (_COPIES * itemsize * _fields(K, L)))


def images_at_a_time(problem: Problem, in_torch: bool, with_adjoint: bool = False) -> int:
    """Return into how large pieces a batch is cut."""
    f, pixels = problem.G.f, _CACHED_PIXELS
    if in_torch:
        pixels = pixels_that_fit(f.device, problem.K, problem.L, f.itemsize * (1 + with_adjoint))
    return max(1, pixels // f[0].numel())


def check_memory(inputs: Inputs, device: torch.device, unrolled: int = 0) -> None:
    """Refuse a problem whose state alone, twice over and in float32, would not fit in memory.

    Autograd keeps more than that for each iteration that it unrolls.
    """
    need = as_reals(inputs.f).numel() * 8 * _fields(inputs.K, inputs.L)
    remedy = "Lower max_iter, or pass a tolerance"
    require_memory(need * unrolled, device, f"Unrolling {unrolled} iterations", remedy)
    remedy = "Crop the image, or take fewer filters. `denoise` works in tiles, at any size"
    require_memory(need, device, "This solve", remedy)
