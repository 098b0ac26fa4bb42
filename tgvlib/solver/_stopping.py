"""The estimate of the error that is left, from how far the iterates still move.

The duality gap certifies a distance, but one 10 to 40 times the true distance, and the change over
one iteration says nothing about slow modes. The change over the last *half* of the run does: if the
error falls like 1/k, the two are equal. `benchmarks/calibration.py` measures the estimate's margin.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._common.arrays import as_reals, largest, smallest, within
from ..fidelity import SquaredError
from ..problem import Problem
from ._backends import Iteration

Reading = list[Tensor]  # copies of the numbers that should settle, each with a row for each image

# These margins were fitted so that the true error stays within twice the estimate, on the random
# problems of `benchmarks/calibration.py`. `tests/solver/test_calibration.py` checks that it does.
_FEWEST = 20  # iterations, before which their movement says too little
_YOUTH = 160  # iterations, during which a run is apt to pause on a plateau
_FIXED_WINDOW, _ADAPTIVE_WINDOW = 0.55, 0.5  # the oldest reading that counts, as a share of the run
_FIXED_MARGIN, _ADAPTIVE_MARGIN, _EASY_MARGIN = (
    0.7,
    2,
    0.6,
)  # the error over the change in the window
_PLATEAU_MARGIN = 3  # added for a run that moves as far as it did in the half run before
_DRIFT, _EASY_DRIFT = 12, 2.4  # the error in u for each unit of force that is out of balance
_UNEVEN_MARGIN, _UNMET = 2, 4  # for a map of a wide range: on the error, and on the residual
# An easy image has weights, a least pixel weight and a tolerance within these limits.
_WEAK, _FIRM, _LOOSE = 0.2, 0.1, 5e-4
_FLATTEST = 0.1  # the unit is the range of a first guess, and a flat result is held to this


def reading_of(u: Tensor, own_range: bool = False) -> Reading:
    """Return images in the solver's units, and the range by which they are judged.

    That is the data's, which is 1. Under an operator the data has none, and u needs its own.
    """
    values = u.flatten(1).clone()
    if not own_range:
        return [values, u.real.new_ones(len(u))]
    if u.is_complex():
        size = (values - values.mean(1, keepdim=True)).abs().amax(1)
    else:
        size = values.amax(1) - values.amin(1)
    return [values, size.clamp(min=_FLATTEST)]


def rms_distance(now: Reading, before: Reading) -> Tensor:
    """Return how far u has moved between two of those readings, as a share of that range."""
    squares = as_reals(now[0] - before[0]).square_().flatten(1).sum(1)
    return (squares / now[0][0].numel()).sqrt() / now[1]


class _Check(NamedTuple):
    """A reading, and how far it was from those of the half run before it."""

    iteration: int
    reading: Reading
    change: Tensor


class Estimator:
    """Keeps the readings of the last half of a run, and turns them into each image's error.

    `compare` measures the change between two readings. The margins depend on whether the steps are
    `adaptive`, and a warm start has `age` iterations behind it. Images that are known to be `easy`
    or to have `weak` weights get smaller margins.
    """

    def __init__(
        self,
        first: Reading,
        compare: Callable[[Reading, Reading], Tensor] = rms_distance,
        *,
        adaptive: bool = True,
        age: Tensor | None = None,
        easy: Tensor | None = None,
        weak: Tensor | None = None,
    ) -> None:
        zeros = first[0].real.new_zeros(len(first[0]))
        self.compare, self.adaptive = compare, adaptive
        self.age = zeros if age is None else age
        self.easy = zeros.bool() if easy is None else easy
        self.weak = zeros.bool() if weak is None else weak
        self.history = [_Check(0, first, zeros + torch.inf)]

    def error(self, now: Reading, count: int, force: Tensor | None = None) -> Tensor:
        """Return the error of a reading after `count` iterations.

        `force` is the RMS force that is out of balance on the other unknowns: u can rest for
        thousands of iterations while they slide towards a corner that will move it.
        """
        history, age = self.history, self.age + count
        oldest = count * (_ADAPTIVE_WINDOW if self.adaptive else _FIXED_WINDOW)
        while len(history) > 1 and history[1].iteration <= oldest:
            del history[0]
        # Every reading in the window counts, as an oscillation can return to where it was.
        change = torch.stack([self.compare(now, check.reading) for check in history]).amax(0)
        history.append(_Check(count, now, change))
        if count < _FEWEST:
            return change + torch.inf  # which keeps a NaN

        # After a warm start, the change over the short history is stretched to half the whole run.
        error = change * (age / (2 * (count - history[0].iteration))).clamp(min=1)
        plateau = _PLATEAU_MARGIN * (change / history[0].change).nan_to_num(0.0).clamp(max=1) ** 2
        if not self.adaptive:
            return error * (_FIXED_MARGIN + _YOUTH / age + plateau)
        if_easy = (_EASY_MARGIN + plateau).clamp(max=_ADAPTIVE_MARGIN)
        error = error * torch.where(self.easy, if_easy, _ADAPTIVE_MARGIN)
        if force is None:
            return error
        drift = torch.where(self.easy, _EASY_DRIFT * force, _DRIFT * force)
        error = error.maximum(drift.to(error))
        # Unless the weights are weak, all the unknowns can rest while p is still building up.
        return torch.where(self.weak, error, error * (1 + _YOUTH / age))

    def keep(self, images: Tensor) -> None:
        """Forget all but some of the images."""
        self.age, self.easy, self.weak = self.age[images], self.easy[images], self.weak[images]
        self.history = [
            _Check(iteration, [x[images] for x in reading], change[images])
            for iteration, reading, change in self.history
        ]


class Criterion(Protocol):
    """What a run of Algorithm 1 or 2 is judged by: its u, its value or its gradients."""

    def read(self, iteration: Iteration) -> Reading:
        """Return copies of the numbers that should settle."""

    def compare(self, now: Reading, before: Reading) -> Tensor:
        """Return how much they have changed, for each image."""


class Distance:
    """The RMS distance of u from the minimiser."""

    compare = staticmethod(rms_distance)

    def read(self, iteration: Iteration) -> Reading:
        problem = iteration.problem
        u, operator = problem.canvas.crop(iteration.state.u), problem.operator
        return reading_of(within(u, operator.frame), own_range=True) if operator else reading_of(u)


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
    G, B = problem.G, problem.operator
    suitable = G.curved and tol >= _LOOSE
    if B and G.inner:  # only a plain blur, which is inverted exactly, and has no margin to fill
        plain = isinstance(G.inner, SquaredError) and not G.inner.weighted
        suitable &= plain and B.is_diagonalised and G.inner.f.shape[-len(B.shape) :] == B.shape
    return is_weak(problem, most) & (problem.least_weight() >= _FIRM) & suitable


def allow_for_uneven_maps(error: Tensor, residual: Tensor, problem: Problem) -> Tensor:
    """One set of steps cannot suit weights of very different size, so some parts lag behind.

    There all the fields but p can rest, while the constraint is still unmet.
    """
    lagging = (_UNEVEN_MARGIN * error).maximum(_UNMET * residual.to(error))
    return torch.where(is_uneven(problem), lagging, error)
