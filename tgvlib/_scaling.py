"""The caller's numbers, checked, and moved to the units in which the solver works.

Each image is centred and divided by its range, and its weights by the same. So one set of step
sizes serves every scale, and float32 spends none of its digits on an offset.
"""

import math
import numbers
from typing import Any, NamedTuple

import psutil
import torch
from torch import Tensor

from ._arrays import Array, as_tensor, as_weights, widest
from ._operator import Operator
from ._pointwise import Absolute, Exact, Pointwise, Poisson, SquaredError
from ._problem import Problem, State
from .fidelity import _DataTerm
from .schemes import Scheme

# Fitted to the fastest solves on photographs. They set the pace, and never the result.
_TYPICAL_WEIGHT: dict[type, float] = {Exact: 0.05, Absolute: 0.05}
_PACE = 0.6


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
    """Each image's centre and range, and the unit of its weights. All have shape (B, 1, 1)."""

    centre: Tensor
    range: Tensor
    force: Tensor  # the energy's unit is range · force

    @classmethod
    def of(cls, f: Tensor, span: float | None = None) -> "Units":
        """Measure images (B, M, N), unless their range is given. A flat one counts as 1 high."""
        low, high = (end.to(widest(f.device)).view(-1, 1, 1) for end in f.flatten(1).aminmax(dim=1))
        if not (high - low).isfinite().all():
            raise ValueError("The data's range overflows float64. Divide it by a constant.")
        size = torch.full_like(low, span) if span else torch.where(high > low, high - low, 1)
        return cls(low + (high - low) / 2, size, size)

    @classmethod
    def suiting(cls, term: _DataTerm, inputs: Inputs, span: float | None = None) -> "Units":
        """Return units in which any data term looks to the steps like that of denoising."""
        f, weight = inputs.f, term._weight
        if weight is not None:  # the guesses in the holes are no data
            some = f.flatten(1).gather(1, weight.flatten(1).argmax(1, keepdim=True))
            f = torch.where(weight > 0, f, some[:, None])
        centre, size, force = cls.of(f, span)
        alpha = torch.minimum(inputs.alpha1, inputs.alpha0).view_as(size)
        if term._kind is Poisson:  # its curvature is one over the count
            mean = f.to(size).mean((1, 2), keepdim=True)
            centre, force = 0 * centre, torch.where(mean > 0, size / mean, 1)
        elif term._kind is not SquaredError:  # these have no curvature to go by
            force = torch.where(alpha > 0, alpha / _TYPICAL_WEIGHT[term._kind], 1)
        elif term._operator:
            force = size * term._operator.norm**2
            force = force * (_PACE * alpha / force).sqrt().clamp(1e-3, 1)
        elif weight is not None:
            force = size * (weight.to(size).sum((1, 2)) / (weight > 0).sum((1, 2))).view_as(size)
        return cls(centre, size, force)

    def problem(
        self,
        inputs: Inputs,
        kind: type[Pointwise],
        boundary: str,
        weight: Tensor | None = None,
        operator: Operator | None = None,
    ) -> Problem:
        """Return the problem in these units, in the widest precision."""
        f = (inputs.f - self.centre) / self.range
        # Beyond this a weight can bind no p that an image of range 1 needs, but it could overflow.
        alpha1, alpha0 = ((alpha / self.force.flatten()).clamp(max=1e18) for alpha in inputs[1:3])
        weight = torch.ones_like(f) if weight is None else weight.detach().to(f)
        if operator:
            operator = self.operator(operator, f)
        elif kind is not Exact:
            weight = weight * ((self.range if kind is SquaredError else 1) / self.force)
        problem = Problem.of(kind(f, weight), alpha1, alpha0, inputs.K, inputs.L, boundary)
        return problem._replace(operator=operator)

    def operator(self, operator: Operator, images: Tensor) -> Operator:
        """Return a least-squares term, on images of this shape, in these units."""
        y = operator.y.detach() - operator.forward(self.centre.expand_as(images))
        y = y / self.range.view(-1, *[1] * (y.ndim - 1))
        return operator._replace(y=y, pace=self.force / self.range / operator.norm**2)

    def convert(self, state: State, old: "Units") -> State:
        """Express in these units a state that is in others."""
        old = Units(*(x.to(self.range) for x in old))
        ratio, shift = old.range / self.range, (old.centre - self.centre) / self.range
        p = state.p * (old.force / self.force)[:, None].to(state.p)
        state = state.map(lambda x: x * ratio.view(-1, *[1] * (x.ndim - 1)).to(x))
        return state._replace(u=state.u + shift.to(state.u), p=p)


def check_memory(inputs: Inputs) -> None:
    """Refuse a problem whose state alone, twice over and in float32, would not fit in memory."""
    need = inputs.f.numel() * 8 * (14 + 2 * inputs.L.shape[1] + 3 * inputs.K.shape[1])
    if need > 1e9 and inputs.f.is_cpu and need > (free := psutil.virtual_memory().available):
        raise MemoryError(
            f"This solve needs over {need / 1e9:.0f} GB, and {free / 1e9:.0f} GB are free. "
            "Crop the image, or take fewer filters. `denoise` works in tiles, at any size."
        )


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
