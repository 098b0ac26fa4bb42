"""Step sizes for Algorithm 1, from the problem's operator taken frequency by frequency.

Write the constraint as ``A x = D²u − E L*v_L − K*v_K + slack``, and collect the primal steps in T.
Algorithm 1 converges if ``σ · A T A* ≤ 1``. On the canvas A is a convolution, so at each frequency
``A T A*`` is a 3×3 matrix (6×6 for a volume), its *symbol*. One over its largest eigenvalue is the
largest safe σ. Its inverse, applied by FFT, is a σ that suits every frequency at once.

The primal steps travel as ``tau`` (B, 4): those of u, v_L, v_K and the slack. They may be any
positive numbers, since σ is chosen to match. So the fitted constants here set only the pace.
"""

import math

import torch
from torch import Tensor

from ._common.arrays import Array, as_tensor, on_each_part, wide
from ._common.devices import CPU, exactly, move
from ._common.torus import frequencies, from_spectrum, power, to_spectrum
from .grid import pairs
from .problem import Problem, Steps

__all__ = ["fft_steps", "symbol_steps"]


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


# The lower triangle of a symmetric matrix, row by row, for each image and frequency.
Symbol = list[list[Tensor]]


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
    sampled = largest_eigenvalue(symbol).flatten(1).amax(1)
    peak = sampled / math.cos(math.pi / _SYMBOL_SAMPLES) ** dims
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
    u_is_fixed = problem.has_data() & problem.G.holds_pixels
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


def symbol_of(
    K: Tensor, L: Tensor, tau: Tensor, size: tuple[int, ...], spacing: tuple[float, ...]
) -> Symbol:
    """Return ``A T A*`` for the steps tau (B, 4) of u, v_L, v_K and the slack.

    It is ``τ_u D²D²* + τ_L E L*L E* + τ_K K*K + τ_slack``. That is real once the mixed components
    of p are shifted to the pixel's centre, which `multiply` does.
    """
    tau_u, tau_L, tau_K, tau_slack = tau.T[(..., *[None] * len(size))]
    # D is the column of these. In 2-D it is (a, b), and E has the rows (a, 0), (b, a) / √2, (0, b).
    D = [
        2 / h * torch.sin(omega / 2)
        for omega, h in zip(frequencies(size, tau), spacing, strict=True)
    ]
    root2 = math.sqrt(2)
    E = [{i: D[i]} if i == j else {i: D[j] / root2, j: D[i] / root2} for i, j in pairs(len(size))]
    D2 = [D[i] * D[j] * (1 if i == j else root2) for i, j in pairs(len(size))]
    of_L = [tau_L * gains for gains in power(L, size)]
    symbol = []
    for r, of_K in enumerate(power(K, size)):
        row = [tau_u * D2[r] * D2[c] for c in range(r + 1)]
        for c in range(r + 1):
            for i in sorted(E[r].keys() & E[c].keys()):
                row[c] = row[c].addcmul(E[r][i] * E[c][i], of_L[i])
        row[r] = (row[r] + tau_slack).addcmul(tau_K, of_K)
        symbol.append(row)
    return symbol


def largest_eigenvalue(symbol: Symbol) -> Tensor:
    """Return it for each frequency. For an image it is a cubic's root, by Viète's formula."""
    if (n := len(symbol)) > 3 or symbol[0][0].requires_grad:  # the formula's derivative has poles
        entries = (symbol[max(r, c)][min(r, c)] for r in range(n) for c in range(n))
        matrices = torch.stack(torch.broadcast_tensors(*entries), -1).unflatten(-1, (n, n))
        return move(torch.linalg.eigvalsh(matrices.to(CPU))[..., -1], matrices.device)
    (m11,), (m21, m22), (m31, m32, m33) = symbol
    mean = (m11 + m22 + m33) / 3
    a, b, c = m11 - mean, m22 - mean, m33 - mean
    spread = ((a * a + b * b + c * c) / 6 + (m21 * m21 + m31 * m31 + m32 * m32) / 3).sqrt()
    determinant = a * b * c + 2 * m21 * m31 * m32 - a * m32**2 - b * m31**2 - c * m21**2
    angle = (determinant / (2 * spread**3)).nan_to_num(1.0).clamp(-1, 1).acos() / 3
    return mean + 2 * spread * angle.cos()


def inverse_factor(symbol: Symbol) -> Tensor:
    """Return the lower triangle of C, shape (B, 6 or 21, ...), such that ``CᵀC`` is the inverse.

    C is the inverse of Cholesky's factor. The symbol's own inverse can be too ill-conditioned for
    float32, and C is not.
    """
    cholesky: Symbol = []  # without its diagonal, which is one over that of C
    C: Symbol = []
    for r, entries in enumerate(symbol):
        row: list[Tensor] = []
        for c in range(r):
            row.append(_less(entries[c], row, cholesky[c]) * C[c][c])
        diagonal = _less(entries[r], row, row).rsqrt()
        below = [_dot(row[c:], [C[k][c] for k in range(c, r)]) for c in range(r)]
        cholesky.append(row)
        C.append([*(-diagonal * x for x in below), diagonal])
    return torch.stack(torch.broadcast_tensors(*(entry for row in C for entry in row)), 1)


def _less(total: Tensor, a: list[Tensor], b: list[Tensor]) -> Tensor:
    for x, y in zip(a, b, strict=True):
        total = total.addcmul(x, y, value=-1)
    return total


def _dot(a: list[Tensor], b: list[Tensor]) -> Tensor:
    total = a[0] * b[0]
    for n in range(1, len(a)):
        total = total.addcmul(a[n], b[n])
    return total


def multiply(problem: Problem, factor: Tensor, field: Tensor) -> Tensor:
    """Multiply a tensor field (B, components, *size) by ``CᵀC`` at each frequency.

    The real and the imaginary part lie along a new first axis, as compilers fuse only real numbers.
    """
    if field.is_complex():
        return on_each_part(lambda part: multiply(problem, factor, part), field)
    size, n, entries = problem.canvas.size, field.shape[1], list(factor.unbind(1))
    C = [entries[r * (r + 1) // 2 :][: r + 1] for r in range(n)]
    spectrum = torch.view_as_real(to_spectrum(field, len(size)))
    parts = spectrum.movedim((1, -1), (0, 1)).contiguous()
    x = [_turn(parts[c], problem.shifts[c], +1) for c in range(n)]
    y = [_dot(C[r], x[: r + 1]) for r in range(n)]
    q = [_turn(_dot([row[c] for row in C[c:]], y[c:]), problem.shifts[c], -1) for c in range(n)]
    spectrum = torch.stack([part.movedim(0, -1) for part in q], 1).contiguous()
    return from_spectrum(torch.view_as_complex(spectrum), size)


def _turn(z: Tensor, shift: Tensor | None, sign: int) -> Tensor:
    """Multiply by the phases, or by their conjugates: ``cos · (x, y) ± sin · (−y, x)``."""
    return z if shift is None else (shift[0] * z).addcmul(shift[1:, None], z.flip(0), value=sign)
