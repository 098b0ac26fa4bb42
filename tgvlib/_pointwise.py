"""Data terms that act on each pixel by itself, as the iteration sees them.

Each has a proximal map, a value, the nearest image at which that value is finite, and a dual value:
the largest ``min_u G(u) + t ⟨force, u⟩`` that it can certify for t between 0 and a limit.
Where the weight is zero, the dual value is that of a force that vanishes there.
"""

from typing import NamedTuple

import torch
from torch import Tensor


def _total(density: Tensor) -> Tensor:
    return density.sum((-2, -1))


def _room(force: Tensor, weight: Tensor) -> Tensor:
    """Return the largest t for which ``t · force ≤ weight``."""
    return torch.where((weight > 0) & (force > 0), weight / force, torch.inf).amin((-2, -1))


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

    def feasible(self, u: Tensor) -> Tensor:
        return u

    def value(self, u: Tensor) -> Tensor:
        return _total(self.weight * (u - self.f).square()) / 2

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = _total(force * self.f)
        curvature = _total(torch.where(self.weight > 0, force.square() / self.weight, 0))
        t = torch.minimum((slope / curvature).nan_to_num(0.0).clamp(min=0), limit)
        return t * slope - t.square() * curvature / 2


class Exact(NamedTuple):
    """``G(u) = 0`` if u equals f wherever the weight is positive, and infinity otherwise."""

    f: Tensor
    weight: Tensor

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        return self.feasible(u)

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        return torch.where(self.weight > 0, 0, U)

    def feasible(self, u: Tensor) -> Tensor:
        return torch.where(self.weight > 0, self.f, u)

    def value(self, u: Tensor) -> Tensor:
        return u.new_zeros(len(u))

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = _total(force * self.f)
        return torch.where(slope > 0, limit * slope, 0)


class Absolute(NamedTuple):
    """``G(u) = Σ weight · |u − f|``."""

    f: Tensor
    weight: Tensor

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        step = tau * self.weight
        return self.f.clamp(u - step, u + step)

    def feasible(self, u: Tensor) -> Tensor:
        return u

    def value(self, u: Tensor) -> Tensor:
        return _total(self.weight * (u - self.f).abs())

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = _total(force * self.f)
        return torch.where(slope > 0, limit.minimum(_room(force.abs(), self.weight)) * slope, 0)


class Poisson(NamedTuple):
    """``G(u) = Σ weight · (u − f + f log(f / u))``, for u ≥ 0."""

    f: Tensor
    weight: Tensor

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        """Return the positive root of ``x² − (u − τ) x − τ f``, in a form that never cancels."""
        step = tau * self.weight
        half, product = (u - step) / 2, step * self.f
        larger = (half.square() + product).sqrt() + half.abs()
        root = torch.where(half < 0, product / larger, larger)
        return torch.where(self.weight > 0, root, u)

    def feasible(self, u: Tensor) -> Tensor:
        return torch.where(self.weight > 0, u.maximum(1e-12 * self.f), u)

    def value(self, u: Tensor) -> Tensor:
        density = u - self.f + self.f.xlogy(self.f) - self.f.xlogy(u)
        return _total(torch.where(self.weight > 0, self.weight * density, 0))

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        t = limit.minimum((1 - 1e-9) * _room(-force, self.weight)).clamp(max=1).view(-1, 1, 1)
        density = self.weight * self.f * (t * force / self.weight).log1p()
        return _total(torch.where(self.weight > 0, density, 0)).clamp(min=0)


Pointwise = SquaredError | Exact | Absolute | Poisson
