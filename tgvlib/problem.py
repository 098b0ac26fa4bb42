"""The saddle-point problem that Algorithms 1 and 2 solve, a point in it, and step sizes.

``min over u, v_L, v_K   max over p   G(u) + α1 |v_L| + α0 |v_K| + ⟨D²u − E L*v_L − K*v_K, p⟩``

The M×N image lies on a slightly larger, periodic *canvas* of P×Q pixels, where every operator is a
convolution. All fields have that size, and their first axis runs over a batch of B images.
A volume has one more axis wherever P and Q stand. For complex data all the fields are complex.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ._common.arrays import (
    Array,
    Lengths,
    Weight,
    as_maps,
    as_tensor,
    like,
    per_image,
    squares,
    typical,
)
from ._common.devices import move
from ._common.files import PathLike
from ._common.torus import gain, half_pixel_shift
from .canvas import Canvas, Operators, laid_on
from .fidelity import Composed, Operator, Splitting, Term, Units, term_and_spacing
from .grid import pairs
from .schemes import DEFAULT, Scheme, get_scheme

__all__ = ["Problem", "State", "Steps"]

Summary = Callable[[Tensor], Tensor]
Box = tuple[float | None, float | None] | None  # the least and the greatest value of u

_SLOW_NORM = 2**15  # vectors, beyond which three passes beat `vector_norm` on the CPU
_STRONGEST = 1e18  # a larger weight binds no p that an image of range 1 needs, but could overflow


class State(NamedTuple):
    """The unknowns, as tensors on the canvas.

    They are ``u`` (B, P, Q), ``v_L`` (B, 2, n_L, P, Q), ``v_K`` (B, 3, n_K, P, Q), and ``p`` and
    ``slack`` (B, 3, P, Q). Only the FFT step moves the slack, which frees the constraint outside
    the image.
    """

    u: Tensor
    v_L: Tensor
    v_K: Tensor
    p: Tensor
    slack: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """Apply a function to every field."""
        return State(*map(function, self))


class Steps(NamedTuple):
    """Step sizes for each image, shaped to multiply the field that they move.

    The primal steps are ``tau_u``, ``tau_L``, ``tau_K`` and ``tau_slack``. The dual step ``sigma``
    is a number or, for the FFT step, a factor of a 3×3 matrix for each frequency. ``rho`` is the
    over-relaxation, from 1 (none) up to 2.
    """

    tau_u: Tensor  # (B, 1, 1)
    tau_L: Tensor  # (B, 1, 1, 1, 1)
    tau_K: Tensor  # (B, 1, 1, 1, 1)
    tau_slack: Tensor  # (B, 1, 1, 1)
    sigma: Tensor  # (B, 1, 1, 1), or for the FFT solver (B, 6, P // 2 + 1, Q): see `spectral`
    rho: float

    @classmethod
    def of(cls, tau: Tensor, sigma: Tensor, rho: float, like: Tensor) -> "Steps":
        """Give each of the primal steps (B, 4) its shape, on the grid of a bank such as K."""
        pixel = [1] * (like.ndim - 2)
        u, L, K, slack = move(tau, like.device, like.dtype).T.reshape(4, -1, *pixel)
        L, K, slack = L[..., None, None], K[..., None, None], slack[..., None]
        sigma = sigma if sigma.ndim > 1 else per_image(sigma, slack)
        return cls(u, L, K, slack, move(sigma, like.device, like.dtype), rho)

    @property
    def spectral(self) -> bool:
        """Whether σ is a matrix for each frequency rather than a number."""
        return self.sigma.shape[1] > 1


class Loss(NamedTuple):
    """A loss ℓ on the solution, given by its gradient ``∇ℓ(u) = slope · u + offset``."""

    slope: Tensor  # (B, P, Q)
    offset: Tensor  # (B, P, Q)

    @classmethod
    def towards(cls, target: Tensor, canvas: Canvas) -> "Loss":
        """Return ``½ |u − target|²``, for images (B, M, N)."""
        weight = canvas.share(torch.ones_like(target.real))
        return cls(weight, -weight * canvas.extend(target))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Loss":
        """Apply a function to both fields."""
        return Loss(function(self.slope), function(self.offset))


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A batch of saddle-point problems. Make one with `Problem.of`.

    Its attributes ``G``, ``alpha1``, ``alpha0``, ``K`` and ``L`` are the terms of the formula, as
    tensors on the canvas. The boolean ``valid`` (3, P, Q) is where p may differ from zero.
    """

    G: Term
    alpha1: Tensor  # (B, 1, 1, 1, 1), or for a map (B, 1, 1 or n_L, P, Q)
    alpha0: Tensor  # likewise, with n_K
    K: Tensor
    L: Tensor
    canvas: Canvas
    valid: Tensor
    gains: Tensor  # (2,): how much L and K amplify, which sets the scale of the steps
    # Step sizes are fitted in the solver's units. These two carry them over to any others.
    weight_unit: float = 1
    step_unit: float = 1
    box: Tensor | None = None  # (B, 2, 1, 1): the least and the greatest value of u

    @classmethod
    def of(
        cls,
        data: Array,
        alpha1: Weight,
        alpha0: Weight,
        *,
        scheme: Scheme | PathLike = DEFAULT,
        boundary: str = "free",
        spacing: Lengths = None,
    ) -> "Problem":
        """Set up the problem that `tgvlib.solve` solves for the same arguments.

        The fields have the data's precision and device, and take no part in autograd. A data term
        with an operator has no proximal map, and so needs `solve`.

        Examples
        --------
        >>> problem = Problem.of(torch.rand(20, 30), 0.1, 0.2, boundary="periodic")
        >>> problem.start().v_K.shape
        torch.Size([1, 3, 4, 20, 30])
        """
        inputs = Inputs.of(data, alpha1, alpha0, scheme, boundary, spacing).detach()
        term, f = inputs.term, inputs.f
        if term.operator:
            raise TypeError(f"{term.name} has no proximal map. Pass it to tgvlib.solve.")
        G = term.with_data(f, term.batch()[1].to(f.real))
        problem = cls.from_tensors(G, *inputs.parameters, boundary, inputs.sides)
        units = inputs.units()
        size, force = float(units.range.mean()), float(units.force.mean())
        return replace(problem, weight_unit=force, step_unit=size / force)

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        """Return the proximal map of G within the box. For a sum over pixels, that is a clip."""
        return self.clip(self.G.prox(u, tau))

    def start(self) -> State:
        """Return the state with u at the data and all else zero."""
        return State(self.G.f, *self.zeros()[1:])

    def zeros(self) -> State:
        """Return the state in which every field is zero. It takes no memory, and is read-only."""
        B, *size = self.G.f.shape
        components = (), self.L.shape[:2], self.K.shape[:2], self.K.shape[:1], self.K.shape[:1]
        return State(*(self.G.f.new_zeros(()).expand(B, *shape, *size) for shape in components))

    def image(self, state: State) -> Array:
        """Return a state's u without the canvas, in the shape and kind of the data."""
        u = self.canvas.crop(self.G.feasible(state.u))
        return like(u.reshape(self.G.shape).clone(), self.G.given)

    def residual(self, state: State) -> Tensor:
        """Return ``D²u − E L*v_L − K*v_K``, which vanishes on the valid set at a solution."""
        # `canvas.Operators` has A and its adjoint.
        return self.operators.residual(state.u, state.v_L, state.v_K)

    def forces(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``D²*p``, ``L E*p`` and ``K p``: what p exerts on u, v_L and v_K."""
        on_u, on_v_L, on_v_K = self.operators.forces(p)
        return self.canvas.tie(on_u), on_v_L, on_v_K

    # The rest serves the solver, and is no part of the public interface.

    @classmethod
    def from_tensors(
        cls,
        G: Term,
        alpha1: Tensor,
        alpha0: Tensor,
        K: Tensor,
        L: Tensor,
        boundary: str,
        spacing: tuple[float, ...] = (),
        gains: Tensor | None = None,
    ) -> "Problem":
        """Lay out a data term on images (B, M, N), with weights (B,) or as in `Inputs`."""
        f, reach = G.f, max(*K.shape[2:], *L.shape[2:]) // 2
        canvas = Canvas.around(tuple(f.shape[1:]), boundary, reach, spacing)
        G = laid_on(canvas, G)
        K, L = move(K, f.device, f.real.dtype), move(L, f.device, f.real.dtype)
        alpha1, alpha0 = (x if x.ndim > 1 else per_image(x, K[None]) for x in (alpha1, alpha0))
        alpha1, alpha0 = canvas.lay_out(alpha1.to(K)), canvas.lay_out(alpha0.to(K))
        if gains is None:
            gains = torch.stack([gain(L), gain(K)])
        return cls(G, alpha1, alpha0, K, L, canvas, canvas.valid(f.device), gains)

    def clip(self, u: Tensor) -> Tensor:
        """Return the nearest u in the box, if there is one."""
        return u if self.box is None else u.clamp(*self.box.unbind(1))

    def zero_q(self) -> tuple[Tensor, ...]:
        """Return the operator's dual variable at rest, for the state and for the adjoint state."""
        if not self.operator:
            return ()
        q = self.operator.transformed(self.canvas.crop(self.G.f[:1]).detach())
        return (q.new_zeros(()).expand(len(self.G.f), *q.shape[1:]),) * 2

    @property
    def operator(self) -> Operator | None:
        """If there is one it is the true data term, and G only serves it."""
        return self.G.operator

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.K, self.L, self.canvas)

    @cached_property
    def shifts(self) -> list[Tensor | None]:
        """What the FFT step needs to move each mixed component of p to the pixel's centre."""
        size, axes = self.canvas.size, pairs(self.canvas.dims)
        return [None if i == j else half_pixel_shift(size, (i, j), self.K) for i, j in axes]

    def seam(self) -> Tensor:
        """Return the slack that takes up the data's second differences outside the valid set.

        Opposite borders meet there, in an edge that is none of the image's.
        """
        return self.canvas.E(self.canvas.D(self.G.f)).masked_fill_(self.valid, 0).neg_()

    def on(self, canvas: Canvas) -> "Problem":
        """Return the same problem on a canvas of another size."""
        G = self.G.with_data(canvas.extend(self.canvas.crop(self.G.f)), canvas.refit(self.G.weight))
        alpha1, alpha0 = (
            canvas.lay_out(self.canvas.weights_on_the_image(x)) for x in (self.alpha1, self.alpha0)
        )
        valid = canvas.valid(self.valid.device)
        return replace(self, G=G, alpha1=alpha1, alpha0=alpha0, canvas=canvas, valid=valid)

    def take(self, images: Tensor | slice) -> "Problem":
        """Return the problem for some of the images."""
        alpha1, alpha0 = self.alpha1[images], self.alpha0[images]
        box = None if self.box is None else self.box[images]
        return replace(self, G=self.G.take(images), alpha1=alpha1, alpha0=alpha0, box=box)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Problem":
        """Return the problem on another device or in another precision."""
        alpha1, alpha0 = move(self.alpha1, device, dtype), move(self.alpha0, device, dtype)
        K, L = move(self.K, device, dtype), move(self.L, device, dtype)
        G, valid, gains = self.G.to(device, dtype), self.valid.to(device), move(self.gains, device)
        box = None if self.box is None else move(self.box, device, dtype)
        moved = replace(self, G=G, alpha1=alpha1, alpha0=alpha0, K=K, L=L)
        return replace(moved, valid=valid, gains=gains, box=box)

    def data_term(self, u: Tensor) -> Tensor:
        """Return the data term's value for each image."""
        if self.operator and self.G.inner:
            return self.G.inner.value(self.operator.forward(self.canvas.crop(u)))
        return self.G.value(u)

    def least_weight(self) -> Tensor:
        """Return the smallest weight that G gives a pixel, for each image."""
        return self.canvas.crop(self.G.weight).amin(list(range(-self.canvas.dims, 0)))

    def has_data(self) -> Tensor:
        """Return for which images the data term holds every pixel by itself."""
        return (self.least_weight() > 0) & (self.operator is None)

    def effective_weights(self, summary: Summary = typical) -> tuple[Tensor, Tensor]:
        """Return how large E*p and p can become, in the solver's units.

        These are the weights that filters of gain 1 would need, up to where they stop binding.
        Of a map, `summary` makes one number.
        """
        gain_L, gain_K = self.gains * self.weight_unit
        # E*p sums a force of about 1 once across the image, and p sums it twice.
        side = max(n * h for n, h in zip(self.canvas.size, self.canvas.spacing, strict=True))
        alpha1 = summary((self.alpha1 / gain_L).clamp(max=side / 4))
        alpha0 = summary((self.alpha0 / gain_K).clamp(max=side**2 / 16))
        # Each is also held by the other: E*p is a few differences of p, so 100 is generous.
        return alpha1.minimum(100 * alpha0), alpha0.minimum(side * alpha1)


