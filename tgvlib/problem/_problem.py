"""The data term, the weights and the filters, on a canvas."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._common.arrays import Array, Weight, like, per_image, squares
from .._common.devices import move
from .._common.files import PathLike
from .._common.spacing import Lengths
from .._common.torus import gain, half_pixel_shift
from .._common.weights import typical
from ..fidelity import Operator, SolverTerm, Units
from ..grid import pairs
from ..schemes import DEFAULT, Scheme, get_scheme
from ._canvas import Canvas
from ._custom import term_and_spacing
from ._inputs import Inputs
from ._operators import Operators
from ._state import State

Summary = Callable[[Tensor], Tensor]

_SLOW_NORM = 2**15  # vectors, beyond which three passes beat `vector_norm` on the CPU
_STRONGEST = 1e18  # a larger weight binds no p that an image of range 1 needs, but could overflow


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A batch of saddle-point problems. Make one with `Problem.of`.

    Its attributes ``G``, ``alpha1``, ``alpha0``, ``K`` and ``L`` are the terms of the formula, as
    tensors on the canvas. The boolean ``valid`` (3, P, Q) is where p may differ from zero.
    """

    G: SolverTerm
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
        term, cell = term_and_spacing(data, spacing)
        term = term.detach()
        if term.operator:
            raise TypeError(f"{type(term).__name__} has no proximal map. Pass it to tgvlib.solve.")
        inputs = Inputs.of(
            term.f, alpha1, alpha0, get_scheme(scheme, cell.dims), cell.unit
        ).detach()
        G = term.with_data(inputs.f, term.batch()[1].to(inputs.f.real))
        problem = cls.from_tensors(G, *inputs[1:], boundary, cell.sides)
        size, force = (float(x.mean()) for x in term.units(inputs.smaller_weight())[1:])
        return replace(problem, weight_unit=force, step_unit=size / force)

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
        return self.operators.residual(state.u, state.v_L, state.v_K)

    def forces(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``D²*p``, ``L E*p`` and ``K p``: what p exerts on u, v_L and v_K."""
        on_u, on_v_L, on_v_K = self.operators.forces(p)
        return self.canvas.tie(on_u), on_v_L, on_v_K

    # The rest serves the solver, and is no part of the public interface.

    @classmethod
    def from_tensors(
        cls,
        G: SolverTerm,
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
        G = laid_on(canvas, G, f, canvas.share(G.weight))
        K, L = move(K, f.device, f.real.dtype), move(L, f.device, f.real.dtype)
        alpha1, alpha0 = (
            canvas.lay_out(alpha.to(K) if alpha.ndim > 1 else per_image(alpha.to(K), K[None]))
            for alpha in (alpha1, alpha0)
        )
        gains = torch.stack([gain(L), gain(K)]) if gains is None else gains
        return cls(G, alpha1, alpha0, K, L, canvas, canvas.valid(f.device), gains)

    @classmethod
    def in_units(
        cls,
        term: SolverTerm,
        inputs: Inputs,
        units: Units,
        boundary: str,
        spacing: tuple[float, ...] = (),
    ) -> "Problem":
        """Return the problem in the solver's units, in the widest precision."""
        force = per_image(units.force, inputs.alpha1)
        alpha1 = (inputs.alpha1 / force).clamp(max=_STRONGEST)
        alpha0 = (inputs.alpha0 / force).clamp(max=_STRONGEST)
        return cls.from_tensors(
            term.in_units(units), alpha1, alpha0, inputs.K, inputs.L, boundary, spacing
        )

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
        G = laid_on(canvas, self.G, self.canvas.crop(self.G.f), canvas.refit(self.G.weight))
        alpha1, alpha0 = (
            canvas.lay_out(self.canvas.weights_on_the_image(x)) for x in (self.alpha1, self.alpha0)
        )
        valid = canvas.valid(self.valid.device)
        return replace(self, G=G, alpha1=alpha1, alpha0=alpha0, canvas=canvas, valid=valid)

    def take(self, images: Tensor | slice) -> "Problem":
        """Return the problem for some of the images."""
        alpha1, alpha0 = self.alpha1[images], self.alpha0[images]
        return replace(self, G=self.G.take(images), alpha1=alpha1, alpha0=alpha0)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Problem":
        """Return the problem on another device or in another precision."""
        reals = (move(x, device, dtype) for x in (self.alpha1, self.alpha0, self.K, self.L))
        alpha1, alpha0, K, L = reals
        G, valid, gains = self.G.to(device, dtype), self.valid.to(device), move(self.gains, device)
        return replace(self, G=G, alpha1=alpha1, alpha0=alpha0, K=K, L=L, valid=valid, gains=gains)

    def data_term(self, u: Tensor) -> Tensor:
        """Return the data term's value for each image."""
        return self.operator.value(self.canvas.crop(u)) if self.operator else self.G.value(u)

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


def laid_on(canvas: Canvas, G: SolverTerm, images: Tensor, weight: Tensor) -> SolverTerm:
    """Return the term for these images on the canvas, where `weight` already lies."""
    G = G.with_data(canvas.extend(images), weight)
    G.canvas = canvas
    return G


def lengths(v: Tensor) -> Tensor:
    """Return the Euclidean length of v (B, components, n, P, Q) at each point, for each filter."""
    if v.requires_grad:  # the root has no derivative at zero
        return squares(v).sum(1, keepdim=True).clamp(min=torch.finfo(v.dtype).tiny).sqrt()
    slow = v.is_cpu and (v[0, 0].numel() > _SLOW_NORM or v.dtype == torch.float64)
    if slow or v.is_complex():
        return squares(v).sum(1, keepdim=True).sqrt()
    return torch.linalg.vector_norm(v, dim=1, keepdim=True)
