"""Algorithm 2 of the paper, in plain PyTorch: the solver and its adjoint, side by side.

Capitals are the adjoint state. It takes the same linear steps as the state, is pushed by the
gradient of the loss, and passes through the derivative of each proximal map.
The module is there to be read; programs call `backward` on what `tgvlib.solve` returns.
"""

import torch
from torch import Tensor

from ._pointwise import Exact, SquaredError
from ._problem import E_adjoint, Loss, Problem, State, Steps, lengths
from .filters import convolve
from .primal_dual import _ascend, _relax, _shrink

__all__: list[str] = []


def _step(
    problem: Problem, loss: Loss, steps: Steps, state: State, adjoint: State
) -> tuple[State, State]:
    """Take one iteration of both states."""
    p, p_bar, slack = _ascend(problem, steps, state)
    P, P_bar, Slack = _ascend(problem, steps, adjoint)
    D2_adjoint_p, L_E_adjoint_p, K_p = problem.forces(p_bar)
    D2_adjoint_P, L_E_adjoint_P, K_P = problem.forces(P_bar)

    assert isinstance(problem.G, SquaredError | Exact)  # their proximal maps are affine
    loss_gradient = loss.loss_slope * state.u + loss.loss_offset
    u = state.u - steps.tau_u * D2_adjoint_p
    U = adjoint.u - steps.tau_u * (D2_adjoint_P + loss_gradient)
    u, U = problem.G.prox(u, steps.tau_u), problem.G.prox_derivative(U, steps.tau_u)

    v_L = state.v_L + steps.tau_L * L_E_adjoint_p
    V_L = adjoint.v_L + steps.tau_L * L_E_adjoint_P
    threshold = steps.tau_L * problem.alpha1
    v_L, V_L = _shrink(v_L, threshold), _shrink_derivative(v_L, threshold, V_L)

    v_K = state.v_K + steps.tau_K * K_p
    V_K = adjoint.v_K + steps.tau_K * K_P
    threshold = steps.tau_K * problem.alpha0
    v_K, V_K = _shrink(v_K, threshold), _shrink_derivative(v_K, threshold, V_K)

    return (
        _relax(state, State(u, v_L, v_K, p, slack), steps.rho),
        _relax(adjoint, State(U, V_L, V_K, P, Slack), steps.rho),
    )


def _shrink_derivative(v: Tensor, threshold: Tensor, V: Tensor) -> Tensor:
    """Apply the derivative of `_shrink` at v: it keeps V along v, and damps it across."""
    length = lengths(v)
    direction = v / length
    along = direction * (direction * V).sum(1, keepdim=True)
    return torch.where(length > threshold, along + (1 - threshold / length) * (V - along), 0)


def _filter_gradients(problem: Problem, state: State, adjoint: State) -> tuple[Tensor, Tensor]:
    """Return the gradients of each image's loss with respect to K and to L.

    ``dℓ = −⟨v_K, dK∗P⟩ − ⟨V_K, dK∗p⟩ − ⟨v_L, dL∗E*P⟩ − ⟨V_L, dL∗E*p⟩``
    """
    gradients = []
    with torch.enable_grad():
        K, L = (bank.detach().requires_grad_() for bank in (problem.K, problem.L))
        for b in range(len(state.u)):
            terms = [
                (x.v_K[b] * convolve(K, y.p[b])).sum()
                + (x.v_L[b] * convolve(L, E_adjoint(y.p[b]))).sum()
                for x, y in ((state, adjoint), (adjoint, state))
            ]
            gradients.append(torch.autograd.grad(-terms[0] - terms[1], (K, L)))
    dK, dL = (torch.stack(per_image) for per_image in zip(*gradients, strict=True))
    return dK, dL
