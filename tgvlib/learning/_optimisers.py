"""Block Adam, for filter banks under constraints, and a search for the best single weight."""

from collections.abc import Callable, Iterable
from typing import Any

import scipy
import torch
from torch import Tensor

from .._common.warnings import advise
from ..constraints import block_mean, check_rule, project

_FURTHEST, _FINEST = 20, 0.1  # of the search for a weight, in its steps
_MISFIT = 0.05  # by which a score may miss the parabola, as a share of its second difference


class BlockAdam(torch.optim.Optimizer):
    """Projected Adam, with one second moment for each block of taps that a constraint ties.

    Plain Adam gives every tap a step of its own, and the Euclidean projection is wrong in that
    metric: the iteration can stall where the constrained gradient is not zero. With one step per
    block the two projections agree. With g for the part of the gradient along the constraints, and
    λ for `lr`, step n moves the taps ξ by::

        m1 ← β1 m1 + (1 − β1) g
        m2 ← β2 m2 + (1 − β2) (the mean of g² over the block)
        ξ  ← project(ξ − λ m̂1 / √m̂2),   where m̂1 = m1 / (1 − β1ⁿ) and m̂2 = m2 / (1 − β2ⁿ)

    Parameters
    ----------
    params : filter banks, or groups of them
        A group may set its own `sums` and `symmetric`, which are as for `constraints.project`.
    lr, betas, eps
        As for ``torch.optim.Adam``.

    Examples
    --------
    >>> K = torch.rand(3, 2, 3, 3, dtype=torch.float64, requires_grad=True)
    >>> optimiser = BlockAdam([K], lr=0.01, sums="one")
    >>> K.square().sum().backward()
    >>> optimiser.step()
    >>> K.detach().sum((2, 3)).round(decimals=9).unique().tolist()
    [1.0]
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-2,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-20,
        *,
        sums: str = "one",
        symmetric: bool = False,
    ) -> None:
        if not (0 <= lr < torch.inf and eps > 0 and all(0 <= beta < 1 for beta in betas)):
            raise ValueError(
                f"lr={lr}, betas={betas} and eps={eps} do not fit. "
                "Pass a finite lr ≥ 0, betas in [0, 1) and eps > 0."
            )
        defaults = {"lr": lr, "betas": betas, "eps": eps, "sums": sums, "symmetric": symmetric}
        super().__init__(params, defaults)
        for group in self.param_groups:
            for bank in group["params"]:
                check_rule(bank, group["sums"], group["symmetric"])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move each bank against its gradient, and project it back."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for xi in group["params"]:
                if xi.grad is not None:
                    self._move(xi, xi.grad, group)
        return loss

    def _move(self, xi: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        beta1, beta2 = group["betas"]
        constraints = group["sums"], group["symmetric"]
        zeros, state = torch.zeros_like(xi), self.state[xi]
        if not state:
            state.update(step=0, first=zeros.clone(), second=zeros.clone())
        state["step"] += 1
        n, m1, m2 = state["step"], state["first"], state["second"]

        # What the projection would undo cannot move the taps, and must not inflate m2.
        g = project(gradient, *constraints) - project(zeros, *constraints)
        m1.lerp_(g, 1 - beta1)
        m2.lerp_(block_mean(g.square(), *constraints), 1 - beta2)
        m1_hat = m1 / (1 - beta1**n)
        m2_hat = m2 / (1 - beta2**n)
        xi.copy_(project(xi - group["lr"] * m1_hat / (m2_hat.sqrt() + group["eps"]), *constraints))


def best_weight(score: Callable[[float], float], guess: float, factor: float = 1.25) -> float:
    """Return the weight with the highest score among all that were tried.

    It walks uphill from `guess` in steps of `factor`, and tries the vertex of a parabola through
    the top. If the score there belies the parabola, it searches between the top's neighbours.
    """
    tried: dict[float, float] = {}

    def at(steps: float) -> float:
        if steps not in tried:
            tried[steps] = float(score(guess * factor**steps))
        return tried[steps]

    top = 0
    while at(top) < max(at(top - 1), at(top + 1)) and abs(top) < _FURTHEST:
        top += 1 if at(top + 1) > at(top - 1) else -1
    slope, bend = (at(top + 1) - at(top - 1)) / 2, 2 * at(top) - at(top - 1) - at(top + 1)
    if at(top) < max(at(top - 1), at(top + 1)):
        advise(f"The score still rises at the weight {guess * factor**top:.3g}. Start from there.")
    elif bend > 0:
        promised = at(top) + slope**2 / (2 * bend)
        if abs(at(top + slope / bend) - promised) > _MISFIT * bend:
            scipy.optimize.minimize_scalar(
                lambda steps: -at(steps), bounds=(top - 1, top + 1), options={"xatol": _FINEST}
            )
    return float(guess * factor ** max(tried, key=at))