@dataclass(frozen=True)
class Inputs:
    """A caller's arguments, checked and as tensors beside the data. Every problem starts here."""

    term: Term
    alpha1: Tensor  # (B, 1, n_L, M, N), with length 1 along any axis on which it does not vary
    alpha0: Tensor  # (B, 1, n_K, M, N), likewise
    K: Tensor
    L: Tensor
    boundary: str
    sides: tuple[float, ...]  # of a pixel, as multiples of the shortest
    box: tuple[float, float] | None = None

    @classmethod
    def of(
        cls,
        data: Array,
        alpha1: Weight,
        alpha0: Weight,
        scheme: Scheme | PathLike,
        boundary: str = "free",
        spacing: Lengths = None,
        box: Box = None,
    ) -> "Inputs":
        """Check the arguments of `solve`, and take a pixel's shortest side into the weights."""
        term, cell = term_and_spacing(data, spacing)
        if ends := checked_box(box, term):
            term = term if term.separable else Composed.identity(term)
        filters = get_scheme(scheme, cell.dims)
        K, L = as_tensor(filters.K, "scheme"), as_tensor(filters.L, "scheme")
        if not (K.isfinite().all() and L.isfinite().all()):
            raise ValueError(
                "The scheme's tensors have become NaN or infinite. Restore finite ones."
            )
        return cls(
            term,
            as_maps(alpha1, "alpha1", term.f, cell.dims, L.shape[1]) / cell.unit,
            as_maps(alpha0, "alpha0", term.f, cell.dims, K.shape[1]) / cell.unit**2,
            move(K, term.f.device, torch.float64),
            move(L, term.f.device, torch.float64),
            boundary,
            cell.sides,
            ends,
        )

    @property
    def f(self) -> Tensor:
        """The data as a flat batch (B, M, N)."""
        return self.term.batch()[0]

    @property
    def parameters(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.alpha1, self.alpha0, self.K, self.L

    def detach(self) -> "Inputs":
        """Return the same numbers outside autograd."""
        alpha1, alpha0, K, L = map(Tensor.detach, self.parameters)
        return replace(self, term=self.term.detach(), alpha1=alpha1, alpha0=alpha0, K=K, L=L)

    def units(self, span: float | None = None) -> Units:
        """Return the solver's units. `span` replaces the range of data that is only a part."""
        smaller = typical(self.alpha1).minimum(typical(self.alpha0))
        return self.term.units(per_image(smaller, self.f), span)

    def problem(self, units: Units) -> Problem:
        """Return the problem in these units, in the widest precision."""
        force = per_image(units.force, self.alpha1)
        alpha1 = (self.alpha1 / force).clamp(max=_STRONGEST)
        alpha0 = (self.alpha0 / force).clamp(max=_STRONGEST)
        G = self.term.in_units(units)
        problem = Problem.from_tensors(G, alpha1, alpha0, self.K, self.L, self.boundary, self.sides)
        if self.box is None:
            return problem
        ends = [units.express(torch.full_like(units.centre, end)) for end in self.box]
        return replace(problem, box=torch.stack(ends, 1).detach().clamp(-_STRONGEST, _STRONGEST))


def checked_box(box: Box, term: Term) -> tuple[float, float] | None:
    """Return both ends as numbers, or None if neither binds."""
    if box is None:
        return None
    try:
        low, high = (
            far if end is None else float(end)
            for end, far in zip(box, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"box is {box!r}. Pass two numbers or None, such as (0, None).") from error
    if not (low < high and low < math.inf and high > -math.inf):
        raise ValueError(f"box is {box}, which is empty or leaves no choice. Pass low < high.")
    if (low, high) == (-math.inf, math.inf):
        return None
    if term.f.is_complex():
        raise TypeError("box is given, and the image is complex, which has no order. Leave it out.")
    if term.kernel and not term.operator:
        nearest = term.feasible(term.f).clamp(low, high)
        if not term.value(nearest).isfinite().all():
            raise ValueError(f"No image in the box {box} fits {term.name}'s data. Widen the box.")
    return low, high


def in_the_callers_units(u: Tensor, G: Term, canvas: Canvas, f: Tensor, units: Units) -> Tensor:
    """Return images like the data f, for a u and its term G on the canvas."""
    # Adding the change to the data keeps the data's own digits.
    change = canvas.crop(G.feasible(u) - G.f)
    return G.after_rounding((f + change.to(f.device) * units.range).to(f.dtype))


def lengths(v: Tensor) -> Tensor:
    """Return the Euclidean length of v (B, components, n, P, Q) at each point, for each filter."""
    if v.requires_grad:  # the root has no derivative at zero
        return squares(v).sum(1, keepdim=True).clamp(min=torch.finfo(v.dtype).tiny).sqrt()
    slow = v.is_cpu and (v[0, 0].numel() > _SLOW_NORM or v.dtype == torch.float64)
    if slow or v.is_complex():
        return squares(v).sum(1, keepdim=True).sqrt()
    return torch.linalg.vector_norm(v, dim=1, keepdim=True)


class Coupling:
    """Feeds the force of an operator's q to an iteration, which sees only a squared error.

    Given a loss, the adjoint state has a q of its own.
    """

    def __init__(
        self, problem: Problem, state: State, loss: Loss | None, adjoint: State, q: Sequence[Tensor]
    ) -> None:
        self._canvas, self._weight, self._loss = problem.canvas, problem.G.weight, loss
        self._given, crop = q or problem.zero_q(), problem.canvas.crop
        self._splittings = [Splitting(problem.G, crop(state.u), self._given[0])]
        if loss:
            self._splittings.append(Splitting(problem.G, crop(adjoint.u), self._given[1], True))

    @property
    def q(self) -> tuple[Tensor, ...]:
        """That of the state and that of the adjoint state, from which to go on later."""
        return *(each.q for each in self._splittings), *self._given[len(self._splittings) :]

    def ascend(self, u: Tensor, U: Tensor, rho: float, f: Tensor, offset: Tensor | None) -> None:
        """Overwrite the data f, and the offset of the loss's gradient, for the next iteration."""
        self._write(self._splittings[0], u, rho, f)
        if self._loss and offset is not None:
            self._write(self._splittings[1], U, rho, offset)
            torch.addcmul(self._loss.offset, self._weight, offset, value=-1, out=offset)

    def _write(self, splitting: Splitting, u: Tensor, rho: float, data: Tensor) -> None:
        canvas = self._canvas
        new = splitting.step(canvas.crop(u), rho)
        if canvas.boundary == "neumann":  # the copies of the last row and column need it too
            data.copy_(canvas.extend(new))
        else:
            canvas.crop(data).copy_(new)
