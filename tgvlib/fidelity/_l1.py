"""The data term for impulse noise."""

import torch
from torch import Tensor

from .._common.arrays import Array
from ._solver_term import SolverTerm


class L1(SolverTerm):
    """``G(u) = Σ |u − data|``, for impulse noise. Weights near 0.6 suit data on any scale.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(L1([[1.0, 1.0, 1.0, 9.0, 1.0, 1.0, 1.0]]), 1, 2, tol=1e-5).u.round(2)
    array([[1., 1., 1., 1., 1., 1., 1.]])
    """

    kernel = "L1"

    def __init__(self, data: Array) -> None:
        super().__init__(data)

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        step = tau * self.weight
        return self.f.clamp(u - step, u + step)

    def value(self, u: Tensor) -> Tensor:
        return self.total(self.weight * (u - self.f).abs())

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = self.total(force * self.f)
        return torch.where(slope > 0, limit.minimum(self.room(force.abs())) * slope, 0)
