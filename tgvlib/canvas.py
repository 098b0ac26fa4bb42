"""D, E, K and L on the canvas, where they wrap round.

Written out as in `grid`, each difference takes up to fifteen operations, and a GPU waits for every
launch. But each is also a single convolution, whose 3×3 taps are its response to a spike.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from . import grid
from ._common.arrays import on_each_part, varies, within
from ._common.devices import move
from ._common.torus import correlate, correlate_adjoint, has_slow_convolution, weights_of, wrap
from .fidelity import Term


def _is_smooth(n: int) -> bool:
    """Return whether n has no prime factor above 7."""
    return pow(2 * 3 * 5 * 7, n.bit_length(), n) == 0


@dataclass(frozen=True)
class Canvas:
    """An image or a volume, `margin` pixels from the first corner of a torus of a given `size`."""

    shape: tuple[int, ...]
    boundary: str
    margin: int
    size: tuple[int, ...]
    spacing: tuple[float, ...] = (1.0, 1.0)

    @classmethod
    def around(
        cls, shape: tuple[int, ...], boundary: str, reach: int, spacing: tuple[float, ...] = ()
    ) -> "Canvas":
        """Return a canvas for filters that reach this many pixels, of a size that suits the FFT."""
        grid.check_boundary(boundary)
        spacing = spacing or (1.0,) * len(shape)
        if boundary == "periodic":
            return cls(shape, boundary, 0, shape, spacing)
        margin = max(reach, 1)
        # Between opposite borders u needs room to turn smoothly, or the FFT solver crawls there.
        least = (side + 2 * margin + side // 32 for side in shape)
        size = tuple(next(filter(_is_smooth, itertools.count(side))) for side in least)
        return cls(shape, boundary, margin, size, spacing)

    @property
    def dims(self) -> int:
        return len(self.shape)

    def tight(self) -> "Canvas":
        """Return the smallest canvas that will do, for an iteration that needs no FFT."""
        return replace(self, size=tuple(side + 2 * self.margin for side in self.shape))

    def D(self, u: Tensor) -> Tensor:
        return grid.D(u, "periodic", self.spacing)

    def E(self, w: Tensor) -> Tensor:
        return grid.E(w, "periodic", self.spacing)

    def D_adjoint(self, w: Tensor) -> Tensor:
        return grid.D_adjoint(w, "periodic", self.spacing)

    def E_adjoint(self, p: Tensor) -> Tensor:
        return grid.E_adjoint(p, "periodic", self.spacing)

    @property
    def valid_boxes(self) -> list[tuple[slice, ...]]:
        """The valid set of each component of p."""
        return grid.valid_boxes(self.shape, self.boundary, self.margin)

    def valid(self, device: torch.device) -> Tensor:
        """Return the valid set of p as a boolean mask (components, *size)."""
        valid = torch.zeros(len(self.valid_boxes), *self.size, dtype=torch.bool, device=device)
        for component, box in enumerate(self.valid_boxes):
            valid[component][box] = True
        return valid

    def crop(self, field: Tensor) -> Tensor:
        """Return the part of a field that lies on the image."""
        return within(field, [slice(self.margin, self.margin + side) for side in self.shape])

    def _padding(self) -> list[int]:
        widths = []
        for whole, side in zip(self.size[::-1], self.shape[::-1], strict=True):
            widths += [self.margin, whole - side - self.margin]
        return widths

    def extend(self, images: Tensor) -> Tensor:
        """Lay images (B, *shape) on the canvas, repeating their border pixels."""
        flat = images.reshape(-1, *self.shape)  # see `refit`
        padded = on_each_part(lambda x: F.pad(x, self._padding(), mode="replicate"), flat)
        return padded.view(*images.shape[: -self.dims], *self.size)

    def lay_out(self, alpha: Tensor) -> Tensor:
        """Lay weights (B, 1, n, *shape) on the canvas. Outside the image the nearest one holds."""
        return self.extend(alpha[:, 0])[:, None] if varies(alpha) else alpha

    def weights_on_the_image(self, alpha: Tensor) -> Tensor:
        """Undo `lay_out`."""
        return self.crop(alpha) if varies(alpha) else alpha

    def gather(self, field: Tensor) -> Tensor:
        """Apply the adjoint of `lay_out`: add what lies outside the image to the nearest pixel."""
        for axis, side in enumerate(self.shape if varies(field) else (), -self.dims):
            places = torch.arange(field.shape[axis], device=field.device) - self.margin
            nearest = places.clamp(0, side - 1)
            field = torch.zeros_like(field.narrow(axis, 0, side)).index_add(axis, nearest, field)
        return field

    def share(self, density: Tensor) -> Tensor:
        """Lay a weight per pixel on the canvas: zero outside, and split among a pixel's copies."""
        return self.tie(F.pad(density, self._padding()))

    def tie(self, u: Tensor) -> Tensor:
        """Project onto the fields whose copied row and column equal their originals."""
        if self.boundary != "neumann":
            return u
        u = u.clone()
        for axis, side in enumerate(self.shape, -self.dims):
            pair = u.narrow(axis, self.margin + side - 1, 2)
            pair.copy_(pair.mean(axis, keepdim=True).expand_as(pair))
        return u

    def refit(self, field: Tensor) -> Tensor:
        """Move a field here from a canvas of another size, which differs at the far ends."""
        if not any(field.stride()):  # shared zeros stay shared
            return within(field, [slice(1)] * self.dims).expand(
                *field.shape[: -self.dims], *self.size
            )
        growth = [new - old for new, old in zip(self.size, field.shape[-self.dims :], strict=True)]
        if max(growth) <= 0:
            return within(field, map(slice, self.size))
        # MPS is reported to pad wrongly beyond four axes, so the leading ones are merged.
        widths = [width for more in reversed(growth) for width in (0, more)]
        padded = F.pad(field.reshape(-1, *field.shape[-self.dims :]), widths)
        return padded.view(*field.shape[: -self.dims], *self.size)


