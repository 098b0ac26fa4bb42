"""A data term behind a linear operator, ``G(u) = H(Bu)``, as one more constraint of Algorithm 1.

Call ``w = Bu`` an unknown of its own. Then H meets only w, through its proximal map, and the
constraint ``Bu − w = 0`` gets a dual variable q, which ascends as p does. All that u feels of q is
the image ``B*q``. A step of u against that force is the step of a *denoising* problem whose data is
u less the force. So the solver stays as it is, and its data is replaced before every iteration.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._common.arrays import Array, as_tensor, per_image
from ._custom import as_term
from ._operator import Functions, Operator, rough_inverse
from ._pixelwise import SquaredError
from ._term import DataTerm, Term, Units

# These set only the pace. They were fitted to the fastest solves of blurs and tomograms.
_DIAGONALISED = 0.6  # a factor on the force that a term without curvature has,
_FLAT = 5  # or without a transform this one, if H has no curvature either
_CURVED = 2  # if it has, the force is √(this · α · stiffness)
_FLAT_STEP = 0.15  # τ_w without curvature, in units of the squared norm
_WEAKEST = 1e-6  # the force over the stiffness


class Composed(Term):
    """``G(u) = term(forward(u))``: a model of the noise, behind any linear operator.

    Parameters
    ----------
    term : data term
        It holds the measurements, in the shape that `forward` returns, which may be a vector.
        Further leading axes are a batch. Any sum over pixels will do: `SquaredError` with or
        without weights, `L1`, `Poisson`, `KnownPixels`, or your own. Complex measurements need
        `SquaredError`.
    forward : function
        Maps one image to its measurements. Its norm is estimated.
    shape : (M, N) or (L, M, N)
        The size of the image, or of the volume. Given (B, C, M, N), as deepinv has it, `forward`
        gets one image at a time in the shape (1, 1, M, N).
    adjoint : function, optional
        Maps measurements to an image, and must pass a dot-product test. Without it, `forward` must
        be written in PyTorch, and autograd supplies the adjoint. With it, both may be in NumPy.
    complex_image : bool, optional
        Whether the unknown image is complex, as in MRI. By default it is real, unless no real image
        can give the measurements: they are complex, and `forward` refuses real images or keeps them
        real.

    Examples
    --------
    Sums of neighbouring pixels were measured, and one of them went wrong.

    >>> from tgvlib import fidelity, solve
    >>> sums = fidelity.L1([[1.0, 3.0, 5.0, 30.0, 9.0, 11.0, 13.0]])
    >>> term = Composed(sums, lambda u: u[:, 1:] + u[:, :-1], (1, 8))
    >>> abs(solve(term, 2, 4, tol=1e-4).u.round(1))
    array([[0., 1., 2., 3., 4., 5., 6., 7.]])
    """

    kernel = SquaredError.kernel
    operator: Operator
    inner: Term

    def __init__(
        self,
        term: DataTerm,
        forward: Callable[[Any], Array],
        shape: tuple[int, ...],
        adjoint: Callable[[Any], Array] | None = None,
        *,
        complex_image: bool | None = None,
    ) -> None:
        inner = as_inner_term(term)
        y, numpy = inner.f, not isinstance(inner.given, Tensor)
        operator = Functions(forward, adjoint, shape, y, numpy, complex_image)
        sample, given = operator.sample, tuple(term.shape)
        batch = given[: len(given) - sample.ndim]
        if (*batch, *sample.shape) != given:
            raise ValueError(
                f"The measurements have shape {given}, and forward returns "
                f"{tuple(sample.shape)}. They must agree, but for leading axes of a batch."
            )
        if y.is_complex() and not sample.is_complex():
            raise TypeError("measurements is complex, and forward is real. Pass the real part.")
        if sample.is_complex() and not inner.takes_complex:
            raise TypeError(f"forward is complex, and {inner.name} is real. Use SquaredError.")
        inner = flat_batch(inner.with_data(y.to(sample.dtype), inner.weight), sample.ndim)
        guess = rough_inverse(operator, inner.f, inner.weight > 0 if inner.weighted else None)
        self.compose(inner, operator, guess.view(*batch, *operator.shape))
        self.runs_users_code = True

    def compose(self, inner: Term, operator: Operator, guess: Tensor) -> None:
        """Keep H for a flat batch, B, and a first guess in the shape of the result."""
        self.hold(inner.given, guess)
        self.inner, self.operator, self.dims = inner, operator, len(operator.shape)
        self.has_slope = inner.kernel == SquaredError.kernel
        self.runs_users_code, self.can_be_centred = inner.runs_users_code, inner.can_be_centred

    @classmethod
    def identity(cls, term: Term) -> "Composed":
        """Return the same G as ``H(u)``, which leaves the proximal map of u free for a box."""
        composed = cls.__new__(cls)
        operator = Operator(term.f.shape[-term.dims :])
        composed.compose(flat_batch(term, term.dims), operator, term.f)
        return composed

    def over(self, dims: int) -> Self:
        """An operator on images serves a volume slice by slice."""
        if dims < self.dims:
            raise ValueError(
                "spacing has two lengths, and the operator acts on volumes. Pass three."
            )
        term = super().over(dims)
        if dims > self.dims:
            stacked = self.inner.map(lambda x: x.unflatten(0, (-1, self.f.shape[-3])))
            term.inner = flat_batch(stacked, self.inner.dims + 1)
        return term

    def slope(self, u: Tensor) -> Tensor:
        return self.operator.adjoint(self.inner.slope(self.operator.forward(u)))

    def value(self, u: Tensor) -> Tensor:
        images = u.reshape(-1, *u.shape[-self.dims :])
        return self.inner.value(self.operator.forward(images)).view(u.shape[: -self.dims])

    def units(self, alpha: Tensor, span: float | None = None) -> Units:
        """Without a transform, u must take shorter steps, which a larger force gives it."""
        centre, size, force = super().units(alpha, span)
        force = force * (_DIAGONALISED if self.operator.is_diagonalised else _FLAT)
        if self.inner.curved:
            stiffness = self._stiffness(size)
            if not self.operator.is_diagonalised:
                force = stiffness * (_CURVED * alpha / stiffness).sqrt()
            force = force.clamp(_WEAKEST * stiffness, stiffness)
        return Units(centre, size, force)

    def _stiffness(self, size: Tensor) -> Tensor:
        """Return the force that G exerts over this distance, where it is most curved."""
        own = self.inner.units(self.inner.f.real.new_ones(()))
        return size * self.operator.norm**2 * (own.force / own.range).view_as(size)

    def in_units(self, units: Units) -> "StandIn":
        f, y = units.express(self.batch()[0]), self.inner.f
        centre = self.operator.forward(units.centre.expand_as(f))
        inner = self.inner.in_units(
            Units(centre, per_image(units.range, y), per_image(units.force, y))
        )
        step = torch.full_like(units.force, _FLAT_STEP)
        if self.inner.curved:
            step = (units.force / self._stiffness(units.range)).sqrt()
        return StandIn(f, self.operator, inner, step * self.operator.norm**2)


class LeastSquares(Composed):
    """``G(u) = ½ |forward(u) − measurements|²``: a `Composed` of `SquaredError`.

    The measurements are an array or a tensor, real or complex. The other arguments are those of
    `Composed`.

    Examples
    --------
    Three Fourier coefficients and TGV are enough to find a ramp.

    >>> import torch
    >>> from tgvlib import solve
    >>> def forward(u):
    ...     return torch.fft.fft(u)[0, :3]
    >>> y = forward(torch.arange(8.0)[None])
    >>> solve(LeastSquares(y, forward, (1, 8)), 1, 2, tol=1e-4).u.round(decimals=1).abs()
    tensor([[0., 1., 2., 3., 4., 5., 6., 7.]])
    """

    def __init__(
        self,
        measurements: Array,
        forward: Callable[[Any], Array],
        shape: tuple[int, ...],
        adjoint: Callable[[Any], Array] | None = None,
        *,
        complex_image: bool | None = None,
    ) -> None:
        if not as_tensor(measurements, "measurements", complex_too=True).isfinite().all():
            raise ValueError("measurements has NaN or infinite values. Let forward leave them out.")
        term = SquaredError(measurements)
        super().__init__(term, forward, shape, adjoint, complex_image=complex_image)


def as_inner_term(term: DataTerm) -> Term:
    """Return the H of a composition, or refuse what cannot be one."""
    if not isinstance(term, DataTerm):
        raise TypeError(
            f"term is a {type(term).__name__}. Pass a data term, such as "
            "fidelity.SquaredError(measurements) or fidelity.Poisson(counts)."
        )
    if (inner := as_term(term)).operator:
        raise TypeError(f"{inner.name} has an operator already. Apply both in one function.")
    return inner


def flat_batch(term: Term, dims: int) -> Term:
    """Return a term whose last `dims` axes make one image, with one axis before them."""
    return term.over(dims).map(lambda x: x.reshape(-1, *x.shape[-dims:]))


class StandIn(SquaredError):  # noqa: N818, since it is no exception
    """The squared error that the iteration sees in place of ``H(Bu)``, in the solver's units."""

    tensors = (*SquaredError.tensors, "inner_step")
    least_at_data = False
    operator: Operator
    inner: Term

    def __init__(self, f: Tensor, operator: Operator, inner: Term, inner_step: Tensor) -> None:
        self.hold(f, f)
        self.dims, self.weight = f.ndim - 1, self.weight * operator.copies(f)
        self.operator, self.inner, self.inner_step = operator, inner, inner_step


