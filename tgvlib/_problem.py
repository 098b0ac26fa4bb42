"""The saddle-point problem, a point in it, and the steps that move the point.

    min over u, v_L, v_K   max over p   G(u) + α1 |v_L| + α0 |v_K| + ⟨D²u − E L*v_L − K*v_K, p⟩

All fields lie on a canvas of P×Q pixels, and their first axis runs over a batch of B images.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from . import grid, spectral
from ._canvas import Canvas
from ._operator import Operator
from ._pointwise import Pointwise
from .filters import convolve, convolve_adjoint

# On the canvas every operator wraps round.
D = partial(grid.D, boundary="periodic")
E = partial(grid.E, boundary="periodic")
D_adjoint = partial(grid.D_adjoint, boundary="periodic")
E_adjoint = partial(grid.E_adjoint, boundary="periodic")


class State(NamedTuple):
    """The unknowns. Only the FFT solver moves `slack`, which frees the constraint off the image."""

    u: Tensor  # (B, P, Q)
    v_L: Tensor  # (B, 2, n_L, P, Q)
    v_K: Tensor  # (B, 3, n_K, P, Q)
    p: Tensor  # (B, 3, P, Q)
    slack: Tensor  # (B, 3, P, Q)

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """Apply a function to every field."""
        return State(*map(function, self))


class Steps(NamedTuple):
    """Step sizes for each image, shaped to multiply the field that they move."""

    tau_u: Tensor  # (B, 1, 1)
    tau_L: Tensor  # (B, 1, 1, 1, 1)
    tau_K: Tensor  # (B, 1, 1, 1, 1)
    tau_slack: Tensor  # (B, 1, 1, 1)
    sigma: Tensor  # (B, 1, 1, 1), or for the FFT solver (B, 6, P // 2 + 1, Q): see `spectral`
    rho: float  # over-relaxation, from 1 (none) up to 2

    @property
    def spectral(self) -> bool:
        """Whether σ is a matrix for each frequency rather than a number."""
        return self.sigma.shape[1] > 1


class Loss(NamedTuple):
    """A loss ℓ on the solution, given by its gradient ``∇ℓ(u) = loss_slope · u + loss_offset``."""

    loss_slope: Tensor  # (B, P, Q)
    loss_offset: Tensor  # (B, P, Q)

    def take(self, images: Tensor) -> "Loss":
        """Return the loss of some of the images."""
        return self.map(lambda field: field[images])

    def map(self, function: Callable[[Tensor], Tensor]) -> "Loss":
        """Apply a function to both fields."""
        return Loss(function(self.loss_slope), function(self.loss_offset))


class Problem(NamedTuple):
    """The data term, the weights and the filters, on a canvas."""

    G: Pointwise
    alpha1: Tensor  # (B, 1, 1, 1, 1)
    alpha0: Tensor  # (B, 1, 1, 1, 1)
    K: Tensor
    L: Tensor
    canvas: Canvas
    valid: Tensor  # (3, P, Q): where p may differ from zero
    gains: Tensor  # (2,): how much L and K amplify, which sets the scale of the steps
    operator: Operator | None = None  # if there is one it is the data term, and G only serves it

    @classmethod
    def of(
        cls, G: Pointwise, alpha1: Tensor, alpha0: Tensor, K: Tensor, L: Tensor, boundary: str
    ) -> "Problem":
        """Lay out a data term on images (B, M, N), with a weight per image."""
        f = G.f
        canvas = Canvas.around(
            (f.shape[1], f.shape[2]), boundary, max(*K.shape[2:], *L.shape[2:]) // 2
        )
        G = G._replace(f=canvas.extend(f), weight=canvas.share(G.weight))
        alpha1, alpha0 = (alpha.to(f).reshape(-1, 1, 1, 1, 1) for alpha in (alpha1, alpha0))
        K, L = K.to(f), L.to(f)
        gains = torch.stack([spectral._gain(L), spectral._gain(K)])
        return cls(G, alpha1, alpha0, K, L, canvas, canvas.valid(f.device), gains)

    def on(self, canvas: Canvas) -> "Problem":
        """Return the same problem on a canvas of another size."""
        G = self.G._replace(
            f=canvas.extend(self.canvas.crop(self.G.f)), weight=canvas.refit(self.G.weight)
        )
        return self._replace(G=G, canvas=canvas, valid=canvas.valid(self.valid.device))

    def take(self, images: Tensor | slice) -> "Problem":
        """Return the problem for some of the images."""
        G = self.G._replace(f=self.G.f[images], weight=self.G.weight[images])
        operator = self.operator and self.operator.take(images)
        alpha1, alpha0 = self.alpha1[images], self.alpha0[images]
        return self._replace(G=G, alpha1=alpha1, alpha0=alpha0, operator=operator)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Problem":
        """Return the problem on another device or in another precision."""
        f, weight, alpha1, alpha0, K, L = (
            x.to(device).to(dtype) for x in (*self.G, self.alpha1, self.alpha0, self.K, self.L)
        )
        G = self.G._replace(f=f, weight=weight)
        valid, gains = self.valid.to(device), self.gains.to(device)
        operator = self.operator and self.operator.to(device, dtype)
        return Problem(G, alpha1, alpha0, K, L, self.canvas, valid, gains, operator)

    def data_term(self, u: Tensor) -> Tensor:
        """Return the data term's value for each image."""
        return self.operator.value(self.canvas.crop(u)) if self.operator else self.G.value(u)

    def least_weight(self) -> Tensor:
        """Return the smallest weight that G gives a pixel, for each image."""
        return self.canvas.crop(self.G.weight).amin((1, 2))

    def has_data(self) -> Tensor:
        """Return for which images the data term holds every pixel by itself."""
        return (self.least_weight() > 0) & (self.operator is None)

    def zeros(self) -> State:
        """Return the state in which every field is zero. It takes no memory, and is read-only."""
        B, P, Q = self.G.f.shape
        components = (), self.L.shape[:2], self.K.shape[:2], (3,), (3,)
        return State(*(self.G.f.new_zeros(()).expand(B, *shape, P, Q) for shape in components))

    def cold_start(self) -> State:
        """Return the state with u at the data and all else zero."""
        return self.zeros()._replace(u=self.G.f)

    def residual(self, state: State) -> Tensor:
        """Return ``D²u − E L*v_L − K*v_K``, which vanishes on the valid set at a solution."""
        w = D(state.u) - convolve_adjoint(self.L, state.v_L)
        return E(w) - convolve_adjoint(self.K, state.v_K)

    def forces(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``D²*p``, ``L E*p`` and ``K p``: what p exerts on u, v_L and v_K."""
        w = E_adjoint(p)
        return self.canvas.tie(D_adjoint(w)), convolve(self.L, w), convolve(self.K, p)


def lengths(v: Tensor) -> Tensor:
    """Return the Euclidean length of v (B, components, n, P, Q) at each point, for each filter."""
    return v.square().sum(1, keepdim=True).sqrt()
