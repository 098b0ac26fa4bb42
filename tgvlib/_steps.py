"""Step sizes, so that nobody has to tune one.

The primal steps travel as ``tau`` (B, 4): those of u, v_L, v_K and the slack. They may be any
positive numbers, since σ is then chosen to keep the iteration stable; they only set its pace.
The data's range is 1 here.
"""

import math

import torch
from torch import Tensor

from . import spectral
from ._arrays import widest
from ._pointwise import Exact
from ._problem import D_adjoint, E_adjoint, Problem, State, Steps

_RELAXATION = 1.9
_SAFETY = 1.01  # over-relaxation leaves no room for rounding in σ
_SYMBOL_SAMPLES = 16  # frequencies per axis, for each degree of the symbol


def _wide(x: Tensor) -> Tensor:
    return x.to(widest(x.device))


def _steps(problem: Problem, tau: Tensor, sigma: Tensor, rho: float) -> Steps:
    columns = tau.to(problem.K.dtype).T
    shaped = (x.reshape(-1, *[1] * axes) for x, axes in zip(columns, (2, 4, 4, 3), strict=True))
    tau_u, tau_L, tau_K, tau_slack = shaped
    return Steps(tau_u, tau_L, tau_K, tau_slack, sigma.to(problem.K.dtype), rho)


