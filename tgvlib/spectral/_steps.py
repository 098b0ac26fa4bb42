"""Primal steps that suit the weights, and the σ that keeps them stable.

The primal steps travel as ``tau`` (B, 4): those of u, v_L, v_K and the slack. They may be any
positive numbers, since σ is chosen to match. So the fitted constants here set only the pace.
"""

import math

import torch
from torch import Tensor

from .._common.arrays import Array, as_tensor, wide
from .._common.devices import exactly, move
from ..fidelity import KnownPixels
from ..problem import Problem, Steps
from ._symbol import inverse_factor, largest_eigenvalue, symbol_of

_RELAXATION = 1.9  # anything below 2 converges, and this about halves the iterations
_SAFETY = 1.01  # over-relaxation leaves no room for rounding in σ
_SYMBOL_SAMPLES = 16  # frequencies per axis, for each degree of the symbol

# A fit to the best plain steps on photographs: the stronger the weights, the further p must go,
# and the more of the budget goes to σ.
_U_BASE, _U_PER_WEIGHT = 10, 500  # τ_u = 1 / (base + per weight · α0)
_L_WEIGHT, _L_MOST = 0.4, 20  # τ_L / τ_u = weight / α1, between 1 and the most
_K_RATIO = {2: 1.5, 3: 9}  # τ_K / τ_u, for images and for volumes

# A good FFT step is a field's size over that of the force on it, which is about its weight.
_V_SIZE, _SLACK_SIZE = 0.003, 0.01  # on photographs, as shares of the range
_FOR_GOOD = 1, 20, 10, 1  # steps that will never adapt do better at these multiples
_WEAKEST = 1e-4  # weaker weights get the steps of this one

# Beyond these limits the symbol cannot be inverted in floating point.
_LARGEST_STEP, _SMALLEST_U_STEP = 1e6, 1e-6
_SPREAD = {torch.float32: 1e-7, torch.float64: 1e-9}  # the smallest step over the largest
_SHARE_OF_SLACK = 0.1  # a smaller step no longer shows in the symbol, and is slow to come back


def symbol_steps(problem: Problem) -> Steps:
    """Return primal steps T that suit the weights, with the largest σ that is safe.

    That is ``σ = 1 / λ``, where λ is the largest eigenvalue of the symbol ``A T A*`` at any
    frequency. The steps are over-relaxed, with ρ = 1.9.

    Examples
    --------
    >>> steps = symbol_steps(Problem.of([[0.0, 0.0, 1.0, 1.0]], 0.1, 0.2))
    >>> steps.sigma.numel(), steps.rho
    (1, 1.9)
    """
    alpha1, alpha0 = map(wide, problem.effective_weights())
    gain_L, gain_K = problem.gains
    tau_u = problem.step_unit / (_U_BASE + _U_PER_WEIGHT * alpha0)
    tau_L = tau_u * (_L_WEIGHT / alpha1.clamp(_L_WEIGHT / _L_MOST, _L_WEIGHT)) / gain_L**2
    dims, spacing = problem.canvas.dims, problem.canvas.spacing
    tau = torch.stack([tau_u, tau_L, _K_RATIO[dims] * tau_u / gain_K**2, 0 * tau_u], 1)
    degree = max(problem.L.shape[-1], problem.K.shape[-1] - 1, 2)
    size = (_SYMBOL_SAMPLES * degree,) * dims
    symbol = symbol_of(wide(problem.K), wide(problem.L), tau, size, spacing)
    # Between the samples, a trigonometric polynomial can exceed them by at most this factor.
    peak = (
        largest_eigenvalue(symbol).flatten(1).amax(1) / math.cos(math.pi / _SYMBOL_SAMPLES) ** dims
    )
    return Steps.of(tau, peak.reciprocal(), _RELAXATION, problem.K)


def fft_steps(problem: Problem, tau: Array | None = None) -> Steps:
    """Return primal steps T, with the whole inverse of the symbol as σ.

    With these, `primal_dual.step` moves p by ``(A T A*)⁻¹ (A x)``, which it computes by FFT. An
    iteration then costs more, and far fewer are needed.

    Parameters
    ----------
    problem : Problem
    tau : four positive numbers, or four for each image, optional
        The steps of u, v_L, v_K and the slack. By default they are guessed from the weights.

    Examples
    --------
    >>> from tgvlib import primal_dual
    >>> problem = Problem.of([[0.0, 0.0, 1.0, 1.0]], 0.1, 0.2)
    >>> steps, state = fft_steps(problem), problem.start()
    >>> for _ in range(1000):
    ...     state = primal_dual.step(problem, steps, state)
    >>> problem.image(state).round(2)
    array([[-0.05,  0.15,  0.85,  1.05]])
    """
    if tau is None:
        first = first_fft_tau(problem)
        return steps_for(problem, first * first.new_tensor(_FOR_GOOD) * problem.step_unit)
    given, B = wide(move(as_tensor(tau, "tau"), problem.K.device)), len(problem.alpha1)
    if given.shape not in ((4,), (B, 4)) or not ((given > 0) & given.isfinite()).all():
        raise ValueError(f"tau is {tau}. Pass four positive steps: of u, v_L, v_K and the slack.")
    return steps_for(problem, given.expand(B, 4))


def steps_for(problem: Problem, tau: Tensor, safety: float = _SAFETY) -> Steps:
    """Return `fft_steps` for steps (B, 4) that need no check. One row serves all images."""
    K, L, B = exactly(problem.K), exactly(problem.L), len(problem.alpha1)
    symbol = symbol_of(K, L, safety * exactly(tau), problem.canvas.size, problem.canvas.spacing)
    steps = Steps.of(tau.expand(B, 4), inverse_factor(symbol), _RELAXATION, problem.K)
    return steps._replace(sigma=steps.sigma.expand(B, *steps.sigma.shape[1:]))


def first_fft_tau(problem: Problem) -> Tensor:
    """Return primal steps for the FFT solver to start from."""
    alpha1, alpha0 = (wide(alpha).clamp(min=_WEAKEST) for alpha in problem.effective_weights())
    gain_L, gain_K = problem.gains
    u_is_fixed = problem.has_data() & isinstance(problem.G, KnownPixels)
    tau_L = _V_SIZE / alpha1 / gain_L**2
    tau_K = _V_SIZE / alpha0 * (alpha1 / alpha0).clamp(max=1) / gain_K**2
    tau = torch.stack([(~u_is_fixed).to(alpha1), tau_L, tau_K, _SLACK_SIZE / alpha0], 1)
    return keep_in_range(problem, tau)


def keep_in_range(problem: Problem, tau: Tensor) -> Tensor:
    """Keep the symbol invertible in floating point, although idle blocks want no step at all."""
    gains = torch.cat([tau.new_ones(1), problem.gains, tau.new_ones(1)]) ** 2
    tau_u, tau_L, tau_K, tau_slack = (tau * gains).clamp(max=_LARGEST_STEP).T
    # The step of u is at most one over the data term's curvature, which is 1 in these units.
    tau_u = torch.where(tau_u > 0, tau_u.clamp(_SMALLEST_U_STEP, 1), 0)
    floor = _SPREAD[problem.K.dtype] * torch.stack([tau_u, tau_L, tau_K]).amax(0)
    # On a periodic image every p is valid, and there is no slack.
    tau_slack = floor if problem.canvas.boundary == "periodic" else tau_slack.maximum(floor)
    floor = floor.maximum(_SHARE_OF_SLACK * tau_slack)
    return torch.stack([tau_u, tau_L.maximum(floor), tau_K.maximum(floor), tau_slack], 1) / gains
