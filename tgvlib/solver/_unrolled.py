"""A fixed number of FFT iterations, in the form that autograd follows fastest.

Algorithm 1 with the Fourier step is the Douglas–Rachford method, which needs no p. It keeps one
point y, and repeats

    m = the projection of y on the constraint,   x = prox(2m − y),   y ← y + ρ (x − m).

Each unknown is measured in units of the root of its step, so that the projection is orthogonal.
"""

import torch
from torch import Tensor

from .._common.arrays import squares
from ..fidelity import Pull
from ..problem import Problem
from ._projection import Projection

RELAXATION = 1.8
# In the fit only v should move. A little slack remains, for the waves that no filter passes.
SLACK_IN_THE_FIT = 1e-3
_HELD = 1e-5  # an unknown that is measured in units this small stays where it is


def unrolled(problem: Problem, tau: Tensor, count: int) -> Tensor:
    """Return u on the canvas, given the steps of u, v_L, v_K and the slack."""
    G, canvas, (gain_L, gain_K) = problem.G, problem.canvas, problem.gains.to(tau)
    root_u, root_L, root_K, root_slack = tau.sqrt()
    root_L, root_K = root_L / gain_L, root_K / gain_K
    one = tau.new_ones(1, 1, 1, 1)
    banks, of_slack = [root_L * problem.L, root_K * problem.K], root_slack * one.expand(3, 1, 1, 1)
    project = Projection([root_u * one, *banks, of_slack], canvas.size)
    threshold_L, threshold_K = root_L * problem.alpha1, root_K * problem.alpha0
    outside = (~problem.valid)[:, None].to(tau)

    # Start from the data, with the smallest v that accounts for its second differences.
    u, zeros, held_slack = G.f, problem.zeros(), SLACK_IN_THE_FIT**0.5
    y = [(u / root_u)[:, None, None], zeros.v_L, zeros.v_K, problem.seam()[:, :, None] / root_slack]
    fit = Projection([_HELD * root_u * one, *banks, held_slack * of_slack], canvas.size)
    y[1:3] = fit([y[0] / _HELD, *y[1:3], y[3] / held_slack])[1:3]

    pull = G.operator and Pull(G.operator, G.operator.gradient, torch.zeros_like(canvas.crop(u)))
    for done in range(count):
        m = project(y) if done else y
        z_u, z_L, z_K, z_slack = (a.lerp(b, 2) for a, b in zip(y, m, strict=True))
        if pull:  # then G is a squared error that follows the operator: see `fidelity._operator`
            G = G.with_data(canvas.extend(pull.ascend(canvas.crop(u), RELAXATION)), G.weight)
        result = G.prox(canvas.tie(root_u * z_u[:, 0, 0]), tau[0])
        if done == count - 1:
            return result
        u = u.lerp(result, RELAXATION)
        x = [(result / root_u)[:, None, None], _shrink(z_L, threshold_L), _shrink(z_K, threshold_K)]
        x.append(z_slack * outside)
        y = [a.add(new - old, alpha=RELAXATION) for a, new, old in zip(y, x, m, strict=True)]
    return u


def _shrink(v: Tensor, threshold: Tensor) -> Tensor:
    """Return `primal_dual.shrink`, by operations whose derivatives are cheap."""
    inverse_length = (squares(v).sum(1, keepdim=True) + 1e-20).rsqrt()
    return v * (1 - threshold * inverse_length).relu()
