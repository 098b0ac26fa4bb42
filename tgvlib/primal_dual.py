"""Algorithm 1 of the paper, in plain PyTorch.

Nothing here asks a tensor for its value, so an iteration runs on any device without waiting.
`tgvlib.solve` takes these steps too, and adds a stopping rule, bounds and faster twins.
A GPU launches ``a + b · c`` once if it is written ``a.addcmul(b, c)``, and likewise
``a + t · (b − a)`` if it is written ``a.lerp(b, t)``.
"""

import math

import torch
from torch import Tensor

from . import spectral
from ._common.arrays import wide
from .grid import pairs
from .problem import Problem, State, Steps, lengths

__all__ = ["diagonal_steps", "shrink", "step"]


def step(problem: Problem, steps: Steps, state: State) -> State:
    """Take one iteration, in which p ascends, and then u, v_L and v_K descend.

    ::

        p⁺   = p + σ (D²u − E L*v_L − K*v_K),   p̄ = 2p⁺ − p
        u⁺   = prox of τ_u G at u − τ_u D²*p̄
        v_L⁺ = shrink(v_L + τ_L L E*p̄, τ_L α1)
        v_K⁺ = shrink(v_K + τ_K K p̄, τ_K α0)

    The first line is `ascend`. For denoising, that prox at z is ``(z + τ_u f) / (1 + τ_u)``.
    Every field then moves ρ times as far as this suggests. The old state is left as it is.

    Examples
    --------
    >>> problem = Problem.of([[0.0, 0.0, 1.0, 1.0]], 0.1, 0.2)
    >>> steps, state = diagonal_steps(problem), problem.start()
    >>> for _ in range(1000):
    ...     state = step(problem, steps, state)
    >>> problem.image(state).round(2)
    array([[-0.05,  0.15,  0.85,  1.05]])
    """
    p, p_bar, slack = ascend(problem, steps, state)
    D2_adjoint_p, L_E_adjoint_p, K_p = problem.forces(p_bar)
    u = problem.prox(state.u.addcmul(steps.tau_u, D2_adjoint_p, value=-1), steps.tau_u)
    v_L = shrink(state.v_L.addcmul(steps.tau_L, L_E_adjoint_p), steps.tau_L * problem.alpha1)
    v_K = shrink(state.v_K.addcmul(steps.tau_K, K_p), steps.tau_K * problem.alpha0)
    return relax(state, State(u, v_L, v_K, p, slack), steps.rho)


def ascend(problem: Problem, steps: Steps, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """Return the new p, its extrapolation (θ = 1), and the new slack."""
    residual = problem.residual(state)
    if not steps.spectral:
        p = state.p.addcmul(steps.sigma, residual * problem.valid)
        return p, state.p.lerp(p, 2), state.slack
    # The FFT cannot keep p on its valid set. The slack, free outside, drives it to zero there.
    p = state.p + spectral.multiply(problem, steps.sigma, residual + state.slack)
    p_bar = state.p.lerp(p, 2)
    outside = p_bar.masked_fill(problem.valid, 0)
    return p, p_bar, state.slack.addcmul(steps.tau_slack, outside, value=-1)


def shrink(v: Tensor, threshold: Tensor | float) -> Tensor:
    """Return ``v · max(0, 1 − threshold / |v|)``: the proximal map of the sum of lengths.

    The components of each vector run along axis 1.

    Examples
    --------
    >>> shrink(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 1)
    tensor([[2.4000, 3.2000],
            [0.0000, 0.0000]])
    """
    cut = (threshold / lengths(v).clamp(min=threshold)).nan_to_num(1.0)  # 0 / 0 may be anything
    return v.addcmul(v, cut, value=-1)


def relax(old: State, new: State, rho: float) -> State:
    """Go ρ times as far as the step suggests."""
    return State(*(a if a is b else a.lerp(b, rho) for a, b in zip(old, new, strict=True)))


def diagonal_steps(problem: Problem) -> Steps:
    """Return the paper's steps, by diagonal preconditioning and without over-relaxation.

    Each τ is one over the largest absolute column sum of its block of the operator
    ``(D², −E L*, −K*)``, and σ is one over the largest absolute row sum. `tgvlib.spectral` has
    steps that converge sooner.

    Examples
    --------
    >>> steps = diagonal_steps(Problem.of(torch.rand(8, 8), 0.1, 0.2, scheme="standard"))
    >>> round(1 / steps.tau_u.item(), 2)  # 8 + 4√2
    13.66
    """
    # All that matters of an operator here is the absolute sum of the taps in each of its entries.
    K, L = (wide(bank).abs().flatten(2).sum(2) for bank in (problem.K, problem.L))
    D = [2 / h for h in problem.canvas.spacing]  # a difference has two taps of size 1 / h
    rows = []
    for i, j in pairs(len(D)):
        row = [0.0] * len(D)
        if i == j:  # the difference of w_i along its own axis
            row[i] = D[i]
        else:  # that of w_i along j, and that of w_j along i
            row[i], row[j] = D[j] / math.sqrt(2), D[i] / math.sqrt(2)
        rows.append(row)
    E = K.new_tensor(rows)
    D2 = E @ K.new_tensor(D)

    no_slack = K.new_tensor(0)
    column_sums = torch.stack([D2.sum(), E.sum(0).max() * L.max(), K.max(), no_slack])
    row_sums = D2 + E @ L.sum(1) + K.sum(1)
    tau, sigma = column_sums.reciprocal().nan_to_num(posinf=0), 1 / row_sums.max()
    images = len(problem.alpha1)
    return Steps.of(tau.expand(images, 4), sigma.expand(images), 1, problem.K)
