"""Estimates of the error that is left, from how far the iterates still move.

The duality gap certifies a distance, but one 10 to 40 times the true distance, and the change over
one iteration says nothing about slow modes. The change over the last *half* of the run does: if the
error falls like 1/k, the two are equal. `benchmarks/calibration.py` measures the estimate's margin.

A gauge takes a reading of an iteration, and turns two readings into an error for each image.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._common.arrays import as_reals, products
from .._common.weights import largest, smallest
from ..problem import Problem
from ._backends import Iteration
from ._bounds import cost, lagrangian

Reading = list[Tensor]

# These margins were fitted so that the true error stays within twice the estimate, on the random
# problems of `benchmarks/calibration.py`. `tests/solver/test_calibration.py` checks that it does.
_FEWEST = 20  # iterations, before which their movement says too little
_YOUTH = 160  # iterations, during which a run is apt to pause on a plateau
_PLAIN_WINDOW, _FFT_WINDOW = 0.55, 0.5  # the oldest reading that counts, as a share of the run
_PLAIN_MARGIN, _FFT_MARGIN, _EASY_MARGIN = 0.7, 2, 0.6  # the error over the change in the window
_PLATEAU_MARGIN = 3  # added for a run that moves as far as it did in the half run before
_DRIFT, _EASY_DRIFT = 12, 2.4  # the error in u for each unit of force that is out of balance
_UNEVEN_MARGIN, _UNMET = 2, 4  # for a map of a wide range: on the error, and on the residual
# An easy image has weights, a least pixel weight and a tolerance within these limits.
_WEAK, _FIRM, _LOOSE = 0.2, 0.1, 5e-4
_FLATTEST = 0.1  # the unit is the range of a first guess, and a flat result is held to this


class Gauge(Protocol):
    """What a run is judged by."""

    def read(self, iteration: Iteration) -> Reading:
        """Return copies of the numbers that should settle."""

    def error(self, now: Reading, before: Reading) -> Tensor:
        """Return the error of `now`, given the reading from half the run ago."""


def range_of_a_result(u: Tensor) -> Tensor:
    """Return what `tol` is a share of under an operator, whose data has no range of its own."""
    values = u.flatten(1)
    if u.is_complex():
        return (values - values.mean(1, keepdim=True)).abs().amax(1).clamp(min=_FLATTEST)
    return (values.amax(1) - values.amin(1)).clamp(min=_FLATTEST)


class Distance:
    """The RMS distance of u from the minimiser."""

    def read(self, iteration: Iteration) -> Reading:
        """Return u, and the range by which it is judged."""
        u = iteration.problem.canvas.crop(iteration.state.u).clone()
        return [u, range_of_a_result(u) if iteration.problem.operator else u.real.new_ones(len(u))]

    def error(self, now: Reading, before: Reading) -> Tensor:
        """Return how far u has moved, as a share of that range."""
        squares = as_reals(now[0] - before[0]).square_().flatten(1).sum(1)
        return (squares / now[0][0].numel()).sqrt() / now[1]


class Value:
    """The relative error of TGV's value, at a fixed u."""

    _REACH = 1 / 8  # how much of the gap to each side counts as doubt

    def read(self, iteration: Iteration) -> Reading:
        """Return the saddle function's value, and a step from it towards each side's own value.

        The errors of v and p cancel in it to first order, so it is far closer than either side.
        """
        problem, state = iteration.problem, iteration.state
        D2u = problem.canvas.E(problem.canvas.D(state.u))
        dual = products(D2u, state.p * problem.valid).flatten(1).sum(1)
        value = lagrangian(problem, state)[:, None]
        return [value + (torch.stack([cost(problem, state), dual], 1) - value) * self._REACH]

    def error(self, now: Reading, before: Reading) -> Tensor:
        """Return the spread of these over both readings."""
        low, high = torch.cat([now[0], before[0]], 1).aminmax(dim=1)
        return ((high - low) / high.abs()).nan_to_num(torch.inf)


class Look(NamedTuple):
    """A reading, and how far it was from those of the half run before it."""

    iteration: int
    reading: Reading
    change: Tensor