def effective_weights(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return how large E*p and p can become.

    These are the weights that filters of gain 1 would need, up to where an image of this size
    stops feeling them.
    """
    gain_L, gain_K = problem.gains
    side = max(problem.canvas.size)
    alpha1 = (problem.alpha1.flatten() / gain_L).clamp(max=side / 4)
    alpha0 = (problem.alpha0.flatten() / gain_K).clamp(max=side**2 / 16)
    return alpha1.minimum(100 * alpha0), alpha0.minimum(side * alpha1)


def diagonal_steps(problem: Problem) -> Steps:
    """Return the paper's steps: one over the largest absolute column sum or row sum of a block."""
    K, L = (_wide(bank).abs().sum((-2, -1)) for bank in (problem.K, problem.L))
    root2 = math.sqrt(2)
    columns = [K.new_tensor(8 + 4 * root2), (2 + root2) * L.max(), K.max(), K.new_tensor(0)]
    tau = torch.stack(columns).reciprocal().nan_to_num(posinf=0).expand(len(problem.alpha1), 4)
    (L1, L2), (K1, K2, K3) = L.sum(1), K.sum(1)
    rows = torch.stack([4 + 2 * L1 + K1, root2 * (4 + L1 + L2) + K2, 4 + 2 * L2 + K3])
    return _steps(problem, tau, rows.max().reciprocal().expand(len(tau), 1, 1, 1), rho=1)


def symbol_steps(problem: Problem) -> Steps:
    """Return primal steps that suit the weights, with the largest σ that the symbol allows."""
    alpha1, alpha0 = (_wide(alpha) for alpha in effective_weights(problem))
    gain_L, gain_K = problem.gains
    # A fit to the best steps on photographs: the stronger the weights, the further p must go.
    tau_u = 1 / (10 + 500 * alpha0)
    tau_L = tau_u * (0.4 / alpha1).clamp(1, 20) / gain_L**2
    tau = torch.stack([tau_u, tau_L, 1.5 * tau_u / gain_K**2, 0 * tau_u], 1)
    degree = max(problem.L.shape[-1], problem.K.shape[-1] - 1, 2)
    size = (_SYMBOL_SAMPLES * degree,) * 2
    symbol = spectral._symbol(_wide(problem.K), _wide(problem.L), tau, size)
    # Between the samples, a trigonometric polynomial can exceed them by at most this factor.
    peak = (
        spectral._largest_eigenvalue(symbol).amax((1, 2)) / math.cos(math.pi / _SYMBOL_SAMPLES) ** 2
    )
    return _steps(problem, tau, peak.reciprocal().view(-1, 1, 1, 1), _RELAXATION)


def first_fft_tau(problem: Problem) -> Tensor:
    """Return primal steps for the FFT solver to start from; `rebalance` improves on them."""
    alpha1, alpha0 = (_wide(alpha).clamp(min=1e-4) for alpha in effective_weights(problem))
    gain_L, gain_K = problem.gains
    tau_u = (~(problem.has_data() & isinstance(problem.G, Exact))).to(alpha1)
    tau_L = 0.003 / alpha1 / gain_L**2
    tau_K = 0.003 / alpha0 * (alpha1 / alpha0).clamp(max=1) / gain_K**2
    return _keep_in_range(problem, torch.stack([tau_u, tau_L, tau_K, 0.01 / alpha0], 1))


def fft_steps(problem: Problem, tau: Tensor) -> Steps:
    """Return these primal steps, with the inverse of the symbol as σ."""
    symbol = spectral._symbol(
        _wide(problem.K), _wide(problem.L), _SAFETY * tau, problem.canvas.size
    )
    return _steps(problem, tau, spectral._inverse_factor(symbol), _RELAXATION)


def _norms(field: Tensor) -> Tensor:
    # Summing row by row keeps float32 accurate, and needs no contiguous copy.
    return _wide(torch.linalg.vector_norm(field, dim=-1)).flatten(1).norm(dim=1)


def movement(problem: Problem, now: State, before: State) -> tuple[Tensor, Tensor]:
    """Return how far each primal block has moved, and how far the force of p on it has."""
    u, v_L, v_K, p, slack = (a - b for a, b in zip(now, before, strict=True))
    w = E_adjoint(p)
    forces = (
        _norms(D_adjoint(w)),
        spectral._filtered_norm(problem.L, w),
        spectral._filtered_norm(problem.K, p),
        _norms(p),
    )
    return torch.stack([*map(_norms, (u, v_L, v_K, slack))], 1), torch.stack(forces, 1)


def drift(problem: Problem, tau: Tensor, primal: Tensor, iterations: int) -> Tensor:
    """Return how far u may still be from the minimiser, to judge by the movement of v and slack.

    u can rest for thousands of iterations while they slide towards a corner that will move it.
    Their speed over their step is the force that is out of balance, and a large p tolerates more.
    """
    alpha1, alpha0 = ((10 * alpha).clamp(min=1) for alpha in effective_weights(problem))
    gain_L, gain_K = problem.gains
    forces = (primal / tau)[:, 1:] / torch.stack([alpha1 * gain_L, alpha0 * gain_K, alpha0], 1)
    return 12 * forces.norm(dim=1) / iterations / math.sqrt(math.prod(problem.canvas.shape))


def rebalance(problem: Problem, tau: Tensor, primal: Tensor, dual: Tensor) -> Tensor:
    """Set each step to the ratio of its block's movement to that of its force.

    The FFT solver contracts ``Σ |x − x*|² / τ + τ |A*(p − p*)|²``. That ratio minimises the sum,
    if the last movement is a guide to the distance still to go.
    """
    change = (primal / dual / tau).nan_to_num(1.0, 1.0).clamp(1e-2, 1e2)
    # A new σ costs several iterations, so a small change is not worth making.
    worthwhile = change.log().abs().amax(1, keepdim=True) > math.log(1.5)
    return _keep_in_range(problem, torch.where(worthwhile, tau * change, tau))


def _keep_in_range(problem: Problem, tau: Tensor) -> Tensor:
    """Keep the symbol invertible in floating point, although idle blocks want no step at all."""
    gains = torch.cat([tau.new_ones(1), problem.gains, tau.new_ones(1)]) ** 2
    tau_u, tau_L, tau_K, tau_slack = (tau * gains).clamp(max=1e6).T
    tau_u = torch.where(tau_u > 0, tau_u.clamp(1e-6, 1), 0)  # at most the data term's curvature
    spread = 1e-7 if problem.K.dtype == torch.float32 else 1e-9
    floor = spread * torch.stack([tau_u, tau_L, tau_K]).amax(0)
    # On a periodic image every p is valid, and there is no slack.
    tau_slack = floor if problem.canvas.boundary == "periodic" else tau_slack.maximum(floor)
    # Far below the slack's, a step no longer shows in the symbol, and is only slow to come back.
    floor = floor.maximum(0.1 * tau_slack)
    return torch.stack([tau_u, tau_L.maximum(floor), tau_K.maximum(floor), tau_slack], 1) / gains
