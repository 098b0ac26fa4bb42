"""The data term of inpainting."""

import torch
from torch import Tensor

from .._common.arrays import Array, as_mask
from ._solver_term import SolverTerm
from ._units import Units


class KnownPixels(SolverTerm):
    """``G(u) = 0`` if u equals the data wherever `known` is True, and infinity otherwise.

    The other values are ignored, even NaN. Only the ratio of the two weights matters.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(KnownPixels([[0.0, 1.0, float("nan")]], [[True, True, False]]), 1, 2).u.round(3)
    array([[0., 1., 2.]])
    """

    kernel = "known pixels"
    has_slope = holds_pixels = True

    def __init__(self, data: Array, known: Array) -> None:
        self._weigh(data, as_mask(known, "known").float(), "known")

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        return self.feasible(u)

    def slope(self, u: Tensor) -> Tensor:
        f, known = self.batch()
        return torch.where(known > 0, u - f, 0)

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        return torch.where(self.weight > 0, 0, U)

    def feasible(self, u: Tensor) -> Tensor:
        return torch.where(self.weight > 0, self.f, u)

    def value(self, u: Tensor) -> Tensor:
        return torch.where(self.total((self.weight > 0) & (u != self.f)) > 0, torch.inf, 0).to(u)

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = self.total(force * self.f)
        return torch.where(slope > 0, limit * slope, 0)

    def in_units(self, units: Units) -> SolverTerm:
        f, known = self.batch()
        f = units.express(f)
        return self.with_data(f, known.to(f))
