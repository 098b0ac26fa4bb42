"""D, E, K and L on the canvas, where they wrap round.

Written out as in `grid`, each difference takes up to fifteen operations, and a GPU waits for every
launch. But each is also a single convolution, whose 3×3 taps are its response to a spike.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import on_each_part
from .._common.devices import move
from .._common.torus import correlate, correlate_adjoint, has_slow_convolution, weights_of, wrap
from ._canvas import Canvas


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
        responses = operator(torch.from_numpy(spikes[:, 0] if inputs == 1 else spikes)).reshape(
            inputs, -1, *torus.size
        )
        stencils.append(responses.swapaxes(0, 1).flip(list(range(-dims, 0))).contiguous().numpy())
    return stencils


class Operators:
    """The map ``A = (D², −E L*, −K*)`` and its adjoint, with their weights laid out once."""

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
