"""Adapts the steps to how the fields move, so that nobody has to tune one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import spectral
from .._common.arrays import as_reals, smallest, wide
from .._common.torus import filtered_norm
from ..problem import Problem, State

_LARGEST_CHANGE = 100  # of a step at one check, since a block at rest suggests a step of zero
_SMALLEST_CHANGE = 1.5  # a new σ costs several iterations, so less is not worth making
_LARGE_WEIGHT = 0.1  # above this, p tolerates an imbalance in proportion to its size


def step_factors(tau: Tensor, moved: Tensor, pushed: Tensor) -> Tensor:
    """Return by what factor each step differs from its unknown's movement over that of its force.

    The iteration contracts ``Σ |x − x*|² / τ + τ |A*(p − p*)|²``. That ratio minimises the sum, if
    the last movement is a guide to the distance still to go.
    """
    change = (moved / pushed / tau).nan_to_num(1.0, 1.0)
    return change.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


class Movement(NamedTuple):
    """How far u, v_L, v_K and the slack have moved, and how far the force of p on each has."""

    primal: Tensor  # (B, 4)
    dual: Tensor  # (B, 4)


def _norms(field: Tensor) -> Tensor:
    # Summing row by row keeps float32 accurate, and needs no contiguous copy.
    rows = torch.linalg.vector_norm(as_reals(field).flatten(field.ndim - 1), dim=-1)
    return wide(rows).flatten(1).norm(dim=1)


def movement(problem: Problem, now: State, before: State) -> Movement:
    """Compare two states."""
    u, v_L, v_K, p, slack = (a - b for a, b in zip(now, before, strict=True))
    w = problem.canvas.E_adjoint(p)
    forces = (
        _norms(problem.canvas.D_adjoint(w)),
        filtered_norm(problem.L, w),
        filtered_norm(problem.K, p),
        _norms(p),
    )
    return Movement(torch.stack([*map(_norms, (u, v_L, v_K, slack))], 1), torch.stack(forces, 1))


def imbalance(problem: Problem, tau: Tensor, moved: Movement, iterations: int) -> Tensor:
    """Return the RMS force that is left on v and the slack: their speed over their step."""
    weights = problem.effective_weights(smallest)
    alpha1, alpha0 = ((alpha / _LARGE_WEIGHT).clamp(min=1) for alpha in weights)
    gain_L, gain_K = problem.gains
    tolerated = torch.stack([alpha1 * gain_L, alpha0 * gain_K, alpha0], 1)
    forces = (moved.primal / tau)[:, 1:] / tolerated
    return forces.norm(dim=1) / max(iterations, 1) / math.sqrt(math.prod(problem.canvas.shape))


def unmet(problem: Problem, tau: Tensor, moved: Movement, iterations: int) -> Tensor:
    """Return about the RMS residual of the constraint, from how fast it drives p."""
    residuals = (moved.dual * tau)[:, 1:3] * problem.gains
    return residuals.norm(dim=1) / max(iterations, 1) / math.sqrt(math.prod(problem.canvas.shape))


def rebalance(problem: Problem, tau: Tensor, moved: Movement, hold_u: bool) -> Tensor:
    """Return the next steps of the FFT solver.

    A u that comes from a coarser grid rings at first, and adapting to that would pump the ringing
    up: `hold_u` prevents it.
    """
    change = step_factors(tau, moved.primal, moved.dual)
    if hold_u:
        change[:, 0] = 1
    worthwhile = change.log().abs().amax(1, keepdim=True) > math.log(_SMALLEST_CHANGE)
    return spectral.keep_in_range(problem, torch.where(worthwhile, tau * change, tau))
