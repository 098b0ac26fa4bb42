"""A point in the problem, the steps that move it, and a loss on it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.arrays import per_image
from .._common.devices import move
from ._canvas import Canvas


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
        u, L, K, slack = move(tau, like.device, like.dtype).T[(..., *[None] * (like.ndim - 2))]
        L, K = L[..., None, None], K[..., None, None]
        sigma = sigma if sigma.ndim > 1 else per_image(sigma, slack[..., None])
        return cls(u, L, K, slack[..., None], move(sigma, like.device, like.dtype), rho)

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

    def take(self, images: Tensor) -> "Loss":
        """Return the loss of some of the images."""
        return self.map(lambda field: field[images])

    def map(self, function: Callable[[Tensor], Tensor]) -> "Loss":
        """Apply a function to both fields."""
        return Loss(function(self.slope), function(self.offset))
