"""Where each image of a batch stands, so that images can leave the batch and rejoin it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.arrays import wide
from ..problem import Problem, State


@dataclass
class Run:
    """Where each image of a batch stands. The fields lie on the FFT's canvas.

    The last three stay on the CPU, so that deciding what to do next never waits for a GPU.
    """

    state: State
    adjoint: State
    tau: Tensor  # (B, 4): the FFT solver's steps, or NaN if it has not run
    age: Tensor  # iterations behind the warm start
    iterations: Tensor
    error: Tensor  # the latest estimate

    @classmethod
    def cold(cls, problem: Problem) -> "Run":
        """Return a run that has yet to start."""
        zero = torch.zeros(len(problem.alpha1), dtype=problem.K.dtype, device="cpu")
        tau = wide(problem.gains).new_full((len(zero), 4), torch.nan)
        return cls(problem.start(), problem.zeros(), tau, zero, zero.long(), zero + torch.inf)

    def take(self, images: Tensor) -> "Run":
        """Return the run of some of the images."""
        state, adjoint = (s.map(lambda x: _take(x, images)) for s in (self.state, self.adjoint))
        return Run(state, adjoint, *(x[images] for x in self.numbers()))

    def detach(self) -> "Run":
        """Return the same run outside autograd."""
        state, adjoint = (s.map(Tensor.detach) for s in (self.state, self.adjoint))
        return Run(state, adjoint, *(x.detach() for x in self.numbers()))

    def numbers(self) -> tuple[Tensor, ...]:
        """Return all but the two states."""
        return self.tau, self.age, self.iterations, self.error


def _take(field: Tensor, images: Tensor) -> Tensor:
    if len(images) == len(field) or not any(field.stride()):
        return field[: len(images)]  # all of them, or shared zeros: nothing to copy
    return field[images]


def join(parts: list[tuple[Tensor, Run]], problem: Problem) -> Run:
    """Put the runs of separate images back into one batch, on the problem's canvas."""
    order = torch.cat([images for images, _ in parts]).argsort()

    def joined(pieces: tuple[Tensor, ...]) -> Tensor:
        if len(pieces) == 1:
            return pieces[0]
        if not any(any(piece.stride()) for piece in pieces):
            return pieces[0][:1].expand(len(order), *pieces[0].shape[1:])
        return torch.cat(pieces)[order]

    def joined_states(states: tuple[State, ...]) -> State:
        return State(*map(joined, zip(*(s.map(problem.canvas.refit) for s in states), strict=True)))

    states, adjoints, *others = zip(
        *((run.state, run.adjoint, *run.numbers()) for _, run in parts), strict=True
    )
    return Run(joined_states(states), joined_states(adjoints), *map(joined, others))
