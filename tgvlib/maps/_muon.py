"""Muon: momentum, with each layer's step made orthogonal, so that no direction is neglected."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._common.devices import has_bfloat16

_MOMENTUM, _DECAY = 0.95, 0.02
_QUINTIC = 3.4445, -4.7750, 2.0315  # five rounds of it take any singular value to near 1
_ADAM_SIZE = 0.2  # the usual RMS of a step of Adam, so that both can share a learning rate


def orthogonalised(matrix: Tensor) -> Tensor:
    """Return about U Vᵀ for the matrix U Σ Vᵀ, by Newton and Schulz's iteration."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    (a, b, c), x = _QUINTIC, matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x


class Muon(torch.optim.Optimizer):
    """Unlike the one in recent versions of PyTorch, it takes convolutions."""

    def __init__(self, weights: Iterable[Tensor], lr: float) -> None:
        super().__init__(weights, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in (x for x in group["params"] if x.grad is not None):
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                ahead = weight.grad.lerp(momentum, _MOMENTUM).flatten(1)
                coarse = ahead.bfloat16() if has_bfloat16(ahead.device) else ahead
                step = orthogonalised(coarse).to(ahead) * (_ADAM_SIZE * max(ahead.shape) ** 0.5)
                weight.mul_(1 - group["lr"] * _DECAY).sub_(
                    step.reshape(weight.shape), alpha=group["lr"]
                )
