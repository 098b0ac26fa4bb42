"""A fixed, small number of FFT iterations, for a picture that need only look right.

Long steps for v_L find the edges quickly, and short ones settle the flat areas. So a sprint goes
from long steps to short ones. It has no stopping rule: the caller knows how hard the image is.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import spectral
from .._common.devices import choose_device, computing_on, move
from ..fidelity import SquaredError
from ..problem import Problem, Steps
from ..schemes import Scheme, as_numpy
from ._backends import choose_backend, start
from ._options import Options

_RELAXATION, _SLACK = 1.8, 3  # the slack's step is a multiple of that of v_K


class Schedule(NamedTuple):
    """The steps of u, v_L and v_K at both ends. They change after every other iteration."""

    iterations: int
    first: tuple[float, float, float]
    last: tuple[float, float, float]


class Sprint:
    """Denoises one image, or all its tiles, which share their steps if they are of one size."""

    def __init__(self, scheme: Scheme, schedule: Schedule, options: Options) -> None:
        self.banks = [torch.from_numpy(as_numpy(bank)) for bank in (scheme.K, scheme.L)]
        self.schedule, self.options = schedule, options
        self._steps: dict[tuple[int, ...], list[Steps]] = {}

    def __call__(self, image: Tensor, alpha1: float, alpha0: float, local: Tensor | None) -> Tensor:
        """Return the result for an image (M, N), with positive weights times `local`, if any."""
        device = choose_device(self.options.device, image)
        if self.options.backend == "numba" and self.options.device is None:
            device = image.device
        with computing_on(device, "Give `denoise` a smaller tile"):
            # The steps have no unit, so α1 may serve as that of the image.
            f = move((image - image.mean()) / alpha1, device, torch.float32)[None]
            G, (K, L) = SquaredError.unchecked(f, f.new_ones(()).expand_as(f), None), self.banks
            factor = (
                f.new_ones(1) if local is None else move(local, device, f.dtype)[None, None, None]
            )
            weights = factor, factor * (alpha0 / alpha1)
            problem = Problem.from_tensors(G, *weights, K, L, self.options.boundary)
            backend = choose_backend(self.options.backend, G, device)
            iteration = start(backend, problem, problem.start())
            *most, last = self._steps_for(problem)
            for steps in most:
                iteration.run(steps, 2)
            iteration.run(last, 1)
            u = iteration.finish(last._replace(rho=1))  # over-relaxation would leave u ringing
        change = problem.canvas.crop(u)[0] - f[0]
        return image.add(move(change, image.device, image.dtype), alpha=alpha1)

    def _steps_for(self, problem: Problem) -> list[Steps]:
        if problem.canvas.size not in self._steps:
            iterations, first, last = self.schedule
            taus = np.geomspace(
                [*first, _SLACK * first[2]], [*last, _SLACK * last[2]], iterations // 2
            )
            gains = torch.nn.functional.pad(problem.gains, (1, 1), value=1) ** 2
            each = (
                spectral.steps_for(problem, gains.new_tensor(tau[None]) / gains) for tau in taus
            )
            self._steps[problem.canvas.size] = [x._replace(rho=_RELAXATION) for x in each]
        return self._steps[problem.canvas.size]
