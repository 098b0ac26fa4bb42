"""A predictor at work on one image: into the unit of the noise, through the solver, and back."""

import copy
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.arrays import wide
from .._common.colour import BASIS
from .._common.devices import computing_on, move
from .._common.progress import task
from .._common.tiles import Cut, box_of
from ..fidelity import SquaredError
from ..noise import Noise
from ..solver import Counted, Options, minimiser
from ._predictor import Predictor, describe

_MIRRORED = 4  # pixels. A short count leaves noise at the edge of the canvas, so that moves out


class Prediction:
    """Takes one channel or three (C, M, N), with their measured noise, or with a known `sigma`.

    `factor` multiplies the maps, and `levels` says how the noise varies. Both may be maps (M, N).
    If the image has no noise, `level` is 0.
    """

    def __init__(
        self,
        predictor: Predictor,
        channels: Tensor,
        noise: Noise,
        sigma: Tensor | None,
        factor: Tensor | None,
        levels: Tensor | None,
        device: torch.device,
    ) -> None:
        if (predictor.layer.K.device, predictor.layer.K.dtype) != (device, torch.float32):
            predictor = copy.deepcopy(predictor).float().to(device)
        self.predictor, self.channels, self.device = predictor, channels, device
        self.factor, self.levels = factor, levels
        self.level, numbers = describe(noise, None if sigma is None else float(sigma.detach()))
        # A σ that is given is that level itself, and may ask for a gradient.
        self._unit: Any = self.level if sigma is None else move(sigma, channels.device)
        self.numbers = self._here(torch.from_numpy(numbers)[None])
        self.basis = channels.new_tensor(BASIS if len(channels) == 3 else [[1]])

    @property
    def is_differentiated(self) -> bool:
        """Whether anything that goes into the result asks for a gradient."""
        inputs = self.channels, self._unit, self.factor, *self.predictor.parameters()
        return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in inputs)

    def _here(self, values: Tensor) -> Tensor:
        return move(values, self.device, torch.float32)

    def _planes_and_maps(self, cut: Cut) -> list[Tensor]:
        """Return the planes of a part of the image and their α1 and α0, in the noise's unit."""
        channels = cut(self.channels)
        centred = channels - channels.detach().mean((1, 2), keepdim=True)
        f = self._here(_mixed(self.basis, centred / self._unit))
        levels = None if self.levels is None else self._here(cut(self.levels))
        with computing_on(self.device, "Give `denoise` a smaller tile"):
            weights = [x[0] for x in self.predictor.maps(f[None], self.numbers, levels=levels)]
        if self.factor is not None:
            weights = [x * self._here(cut(self.factor)) for x in weights]
        return [f, *weights]

    def arrays(self) -> list[Tensor]:
        """Return the planes of the whole image and their α1 and α0, on the image's own scale."""
        planes = _mixed(self.basis, self.channels)
        if not self.level:
            zeros = planes.new_zeros(len(planes), sum(self.predictor.counts), *planes.shape[1:])
            return [planes, *zeros.split(self.predictor.counts, 1)]
        _, *weights = self._planes_and_maps(lambda whole: whole)
        return [planes, *(move(x, planes.device, planes.dtype) * self._unit for x in weights)]

    def restored(self, cut: Cut, options: Options, solvers: list[Counted], span: float) -> Tensor:
        """Return a part of the result: after the solvers' count, or else to the tolerance."""
        changes, rim = [], [0] * 4 if options.boundary == "periodic" else self._rim(cut)
        for n, (f, alpha1, alpha0) in enumerate(zip(*self._planes_and_maps(cut), strict=True)):
            with task(shown=False, share=1 / (len(self.channels) - n)):
                if solvers:
                    u = self._counted(
                        [f[None], alpha1, alpha0], rim, solvers[n > 0], options.boundary
                    )
                else:
                    scheme, here = self.predictor.scheme, replace(options, device=self.device)
                    u = minimiser(wide(f), alpha1, alpha0, scheme, here, span / self.level)
            changes.append(u - f)
        # Adding the change keeps the digits of the data.
        change = move(torch.stack(changes), self.channels.device, self.channels.dtype)
        return cut(self.channels) + _mixed(self.basis.T * self._unit, change)

    def _rim(self, cut: Cut) -> list[int]:
        """Return how far to mirror a part to the left, right, top and bottom: only at the frame."""
        M, N = self.channels.shape[1:]
        rows, columns = box_of(cut, (M, N))
        at_the_frame = columns.start == 0, columns.stop == N, rows.start == 0, rows.stop == M
        return [_MIRRORED if side else 0 for side in at_the_frame]

    def _counted(
        self, planes: list[Tensor], rim: list[int], solver: Counted, boundary: str
    ) -> Tensor:
        """Solve for one plane, given with its α1 and α0."""
        (M, N), (left, _, top, _) = planes[0].shape[1:], rim
        f, *weights = (F.pad(x, rim, mode="reflect") for x in planes) if any(rim) else planes
        G = SquaredError.unchecked(f, f.new_ones(()).expand_as(f), None)
        alpha1, alpha0 = (alpha[None, None] for alpha in weights)
        u = self.predictor.solve(G, alpha1, alpha0, solver, boundary)
        return u[0, top : top + M, left : left + N]


def _mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    """Multiply each pixel by a matrix. PyTorch's own product may be set to keep few digits."""
    total = matrix[:, 0, None, None] * planes[0]
    for n in range(1, len(planes)):
        total.addcmul_(matrix[:, n, None, None], planes[n])
    return total
