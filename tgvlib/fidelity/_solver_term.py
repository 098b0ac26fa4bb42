"""What the solver needs of a data term, beyond its proximal map and its value."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from .._common.arrays import Array, as_field, as_images, per_image, require_finite
from .._common.devices import move
from ._holes import fill
from ._operator import Operator
from ._term import DataTerm
from ._units import Units

_TYPICAL_WEIGHT = 0.05  # in the solver's units: fitted to the fastest solves on photographs


class SolverTerm(DataTerm):
    """A data term that can be batched, scaled, moved and bounded. It is not public.

    The library's own terms derive from it, and `problem.Custom` makes one of a user's term.
    """

    kernel: str | None = None  # the name of `prox` in the fused kernels, if they have it
    operator: Operator | None = None  # if there is one, f is only a first guess
    canvas: Any = None  # on which f and the weight lie, once a problem has laid them out
    weighted = False  # whether the weight of each pixel was given
    dims = 2  # how many of the last axes make one image
    has_slope = False  # whether Algorithm 2 can differentiate the minimiser, given `slope`
    holds_pixels = False  # whether G is a constraint, which holds some pixels at the data
    curved = False  # whether G bends upwards at every pixel that has weight

    def __init__(self, data: Array, name: str = "data") -> None:
        self.hold(data, as_images(data, name, self.takes_complex))

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def requires_grad(self) -> bool:
        """Whether anything that the term was made of asks for a gradient."""
        measurements = [self.operator.y] if self.operator else []
        return any(x.requires_grad for x in (self.f, self.weight, *measurements))

    def detach(self) -> Self:
        """Return the same term outside autograd."""
        operator = self.operator and self.operator._replace(y=self.operator.y.detach())
        return self.with_data(self.f.detach(), self.weight.detach(), operator)

    def slope(self, u: Tensor) -> Tensor:
        """Return ∇G(u) for images (B, M, N). For a constraint, return how far u breaks it."""
        raise TypeError(f"{self.name} has no slope.")

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        """Apply the derivative of `prox` to U, if that is the same at every u."""
        raise TypeError("Algorithm 2 needs an affine proximal map. Use SquaredError.")

    def feasible(self, u: Tensor) -> Tensor:
        """Return the nearest image at which G is finite."""
        return u

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        """Return the largest ``min_u G(u) + t ⟨force, u⟩`` that is certain, for 0 ≤ t ≤ limit.

        Where a pixel has no weight, the force is taken to vanish.
        """
        return torch.full_like(limit, -torch.inf)

    def units(self, alpha: Tensor, span: float | None = None) -> Units:
        """Return units in which this term looks to the steps like that of denoising.

        A term without curvature has only the smaller TGV weight `alpha` (B, 1, 1) to go by.
        """
        centre, size, _ = self._measure(span)
        return Units(centre, size, torch.where(alpha > 0, alpha / _TYPICAL_WEIGHT, 1))

    def in_units(self, units: Units) -> "SolverTerm":
        """Return a flat batch in other units. This suits a term that grows in proportion to u."""
        f, weight = self.batch()
        f = units.express(f)
        return self.with_data(f, weight.to(f.real) * (1 / units.force))

    def batch(self) -> tuple[Tensor, Tensor]:
        """Return the data and each pixel's weight, with shape (B, M, N)."""
        shape = (-1, *self.f.shape[-self.dims :])
        return self.f.reshape(shape), self.weight.reshape(shape)

    def over(self, dims: int) -> Self:
        """Return the term in which the last `dims` axes make one image."""
        if self.weighted and not (self.weight > 0).flatten(-dims).any(-1).all():
            raise ValueError("The data term hides every pixel of an image. Keep at least one.")
        if dims == self.dims:
            return self
        term = copy.copy(self)
        term.dims = dims
        return term

    def total(self, density: Tensor) -> Tensor:
        """Return the sum over each image."""
        return density.sum(list(range(-self.dims, 0)))

    def room(self, force: Tensor) -> Tensor:
        """Return the largest t for which ``t · force ≤ weight``."""
        ratios = torch.where((self.weight > 0) & (force > 0), self.weight / force, torch.inf)
        return ratios.flatten(-self.dims).amin(-1)

    def with_data(self, f: Tensor, weight: Tensor, operator: Operator | None = None) -> Self:
        """Return a term of the same kind for other numbers, without checking them."""
        term = copy.copy(self)
        term.f, term.weight, term.operator = f, weight, operator or self.operator
        return term

    def take(self, images: Tensor | slice) -> Self:
        """Return the term for some images of a flat batch."""
        operator = self.operator and self.operator.take(images)
        return self.with_data(self.f[images], self.weight[images], operator)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        """Return the term on another device or in another precision."""
        f, weight = (move(x, device, dtype) for x in (self.f, self.weight))
        return self.with_data(f, weight, self.operator and self.operator.to(device, dtype))

    def hold(self, given: Array, f: Tensor) -> None:
        self.given, self.shape = given, f.shape  # results are of this kind and shape
        self.f, self.weight = f, f.real.new_ones(()).expand_as(f)

    def _weigh(self, data: Array, weight: Tensor, name: str) -> None:
        """Keep the data where it has weight, and replace the rest by a guess."""
        images = as_field(data, "data", self.takes_complex)
        if weight.ndim < 2 or weight.shape != images.shape[-weight.ndim :]:
            raise ValueError(
                f"{name} has shape {tuple(weight.shape)}, and the data {tuple(images.shape)}. "
                "Pass one value per pixel."
            )
        weight = move(weight, images.device)
        known = weight.expand_as(images) > 0
        # A slice without data makes sense only in a volume, and `over` will check that it is one.
        dims = 2 if known.flatten(-2).any(-1).all() else 3
        f, known = (x.reshape(-1, *images.shape[-dims:]) for x in (images, known))
        if not known.flatten(1).any(1).all():
            raise ValueError(f"{name} hides every pixel of an image. Keep at least one.")
        require_finite(f[known], "data, where it counts,")
        self.hold(data, fill(f, known).view(images.shape))
        self.weight, self.weighted = weight.expand_as(images), True

    def _measure(self, span: float | None) -> Units:
        f, weight = self.batch()
        if self.weighted:  # the guesses in the holes are no data
            some = f.flatten(1).gather(1, weight.flatten(1).argmax(1, keepdim=True))
            f = torch.where(weight > 0, f, per_image(some, f))
        return Units.of(f, span)
