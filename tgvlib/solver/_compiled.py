"""The PyTorch steps, fused by `torch.compile`."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from .. import piggyback, primal_dual
from ..problem import Loss, Problem, State, Steps

ITERATIONS_PER_CALL = 4
_MOST_VARIANTS = 256  # each size, filter shape and data term is one, and PyTorch stops at 8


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
        names = "alpha1", "alpha0", "K", "L"
        numbers: dict[str, Any] = {name: _packed(getattr(problem, name)) for name in names}
        self.problem, self.loss = replace(problem, G=G, **numbers), loss and loss.map(_packed)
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
                    states = new.map(_packed), other and other.map(_packed)
        except Exception as error:  # each link of the tool chain fails in a way of its own
            if "out of memory" in str(error):
                raise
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
