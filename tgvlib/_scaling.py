"""The caller's numbers, checked, and moved to the units in which the solver works.

Each image is centred and divided by its range, and its weights by the same. So one set of step
sizes serves every scale, and float32 spends none of its digits on an offset.
"""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._arrays import Array, as_tensor, as_weights, widest
from ._fidelity import Fidelity
from ._problem import Problem, State
from .schemes import Scheme


class Inputs(NamedTuple):
    """Everything that the solution depends on smoothly, as tensors on the data's device."""

    f: Tensor  # (B, M, N)
    alpha1: Tensor  # (B,)
    alpha0: Tensor  # (B,)
    K: Tensor
    L: Tensor

    @classmethod
    def of(cls, images: Tensor, alpha1: Array, alpha0: Array, scheme: Scheme) -> "Inputs":
        """Check the weights, and flatten the batch."""
        batch, device = tuple(images.shape[:-2]), images.device
        K, L = (
            as_tensor(bank, "scheme").to(widest(device)).to(device) for bank in (scheme.K, scheme.L)
        )
        if not (K.isfinite().all() and L.isfinite().all()):
            raise ValueError(
                "The scheme's tensors have become NaN or infinite. Restore finite ones."
            )
        return cls(
            images.reshape(-1, *images.shape[-2:]),
            as_weights(alpha1, "alpha1", batch, device),
            as_weights(alpha0, "alpha0", batch, device),
            K,
            L,
        )


class Units(NamedTuple):
    """The centre and the range of each image, shape (B, 1, 1)."""

    centre: Tensor
    range: Tensor

    @classmethod
    def of(cls, f: Tensor) -> "Units":
        """Measure images (B, M, N). A flat one counts as having range 1."""
        low, high = (end.to(widest(f.device)).view(-1, 1, 1) for end in f.flatten(1).aminmax(dim=1))
        if not (high - low).isfinite().all():
            raise ValueError("The data's range overflows float64. Divide it by a constant.")
        return cls(low + (high - low) / 2, torch.where(high > low, high - low, 1))

    def problem(self, inputs: Inputs, kind: type[Fidelity], boundary: str) -> Problem:
        """Return the problem in these units, in the widest precision."""
        f = (inputs.f - self.centre) / self.range
        # Beyond this a weight can bind no p that an image of range 1 needs, but it could overflow.
        alpha1, alpha0 = ((alpha / self.range.flatten()).clamp(max=1e18) for alpha in inputs[1:3])
        return Problem.of(kind(f, torch.ones_like(f)), alpha1, alpha0, inputs.K, inputs.L, boundary)

    def convert(self, state: State, old: "Units") -> State:
        """Express in these units a state that is in others."""
        ratio = old.range.to(self.range) / self.range
        shift = (old.centre.to(self.centre) - self.centre) / self.range
        state = state.map(lambda x: x * ratio.view(-1, *[1] * (x.ndim - 1)).to(x))
        return state._replace(u=state.u + shift.to(state.u))


def check_limits(tol: Any, max_iter: Any) -> None:
    """Refuse a tolerance or an iteration limit that makes no sense."""
    if not isinstance(tol, numbers.Real):
        raise TypeError(f"tol is {tol!r}. Pass a number, such as 1e-3.")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol is {tol}. Pass a finite number of zero or more, such as 1e-3.")
    if not isinstance(max_iter, numbers.Integral):
        raise TypeError(f"max_iter is {max_iter!r}. Pass an integer, such as 10_000.")
    if max_iter < 0:
        raise ValueError(f"max_iter is {max_iter}. Pass a count of zero or more.")