class Splitting:
    """The unknown w and the dual variable q, which take one step for each step of u.

    ::

        q⁺ = q + Σ (Bu − w),   q̄ = 2q⁺ − q
        w⁺ = prox of τ_w H at w + τ_w q̄

    The step is ``Σ = 1 / (|B|² + τ_w)``. For a blur, ``|B|²`` is taken frequency by frequency, as
    in the Fourier step of p, and q is kept as a spectrum. The `adjoint` state passes through the
    derivative of the proximal map instead.
    """

    def __init__(self, G: Term, u: Tensor, q: Tensor | None = None, adjoint: bool = False) -> None:
        assert isinstance(G, StandIn)
        self.operator = B = G.operator
        self.w = B.inverse(B.transformed(u.clone()))
        self.q = self.w.new_zeros(()) if q is None else q
        self.tau = per_image(G.inner_step, self.w)
        self.sigma, self.copies = 1 / (B.power(u) + self.tau), B.copies(u)
        self.prox = G.inner.prox_derivative if adjoint else G.inner.prox

    def step(self, u: Tensor, rho: float) -> Tensor:
        """Move q and w, and return the stand-in's next data: u less the force ``B*q̄``."""
        B = self.operator
        change = (B.transformed(u) - B.transform(self.w)) * self.sigma
        q_bar, self.q = self.q.add(change, alpha=2), self.q.add(change, alpha=rho)
        moved = self.w.addcmul(self.tau, B.inverse(q_bar))
        self.w = self.w.lerp(B.where_measured(moved, lambda z: self.prox(z, self.tau)), rho)
        return u - B.transformed_adjoint(q_bar) / self.copies