def laid_on(canvas: Canvas, term: Term) -> Term:
    """Return a term for images (B, M, N) as one for the canvas. Outside them it has no weight."""
    G = term if term.pixelwise else Cropped(term, canvas)
    return G.with_data(canvas.extend(term.f), canvas.share(term.weight))


class Cropped(Term):
    """A term that must be shown its images without the canvas: one on blocks, or a user's."""

    def __init__(self, term: Term, canvas: Canvas) -> None:
        self.term, self.canvas = term, canvas
        self.given, self.shape, self.dims = term.given, term.shape, term.dims
        self.least_at_data = term.least_at_data

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        canvas = self.canvas
        if canvas.boundary == "neumann":  # the last row and column share their weight with a copy
            x = self.term.prox(canvas.crop(u), tau * canvas.crop(self.weight) / self.term.weight)
            return self._put_back(x, u)
        x = u.clone()
        canvas.crop(x).copy_(self.term.prox(canvas.crop(u), tau))
        return x

    def value(self, u: Tensor) -> Tensor:
        return self.term.value(self.canvas.crop(u))

    def feasible(self, u: Tensor) -> Tensor:
        return self._put_back(self.term.feasible(self.canvas.crop(u)), u)

    def _put_back(self, images: Tensor, u: Tensor) -> Tensor:
        canvas = replace(self.canvas, size=tuple(u.shape[1:]))  # the problem may have changed it
        return torch.where(self.weight > 0, canvas.extend(images), u)

    def after_rounding(self, u: Tensor) -> Tensor:
        return self.term.after_rounding(u)

    @property
    def requires_grad(self) -> bool:
        return self.term.requires_grad

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        cropped = super().map(function)
        cropped.term = self.term.map(function)
        return cropped

    def take(self, images: Tensor | slice) -> Self:
        cropped = super().take(images)
        cropped.term = self.term.take(images)
        return cropped


@cache
def _stencils(spacing: tuple[float, ...]) -> list[np.ndarray]:
    """Return D, E, D* and E* as weights of a convolution."""
    dims, stencils = len(spacing), []
    torus = Canvas.around((3,) * dims, "periodic", 0, spacing)
    counts = 1, dims, dims, len(torus.valid_boxes)
    for operator, inputs in zip(
        (torus.D, torus.E, torus.D_adjoint, torus.E_adjoint), counts, strict=True
    ):
        spikes = np.multiply.outer(np.eye(inputs), np.pad(np.ones((1,) * dims), 1))
        responses = operator(torch.from_numpy(spikes[:, 0] if inputs == 1 else spikes))
        responses = responses.reshape(inputs, -1, *torus.size)
        stencils.append(responses.swapaxes(0, 1).flip(list(range(-dims, 0))).contiguous().numpy())
    return stencils


class Operators:
    """The map ``A = (D², −E L*, −K*)`` and its adjoint, with their weights laid out once.

    Written out as in `grid`, each difference takes up to fifteen operations, and a GPU waits for
    every launch. But each is also a single convolution, whose 3×3 taps are its response to a spike.
    """

    def __init__(self, K: Tensor, L: Tensor, canvas: Canvas) -> None:
        self.K, self.L, self.canvas = weights_of(K), weights_of(L), canvas
        self.reach = max(K.shape[-1], L.shape[-1], 3) // 2
        stencils = (move(torch.from_numpy(x), K.device, K.dtype) for x in _stencils(canvas.spacing))
        self.D, self.E, self.D_adjoint, self.E_adjoint = stencils

    def _written_out(self, x: Tensor) -> bool:
        volume_on_the_cpu = x.is_cpu and self.canvas.dims == 3
        return torch.compiler.is_compiling() or has_slow_convolution(x) or volume_on_the_cpu

    def residual(self, u: Tensor, v_L: Tensor, v_K: Tensor) -> Tensor:
        """Return ``E (Du − L*v_L) − K*v_K``."""
        if u.is_complex():
            return on_each_part(self.residual, u, v_L, v_K)
        canvas, written_out = self.canvas, self._written_out(u)
        Du = canvas.D(u) if written_out else correlate(self.D, wrap(u[:, None], 1), 1)
        w = Du - correlate_adjoint(self.L, v_L.flatten(1, 2), v_L.shape[1])
        Ew = canvas.E(w) if written_out else correlate(self.E, wrap(w, 1), 1)
        return Ew - correlate_adjoint(self.K, v_K.flatten(1, 2), v_K.shape[1])

    def forces(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``D*w``, ``L w`` and ``K p``, where ``w = E*p``."""
        if p.is_complex():
            on_u, on_v_L, on_v_K = map(torch.complex, self.forces(p.real), self.forces(p.imag))
            return on_u, on_v_L, on_v_K
        canvas, written_out = self.canvas, self._written_out(p)
        reach, wide_p = self.reach, wrap(p, self.reach)
        w = canvas.E_adjoint(p) if written_out else correlate(self.E_adjoint, wide_p, reach)
        wide_w = wrap(w, reach)
        return (
            canvas.D_adjoint(w) if written_out else correlate(self.D_adjoint, wide_w, reach)[:, 0],
            correlate(self.L, wide_w, reach).unflatten(1, (w.shape[1], -1)),
            correlate(self.K, wide_p, reach).unflatten(1, (p.shape[1], -1)),
        )
