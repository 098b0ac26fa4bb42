"""The data term of denoising."""

import torch
from torch import Tensor

from .._common.arrays import Array, as_tensor, products, squares
from ._operator import Operator
from ._solver_term import SolverTerm
from ._units import Units


class SquaredError(SolverTerm):
    """``G(u) = ½ Σ weights · (u − data)²``, for Gaussian noise.

    Parameters
    ----------
    data : array or tensor of shape (..., M, N)
        Real or complex.
    weights : array or tensor, optional
        One per pixel, such as the inverse of its variance. Where it is zero the data is ignored.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(SquaredError([[0.0, 9.0, 2.0]], [[1, 0, 1]]), 0.1, 0.2).u.round(3)
    array([[0., 1., 2.]])
    """

    kernel = "squared error"
    curved = takes_complex = has_slope = True
    _ignored: Tensor | None = None  # the data less the guess that replaced it

    def __init__(self, data: Array, weights: Array | None = None) -> None:
        if weights is None:
            super().__init__(data)
            return
        weight = as_tensor(weights, "weights")
        if not (weight.isfinite().all() and (weight >= 0).all()):
            raise ValueError("weights has negative, NaN or infinite values. Pass zero or more.")
        self._weigh(data, weight, "weights")
        if weight.requires_grad:  # a weight of zero could grow, and its data would then count
            images = as_tensor(data, "data", complex_too=True)
            self._ignored = torch.where(images.isfinite(), images - self.f, 0).detach()

    @classmethod
    def unchecked(cls, f: Tensor, weight: Tensor, operator: Operator | None) -> "SquaredError":
        """Return the term for tensors (B, M, N) that the library has made itself."""
        term = cls.__new__(cls)
        term.hold(f, f)
        term.dims = f.ndim - 1
        return term.with_data(f, weight, operator)

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        return self.f.addcdiv(u - self.f, 1 + tau * self.weight)

    def slope(self, u: Tensor) -> Tensor:
        f, weight = self.batch()
        if self._ignored is not None:
            f = f + self._ignored.to(f.device).reshape(f.shape)
        return weight * (u - f) if self.weighted else u - f

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        return U / (1 + tau * self.weight)

    def value(self, u: Tensor) -> Tensor:
        return self.total(self.weight * squares(u - self.f)) / 2

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = self.total(products(force, self.f))
        curvature = self.total(torch.where(self.weight > 0, squares(force) / self.weight, 0))
        t = torch.minimum((slope / curvature).nan_to_num(0.0).clamp(min=0), limit)
        return t * slope - t.square() * curvature / 2

    def units(self, alpha: Tensor, span: float | None = None) -> Units:
        """The force is the range times the mean curvature."""
        centre, size, force = self._measure(span)
        if self.weighted:
            weight = self.batch()[1]
            force = size * (self.total(weight.to(size)) / self.total(weight > 0)).view_as(size)
        return Units(centre, size, force)

    def in_units(self, units: Units) -> SolverTerm:
        f, weight = self.batch()
        f = units.express(f)
        return self.with_data(f, weight.to(f.real) * (units.range / units.force))
