"""Algorithm 2 of the paper, in plain PyTorch: the solver and its adjoint, side by side.

Capitals are the adjoint state. It takes the same linear steps as the state, is pushed by the
gradient of the loss, and passes through the derivative of each proximal map.
`tgvlib.learn` runs it, and so does `backward` on what `tgvlib.solve` returns.
"""

import torch
from torch import Tensor

from ._common.arrays import Array, as_images, products
from ._common.devices import move
from ._common.torus import wrap
from .primal_dual import ascend, relax, shrink
from .problem import Loss, Problem, State, Steps, lengths

__all__ = ["filter_gradients", "squared_error", "step"]


def step(
    problem: Problem, loss: Loss, steps: Steps, state: State, adjoint: State
) -> tuple[State, State]:
    """Take one iteration of the state, as `primal_dual.step` does, and one of the adjoint state.

    ::

        P⁺   = P + σ (D²U − E L*V_L − K*V_K),   P̄ = 2P⁺ − P
        U⁺   = prox′ · (U − τ_u (D²*P̄ + ∇ℓ(u)))
        V_L⁺ = shrink′ · (V_L + τ_L L E*P̄)
        V_K⁺ = shrink′ · (V_K + τ_K K P̄)

    Each derivative is taken where the state meets that map. The data term is a `SquaredError` or
    `KnownPixels`, and the loss ℓ comes from `squared_error`.

    Examples
    --------
    >>> from tgvlib import spectral
    >>> clean = torch.tensor([[0.0, 0.0, 1.0, 1.0]])
    >>> problem = Problem.of(clean, 0.1, 0.2, scheme="standard")
    >>> loss, steps = squared_error(problem, clean), spectral.fft_steps(problem)
    >>> state, adjoint = problem.start(), problem.zeros()
    >>> for _ in range(600):
    ...     state, adjoint = step(problem, loss, steps, state, adjoint)
    >>> dK, dL = filter_gradients(problem, state, adjoint)
    >>> round(float((dL * problem.L).sum()), 2)  # larger filters act as a smaller α1
    -0.05
    """
    p, p_bar, slack = ascend(problem, steps, state)
    P, P_bar, Slack = ascend(problem, steps, adjoint)
    D2_adjoint_p, L_E_adjoint_p, K_p = problem.forces(p_bar)
    D2_adjoint_P, L_E_adjoint_P, K_P = problem.forces(P_bar)

    loss_gradient = loss.slope * state.u + loss.offset
    u = state.u - steps.tau_u * D2_adjoint_p
    U = adjoint.u - steps.tau_u * (D2_adjoint_P + loss_gradient)
    u, U = problem.G.prox(u, steps.tau_u), problem.G.prox_derivative(U, steps.tau_u)
    if problem.box is not None:  # a pixel that is clipped no longer responds
        u, U = problem.clip(u), U * (problem.clip(u) == u)

    v_L = state.v_L + steps.tau_L * L_E_adjoint_p
    V_L = adjoint.v_L + steps.tau_L * L_E_adjoint_P
    threshold = steps.tau_L * problem.alpha1
    v_L, V_L = shrink(v_L, threshold), _shrink_derivative(v_L, threshold, V_L)

    v_K = state.v_K + steps.tau_K * K_p
    V_K = adjoint.v_K + steps.tau_K * K_P
    threshold = steps.tau_K * problem.alpha0
    v_K, V_K = shrink(v_K, threshold), _shrink_derivative(v_K, threshold, V_K)

    return (
        relax(state, State(u, v_L, v_K, p, slack), steps.rho),
        relax(adjoint, State(U, V_L, V_K, P, Slack), steps.rho),
    )


def _shrink_derivative(v: Tensor, threshold: Tensor, V: Tensor) -> Tensor:
    """Apply the derivative of `shrink` at v: it keeps V along v, and damps it across."""
    length = lengths(v)
    direction = v / length
    along = direction * products(direction, V).sum(1, keepdim=True)
    return torch.where(length > threshold, along + (1 - threshold / length) * (V - along), 0)


def squared_error(problem: Problem, target: Array) -> Loss:
    """Return the loss ``ℓ(u) = ½ |u − target|²``, for a target of the data's shape."""
    wanted, f = (
        as_images(target, "target", complex_too=True).detach(),
        problem.canvas.crop(problem.G.f),
    )
    if wanted.shape not in (problem.G.shape, f.shape):
        raise ValueError(
            f"target has shape {tuple(wanted.shape)}, and the data {tuple(problem.G.shape)}. "
            "Pass one target of the same size for each image."
        )
    return Loss.towards(move(wanted, f.device, f.dtype).reshape(f.shape), problem.canvas)


def filter_gradients(
    problem: Problem, state: State, adjoint: State, *, per_image: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the gradients of the loss with respect to K and to L, once both states have settled.

    ``dℓ = −⟨v_K, dK∗P⟩ − ⟨V_K, dK∗p⟩ − ⟨v_L, dL∗E*P⟩ − ⟨V_L, dL∗E*p⟩``

    They have the shapes of K and L, with one more axis in front if `per_image`. The example is
    under `step`.
    """
    w, W = problem.canvas.E_adjoint(state.p), problem.canvas.E_adjoint(adjoint.p)
    dK = -_slopes(problem.K, state.v_K, adjoint.p) - _slopes(problem.K, adjoint.v_K, state.p)
    dL = -_slopes(problem.L, state.v_L, W) - _slopes(problem.L, adjoint.v_L, w)
    return (dK, dL) if per_image else (dK.sum(0), dL.sum(0))


def _slopes(bank: Tensor, v: Tensor, field: Tensor) -> Tensor:
    """Return the derivative of ``⟨v, bank ∗ field⟩`` for each image and tap."""
    if field.is_complex():
        return _slopes(bank, v.real, field.real) + _slopes(bank, v.imag, field.imag)
    shifted, window = wrap(field, bank.shape[-1] // 2), list(range(2 - bank.ndim, 0))
    for axis, side in enumerate(field.shape[2:], 2):
        shifted = shifted.unfold(axis, side, 1)
    sums = "bcrij,bcmnij->bcrmn" if len(window) == 2 else "bcrhij,bclmnhij->bcrlmn"
    return torch.einsum(sums, v, shifted).flip(window)
