"""The data term for counted photons."""

import torch
from torch import Tensor

from .._common.arrays import Array, per_image
from ._solver_term import SolverTerm
from ._units import Units


class Poisson(SolverTerm):
    """``G(u) = Σ u − counts + counts · log(counts / u)`` for u ≥ 0, for counted photons.

    That is the negative log-likelihood, less its smallest value. Weights of about
    ``0.7 / √(mean count)`` suit photographs.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(Poisson([[3, 0, 6, 0, 3]]), 9, 90, tol=1e-5).u.round(2)
    array([[2.4, 2.4, 2.4, 2.4, 2.4]])
    """

    kernel, curved = "Poisson", True

    def __init__(self, counts: Array) -> None:
        super().__init__(counts, "counts")
        if negative := int((self.f < 0).sum()):
            raise ValueError(
                f"counts has {negative} negative value(s), which no Poisson process gives. "
                "Pass the counts before any background was subtracted, or use SquaredError."
            )

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        """Return the positive root of ``x² − (u − τ) x − τ f``, in a form that never cancels."""
        step = tau * self.weight
        half, product = (u - step) / 2, step * self.f
        least = torch.finfo(u.dtype).tiny  # the root has no derivative at zero
        larger = (half.square() + product).clamp(min=least).sqrt() + half.abs()
        root = torch.where(half < 0, product / larger, larger)
        return torch.where(self.weight > 0, root, u)

    def feasible(self, u: Tensor) -> Tensor:
        return torch.where(self.weight > 0, u.maximum(1e-12 * self.f), u)

    def value(self, u: Tensor) -> Tensor:
        density = u - self.f + self.f.xlogy(self.f) - self.f.xlogy(u)
        return self.total(torch.where(self.weight > 0, self.weight * density, 0))

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        t = limit.minimum((1 - 1e-9) * self.room(-force)).clamp(max=1)
        t = per_image(t, force)
        density = self.weight * self.f * (t * force / self.weight).log1p()
        return self.total(torch.where(self.weight > 0, density, 0)).clamp(min=0)

    def units(self, alpha: Tensor, span: float | None = None) -> Units:
        """Counts cannot be centred, and the curvature is one over the count."""
        centre, size, _ = self._measure(span)
        mean = per_image(self.batch()[0].to(size).flatten(1).mean(1), size)
        return Units(0 * centre, size, torch.where(mean > 0, size / mean.where(mean > 0, 1), 1))
