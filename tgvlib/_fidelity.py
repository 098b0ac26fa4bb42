"""Data terms G(u), which tie the solution to what was measured."""

from typing import NamedTuple

import torch
from torch import Tensor


class SquaredError(NamedTuple):
    """``G(u) = ½ Σ weight · (u − f)²``."""

    f: Tensor
    weight: Tensor

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        """Return the minimiser of ``G(·) + |· − u|² / 2τ``."""
        return self.f + (u - self.f) / (1 + tau * self.weight)

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        """Apply the derivative of `prox` to U."""
        return U / (1 + tau * self.weight)

    def value(self, u: Tensor) -> Tensor:
        """Return G(u) for each image."""
        return (self.weight * (u - self.f).square()).sum((-2, -1)) / 2

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        """Return the largest ``min_u G(u) + t ⟨force, u⟩`` for t between 0 and `limit`."""
        slope = (force * self.f).sum((-2, -1))
        curvature = torch.where(self.weight > 0, force.square() / self.weight, 0).sum((-2, -1))
        t = torch.minimum((slope / curvature).nan_to_num(0.0).clamp(min=0), limit)
        return t * slope - t.square() * curvature / 2


class Exact(NamedTuple):
    """``G(u) = 0`` if u equals f wherever the weight is positive, and infinity otherwise."""

    f: Tensor
    weight: Tensor

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        """Return the nearest image that agrees with the data."""
        return torch.where(self.weight > 0, self.f, u)

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        """Apply the derivative of `prox` to U."""
        return torch.where(self.weight > 0, 0, U)

    def value(self, u: Tensor) -> Tensor:
        """Return G(u) for each image that `prox` returned."""
        return u.new_zeros(len(u))

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        """Return the largest ``min_u G(u) + t ⟨force, u⟩`` for t between 0 and `limit`."""
        slope = (force * self.f).sum((-2, -1))
        return torch.where(slope > 0, limit * slope, 0)


Fidelity = SquaredError | Exact