def is_weak(problem: Problem, most: float = _WEAK) -> Tensor:
    """Return for which images α1 is at most this, and α0 at most twice this."""
    alpha1, alpha0 = problem.effective_weights(largest)
    return (alpha1 <= most) & (alpha0 <= 2 * most)


def is_uneven(problem: Problem) -> Tensor:
    """Return for which images a map spans more than two orders of magnitude."""
    first, second = (largest(x) > 100 * smallest(x) for x in (problem.alpha1, problem.alpha0))
    return first | second


def is_easy(problem: Problem, tol: float, most: float = _WEAK) -> Tensor:
    """Return which images have weak weights, a loose tolerance, and firm data at every pixel."""
    suitable = problem.G.curved and problem.operator is None and tol >= _LOOSE
    return is_weak(problem, most) & (problem.least_weight() >= _FIRM) & suitable


class Estimator:
    """Keeps the readings of the last half of a run, and turns them into each image's error."""

    def __init__(
        self, gauge: Gauge, iteration: Iteration, age: Tensor, tol: float, fft: bool
    ) -> None:
        """Take a first reading. A warm start has `age` iterations behind it."""
        age = age.to(iteration.problem.K.device)
        self.gauge, self.age, self.tol, self.fft = gauge, age, tol, fft
        self.easy = is_easy(iteration.problem, tol) & (age == 0) & isinstance(gauge, Distance)
        self.history = [Look(0, gauge.read(iteration), torch.full_like(age, torch.inf))]

    def look(self, iteration: Iteration, count: int) -> Tensor:
        """Take a reading after `count` iterations, and return its error."""
        history, now, age = self.history, self.gauge.read(iteration), self.age + count
        oldest = count * (_FFT_WINDOW if self.fft else _PLAIN_WINDOW)
        while len(history) > 1 and history[1].iteration <= oldest:
            del history[0]
        # Every reading in the window counts, as an oscillation can return to where it was.
        change = torch.stack([self.gauge.error(now, look.reading) for look in history]).amax(0)
        history.append(Look(count, now, change))
        if count < _FEWEST or self.tol == 0:
            return change + torch.inf  # which keeps a NaN
        # After a warm start, the change over the short history is stretched to half the whole run.
        error = change * (age / (2 * (count - history[0].iteration))).clamp(min=1)
        plateau = _PLATEAU_MARGIN * (change / history[0].change).nan_to_num(0.0).clamp(max=1) ** 2
        if self.fft:
            if_easy = (_EASY_MARGIN + plateau).clamp(max=_FFT_MARGIN)
            return error * torch.where(self.easy, if_easy, _FFT_MARGIN)
        return error * (_PLAIN_MARGIN + _YOUTH / age + plateau)

    def allow_for_drift(self, error: Tensor, force: Tensor, problem: Problem, count: int) -> Tensor:
        """Return the FFT solver's error in u, given the force that is left on the other fields.

        u can rest for thousands of iterations while they slide towards a corner that will move it.
        Unless the weights are weak, they can all rest while p is still building up.
        """
        drift = torch.where(self.easy, _EASY_DRIFT * force, _DRIFT * force)
        error, age = error.maximum(drift.to(error)), (self.age + count).clamp(min=1)
        return torch.where(is_weak(problem), error, error * (1 + _YOUTH / age))

    def allow_for_uneven_maps(self, error: Tensor, residual: Tensor, problem: Problem) -> Tensor:
        """One set of steps cannot suit weights of very different size, so some parts lag behind.

        There all the fields but p can rest, while the constraint is still unmet.
        """
        lagging = (_UNEVEN_MARGIN * error).maximum(_UNMET * residual.to(error))
        return torch.where(is_uneven(problem), lagging, error)

    def keep(self, images: Tensor) -> None:
        """Forget all but some of the images."""
        self.age, self.easy = self.age[images], self.easy[images]
        self.history = [
            Look(iteration, [x[images] for x in reading], change[images])
            for iteration, reading, change in self.history
        ]
