"""Algorithm 1 of the paper, in plain PyTorch.

Nothing here asks a tensor for its value, so an iteration runs on any device without waiting.
The module is there to be read; programs call `tgvlib.solve`.
"""

import torch
from torch import Tensor

from . import spectral
from ._problem import Problem, State, Steps, lengths

__all__: list[str] = []


def _step(problem: Problem, steps: Steps, state: State) -> State:
    """Take one iteration: p ascends, then u, v_L and v_K descend."""
    p, p_bar, slack = _ascend(problem, steps, state)
    D2_adjoint_p, L_E_adjoint_p, K_p = problem.forces(p_bar)
    u = problem.G.prox(state.u - steps.tau_u * D2_adjoint_p, steps.tau_u)
    v_L = _shrink(state.v_L + steps.tau_L * L_E_adjoint_p, steps.tau_L * problem.alpha1)
    v_K = _shrink(state.v_K + steps.tau_K * K_p, steps.tau_K * problem.alpha0)
    return _relax(state, State(u, v_L, v_K, p, slack), steps.rho)


def _ascend(problem: Problem, steps: Steps, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """Return the new p, its extrapolation (θ = 1), and the new slack."""
    residual = problem.residual(state)
    if not steps.spectral:
        p = state.p + steps.sigma * residual * problem.valid
        return p, 2 * p - state.p, state.slack
    # The FFT cannot keep p on its valid set. The slack, free outside, drives it to zero there.
    p = state.p + spectral._multiply(steps.sigma, residual + state.slack)
    p_bar = 2 * p - state.p
    return p, p_bar, state.slack - steps.tau_slack * p_bar * ~problem.valid


def _shrink(v: Tensor, threshold: Tensor) -> Tensor:
    """Shorten each vector by `threshold`, or to zero: the proximal map of the sum of lengths."""
    length = lengths(v)
    return v * torch.where(length > threshold, 1 - threshold / length, 0)


def _relax(old: State, new: State, rho: float) -> State:
    """Go ρ times as far as the step suggests."""
    if rho == 1:
        return new
    return State(*(torch.lerp(a, b, rho) for a, b in zip(old, new, strict=True)))
