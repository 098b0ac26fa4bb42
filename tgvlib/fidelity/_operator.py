"""Least squares with a linear operator, as one more dual variable of Algorithm 1.

Write ``G(u) = ½ |Au − y|²`` as ``max ⟨Au − y, q⟩ − ½ |q|²``. Then q ascends as p does, and all that
u feels of it is the image ``A*q``. A step of u against that pull is the step of a *denoising*
problem whose data is u less the pull. So the solver stays as it is, and its data is replaced before
every iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.devices import move

Map = Callable[[Tensor], Tensor]


class Operator(NamedTuple):
    """``G(u) = |Au − y|² / (2 · pace · norm²)``, on images (B, M, N)."""

    forward: Map
    adjoint: Map
    y: Tensor  # (B, ...), real or complex
    norm: float  # at least that of A
    pace: Tensor  # (B, 1, 1): the step of q. The smaller it is, the longer the steps of u may be.
    psf: Tensor | None = None  # if A is a blur, for which there is a kernel

    @classmethod
    def of(
        cls, forward: Map, adjoint: Map, y: Tensor, norm: float, psf: Tensor | None = None
    ) -> "Operator":
        """Return the term at a pace of 1."""
        return cls(forward, adjoint, y, norm, y.real.new_ones(len(y), 1, 1), psf)

    def gradient(self, u: Tensor) -> Tensor:
        """Return ``A*(Au − y)``."""
        return self.adjoint(self.forward(u) - self.y)

    def value(self, u: Tensor) -> Tensor:
        """Return G(u) for each image."""
        squares = (self.forward(u) - self.y).abs().square().reshape(len(u), -1).sum(1)
        return squares / (2 * self.pace.flatten() * self.norm**2)

    def take(self, images: Tensor | slice) -> "Operator":
        """Return the term for some of the images."""
        return self._replace(y=self.y[images], pace=self.pace[images])

    def to(self, device: torch.device, dtype: torch.dtype) -> "Operator":
        """Return the term on another device or in another precision."""
        return self._replace(y=move(self.y, device, dtype), pace=move(self.pace, device, dtype))

    def on_volumes(self, slices: int) -> "Operator":
        """Return the term that applies this one to every slice of volumes."""

        def by_slices(apply: Map) -> Map:
            return lambda x: apply(x.flatten(0, 1)).unflatten(0, (-1, slices))

        maps, y = map(by_slices, (self.forward, self.adjoint)), self.y.unflatten(0, (-1, slices))
        return Operator.of(next(maps), next(maps), y, self.norm)

    def homogeneous(self) -> "Operator":
        """Return the term with y = 0, which is what the adjoint state feels."""
        return self._replace(y=torch.zeros_like(self.y))


class Pull:
    """The image ``A*q``, in units of a step of u."""

    def __init__(self, operator: Operator, gradient: Map, start: Tensor) -> None:
        self._gradient, self._pull = gradient, start
        self._gain = 1 / (operator.norm**2 * (1 + operator.pace))
        self._decay = operator.pace / (1 + operator.pace)

    def ascend(self, u: Tensor, rho: float) -> Tensor:
        """Let q ascend, and return u less the extrapolated pull."""
        change = (self._gradient(u) * self._gain).addcmul_(self._decay, self._pull, value=-1)
        data = (u - self._pull).sub_(change, alpha=2)
        self._pull = self._pull.add(change, alpha=rho)
        return data
