"""Estimates of the error that is left, from how far the iterates still move.

The duality gap certifies a distance, but one 10 to 40 times the true distance, and the change over
one iteration says nothing about slow modes. The change over the last *half* of the run does: if the
error falls like 1/k, the two are equal. `benchmarks/calibration.py` measures the estimate's margin.

A gauge takes a reading of an iteration, and turns two readings into an error for each image.
"""

from typing import Protocol

import torch
from torch import Tensor

from ._backends import Iteration
from ._bounds import cost, lagrangian
from ._problem import D, E

Reading = list[Tensor]


class Gauge(Protocol):
    """What a run is judged by."""

    def read(self, iteration: Iteration) -> Reading:
        """Return copies of the numbers that should settle."""

    def error(self, now: Reading, before: Reading) -> Tensor:
        """Return the error of `now`, given the reading from half the run ago."""


class Distance:
    """The RMS distance of u from the minimiser."""

    def read(self, iteration: Iteration) -> Reading:
        """Return u."""
        return [iteration.problem.canvas.crop(iteration.state.u).clone()]

    def error(self, now: Reading, before: Reading) -> Tensor:
        """Return how far u has moved."""
        return (now[0] - before[0]).square_().mean((1, 2)).sqrt()


class Value:
    """The relative error of TGV's value, at a fixed u."""

    def read(self, iteration: Iteration) -> Reading:
        """Return the saddle function's value, and a step from it towards each side's own value.

        The errors of v and p cancel in it to first order, so it is far closer than either side.
        """
        problem, state = iteration.problem, iteration.state
        dual = (E(D(state.u)) * state.p * problem.valid).sum((1, 2, 3))
        value = lagrangian(problem, state)[:, None]
        return [value + (torch.stack([cost(problem, state), dual], 1) - value) / 8]

    def error(self, now: Reading, before: Reading) -> Tensor:
        """Return the spread of these over both readings."""
        low, high = torch.cat([now[0], before[0]], 1).aminmax(dim=1)
        return ((high - low) / high.abs()).nan_to_num(torch.inf)


class Gradient:
    """The relative error of those gradients that are wanted, of f, α1, α0, K and L."""

    def __init__(self, wanted: tuple[bool, ...]) -> None:
        self.wanted = wanted

    def read(self, iteration: Iteration) -> Reading:
        """Return each gradient as a vector; for a weight, that of its logarithm, up to sign."""
        problem = iteration.problem
        gradients = [problem.canvas.crop(iteration.adjoint.u).clone()]
        if any(self.wanted[1:]):
            dK, dL = iteration.filter_gradients()
            products = (dL * problem.L).flatten(1), (dK * problem.K).flatten(1)
            gradients += [*(product.sum(1, keepdim=True) for product in products), dK, dL]
        return [gradient.flatten(1) for gradient in gradients]

    def error(self, now: Reading, before: Reading) -> Tensor:
        """Return the largest relative change of any that is wanted."""
        changes = torch.stack([(a - b).norm(dim=1) for a, b in zip(now, before, strict=True)])
        sizes = torch.stack([a.norm(dim=1) for a in now])
        # A gradient can be truly zero, as that of K is where α0 does not bind, and that of a weight
        # at its best value. It is then measured against the filters', and against the loss's own.
        share = sizes.new_tensor([0, 0.3, 0.3, 0.1, 0.1])[: len(now), None]
        errors = changes / (sizes + share * sizes[3:].sum(0) + 1e-4)
        return errors[[n for n, needed in enumerate(self.wanted) if needed]].amax(0)


def estimate(gauge: Gauge, history: list[tuple[int, Reading]], age: Tensor) -> Tensor:
    """Return the error of the last reading, and forget those that are no longer needed.

    After a warm start that has `age` iterations behind it, the change over the short history is
    extrapolated to half of the whole run.
    """
    count, now = history[-1]
    while len(history) > 2 and 2 * history[1][0] <= count:
        del history[0]
    window = count - history[0][0]
    # Every reading in the window counts, as an oscillation can return to where it was.
    change = torch.stack([gauge.error(now, before) for _, before in history[:-1]]).amax(0)
    return change * ((age + count) / (2 * window)).clamp(min=1)


class ConvergenceWarning(UserWarning):
    """An iteration stopped at its limit before it met its tolerance."""

    @classmethod
    def about(
        cls,
        what: str,
        error: Tensor,
        tol: float,
        max_iter: int,
        remedy: str = "Raise max_iter or tol",
    ) -> "ConvergenceWarning":
        """Describe a run whose images ended with these estimated errors."""
        worst, missed = float(error.max()), int((error > tol).sum())
        return cls(
            f"The {what} did not converge in max_iter={max_iter} iterations"
            + (f" on {missed} of {len(error)} images" if len(error) > 1 else "")
            + (f": its error is about {worst:.1e}, not {tol:.1e}" if worst < torch.inf else "")
            + f". {remedy}."
        )
