"""What a data term is: `DataTerm` for anybody's, and `Term` for what the solver can speed up."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor

from .._common.arrays import Array, as_images, as_tensor, per_image, wide
from .._common.devices import move

if TYPE_CHECKING:
    from ._operator import Operator

_TYPICAL_WEIGHT = 0.05  # in the solver's units: fitted to the fastest solves on photographs


class DataTerm:
    """The base of all data terms. Derive from it to write your own.

    Pass the data to ``super().__init__``, and define `prox` and `value` with PyTorch's operations,
    for the numbers as given. G must be convex, and a sum over pixels. The solver then runs on the
    PyTorch back end, and reports an upper bound but no lower one. The same term serves a volume,
    whose slices are then its batch.

    Attributes
    ----------
    f : tensor of shape (..., M, N)
        The data. The solver starts from it, and `tol` is a share of its range.

    Examples
    --------
    A squared error for images that cannot be negative:

    >>> import torch
    >>> class NonNegative(DataTerm):
    ...     def prox(self, u, tau):
    ...         return ((u + tau * self.f) / (1 + tau)).clamp(min=0)
    ...
    ...     def value(self, u):
    ...         return torch.where(u < 0, torch.inf, (u - self.f) ** 2 / 2).sum((-2, -1))
    >>> from tgvlib import solve
    >>> solve(NonNegative([[-1.0, -1.0, 1.0, 1.0]]), 0.2, 9, tol=1e-5).u.round(2)
    array([[0. , 0. , 0.8, 1. ]])
    """

    takes_complex = False

    def __init__(self, data: Array, name: str = "data") -> None:
        values = as_tensor(data, name, self.takes_complex)
        self.f = as_images(as_rows(values), name, self.takes_complex)
        self.given, self.shape = data, values.shape  # results are of this kind and shape

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        """Return the x that minimises ``G(x) + Σ (x − u)² / 2τ``. τ may differ between pixels."""
        raise TypeError(f"{type(self).__name__} has no proximal map. Define its method prox.")

    def value(self, u: Tensor) -> Tensor:
        """Return G(u) for each image: a tensor of shape (...)."""
        raise TypeError(f"{type(self).__name__} has no value. Define its method value.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(images of shape {tuple(self.f.shape)})"


def as_rows(values: Tensor) -> Tensor:
    """Return a vector of measurements, which an operator may give, as an image of one row."""
    return values[None] if values.ndim == 1 else values


class Units(NamedTuple):
    """Each image's centre and range, and the unit of its weights. All have shape (B, 1, 1).

    The solver centres each image, divides it by its range, and divides its weights by a typical
    force of the data term. So one set of step sizes serves every scale, and float32 spends none of
    its digits on an offset. Units set the pace of a solve, and never its result.
    """

    centre: Tensor
    range: Tensor
    force: Tensor  # the energy's unit is range · force

    @classmethod
    def of(cls, f: Tensor, span: float | None = None) -> "Units":
        """Measure images (B, M, N), unless their range is given. A flat one counts as 1 high.

        Complex values have no ends. Their range is their greatest distance from their mean.
        """
        values = wide(f).flatten(1) if f.is_complex() else f.flatten(1)
        if f.is_complex():
            centre = values.mean(1)
            size = (values - centre[:, None]).abs().amax(1)
        else:
            low, high = wide(values.amin(1)), wide(values.amax(1))
            centre, size = low + (high - low) / 2, high - low
        if not size.isfinite().all():
            raise ValueError("The data's range overflows float64. Divide it by a constant.")
        size = torch.full_like(size, span) if span else torch.where(size > 0, size, 1)
        return cls(per_image(centre, f), per_image(size, f), per_image(size, f))

    def express(self, f: Tensor) -> Tensor:
        """Return images (B, M, N) in these units."""
        return (f - self.centre) / self.range


class Term(DataTerm):
    """A data term that the solver can rescale, split into images and move. It is not public.

    A new one defines `prox` and `value`, in which each pixel counts `weight` times, and states its
    `homogeneity`. The other defaults are right if G is a finite sum over pixels that depends only
    on u − f. "Contributing" says which to replace otherwise, or for speed, a bound or a gradient.
    """

    # The power d for which scaling u and f by s scales G by sᵈ. The class that defines `prox` must
    # state it, or the solver will not rescale the term, and treats it as it does a user's.
    homogeneity: int
    tensors: tuple[str, ...] = ("f", "weight")  # all that has an entry for each image
    dims = 2  # how many of the last axes make one image
    weighted = False  # whether the weight of each pixel was given
    pixelwise = True  # whether f and `weight` say all about a pixel, so that it can lie on a canvas
    separable = True  # whether G is a sum over pixels, so that a box only clips its `prox`
    can_be_centred = True  # whether G stays as it is when u and f get the same offset
    least_at_data = False  # whether f itself minimises G, so that a plane needs no iteration
    curved = False  # whether G bends upwards at every pixel that has weight
    has_curvature = False  # whether it has `curvature`, which plug-and-play needs
    bends_unevenly = False  # whether that depends on u
    holds_pixels = False  # whether G is a constraint, which holds some pixels at the data
    has_slope = False  # whether it has `slope` and `prox_derivative`, which Algorithm 2 needs
    runs_users_code = False  # whose answers may change once the solve is over
    kernel: str | None = None  # the name of `prox` in the fused kernels, if they have it
    operator: "Operator | None" = None  # the B of G(u) = H(Bu). Then f is only a first guess,
    inner: "Term | None" = None  # and this is H

    def __init__(self, data: Array, name: str = "data") -> None:
        super().__init__(data, name)
        self.weight = self.f.real.new_ones(()).expand_as(self.f)

    def hold(self, given: Array, f: Tensor) -> None:
        """Keep the data, with a weight of 1. Results are of the kind of `given`."""
        self.given, self.shape = given, f.shape
        self.f, self.weight = f, f.real.new_ones(()).expand_as(f)

    # The mathematics beyond `prox` and `value`.

    def feasible(self, u: Tensor) -> Tensor:
        """Return the nearest image at which G is finite."""
        return u

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        """Return the largest ``min_u G(u) + t ⟨force, u⟩`` that is certain, for 0 ≤ t ≤ limit.

        Where a pixel has no weight, the force is taken to vanish.
        """
        return torch.full_like(limit, -torch.inf)

    def slope(self, u: Tensor) -> Tensor:
        """Return ∇G(u) for images (B, M, N). For a constraint, return how far u breaks it."""
        raise TypeError(f"{self.name} has no slope.")

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        """Apply the derivative of `prox` to U, if that is the same at every u."""
        raise TypeError("Algorithm 2 needs an affine proximal map. Use SquaredError.")

    def curvature(self, u: Tensor) -> Tensor:
        """Return the weights of the squared error that has the same slope as G at u."""
        return self.weight

    def typical_curvature(self) -> Tensor:
        """Return the mean (B,) of those weights, in which each counts as much as it weighs."""
        weight = self.batch()[1]
        share = weight / per_image(self.total(weight), weight)  # a square could overflow
        return self.total(share * weight)

    def total(self, density: Tensor) -> Tensor:
        """Return the sum over each image."""
        return density.sum(list(range(-self.dims, 0)))

    # The way into the solver's units, and back.

    def units(self, alpha: Tensor, span: float | None = None) -> Units:
        """Return units in which this term looks to the steps like that of denoising.

        A term without curvature has only the smaller TGV weight `alpha` (B, 1, 1) to go by.
        """
        f, weight = self.batch()
        if self.weighted:  # the guesses in the holes are no data
            some = f.flatten(1).gather(1, weight.flatten(1).argmax(1, keepdim=True))
            f = torch.where(weight > 0, f, per_image(some, f))
        centre, size, _ = Units.of(f, span)
        centre = centre if self.can_be_centred else 0 * centre
        return Units(centre, size, torch.where(alpha > 0, alpha / _TYPICAL_WEIGHT, 1))

    def in_units(self, units: Units) -> "Term":
        """Return the term for a flat batch, with f in these units and G in range · force."""
        f, weight = self.batch()
        f, weight = units.express(f), weight.to(units.range)
        if self.homogeneity:  # no factor changes a constraint
            weight = weight * (units.range ** (self.homogeneity - 1) / units.force)
        return self.with_data(f, weight)

    def after_rounding(self, u: Tensor) -> Tensor:
        """Mend a result in the caller's units, if it was rounded to where G is infinite."""
        return u

    # Plumbing, which no term needs to change.

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def requires_grad(self) -> bool:
        """Whether anything that the term was made of asks for a gradient."""
        measured = self.inner is not None and self.inner.requires_grad
        return measured or any(getattr(self, name).requires_grad for name in self.tensors)

    def batch(self) -> tuple[Tensor, Tensor]:
        """Return the data and each pixel's weight, with shape (B, M, N)."""
        shape = (-1, *self.f.shape[-self.dims :])
        return self.f.reshape(shape), self.weight.reshape(shape)

    def over(self, dims: int) -> Self:
        """Return the term in which the last `dims` axes make one image."""
        if self.weighted and not (self.weight > 0).flatten(-dims).any(-1).all():
            raise ValueError("The data term hides every pixel of an image. Keep at least one.")
        term = copy.copy(self)
        term.dims = dims
        return term

    def with_data(self, f: Tensor, weight: Tensor) -> Self:
        """Return a term of the same kind for other numbers, without checking them."""
        term = copy.copy(self)
        term.f, term.weight = f, weight
        return term

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return the term with a function applied to each of its `tensors`."""
        term = copy.copy(self)
        for name in self.tensors:
            setattr(term, name, function(getattr(self, name)))
        term.inner = self.inner and self.inner.map(function)
        return term

    def take(self, images: Tensor | slice) -> Self:
        """Return the term for some images of a flat batch."""
        term = self.map(lambda x: x[images])
        term.inner = self.inner and self.inner.take(images)
        return term

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        """Return the term on another device or in another precision."""
        return self.map(lambda x: move(x, device, dtype))

    def detach(self) -> Self:
        """Return the same term outside autograd."""
        term = self.map(Tensor.detach)
        term.inner = self.inner and self.inner.detach()
        return term
