"""Images that are their own minimisers, and need no iteration."""

import torch
from torch import Tensor

from .._common.arrays import within
from .._common.torus import power
from .._common.weights import largest
from ..problem import Custom, Problem

_RAMP_ROUNDING = 1e-14  # the second differences of a ramp that was computed in float64


def costs_nothing(problem: Problem) -> Tensor:
    """Return for which images the data has zero TGV, and so is its own minimiser."""
    canvas, f = problem.canvas, problem.G.f
    # One curved row settles it, and spares a large image all of its second differences.
    row = within(
        canvas.crop(f), [*(slice(n // 2, n // 2 + 1) for n in canvas.shape[:-1]), slice(None)]
    ).flatten(1)
    bends = (
        row.diff(n=2).abs().sum(1) / canvas.spacing[-1] ** 2
        if row.shape[1] > 2
        else row.real[:, 0] * 0
    )
    free = bends <= _RAMP_ROUNDING * row.shape[1]
    if not f.is_cpu or free.any():
        free = (canvas.E(canvas.D(f)) * problem.valid).abs().flatten(1).amax(1) <= _RAMP_ROUNDING
    if not torch.cat([largest(problem.alpha1), largest(problem.alpha0)]).all():
        for alpha, bank in ((problem.alpha1, problem.L), (problem.alpha0, problem.K)):
            # A zero weight lets its field absorb everything, unless the filters lose some mode.
            gains = power(bank, problem.canvas.size).flatten(1)
            weakest = gains.amin(1) if problem.canvas.boundary == "periodic" else gains.amax(1)
            free |= (largest(alpha) == 0) & (weakest > 1e-12 * gains.max()).all()
    # Under an operator, or a term of the user's, the data need not minimise G.
    return free & (problem.operator is None and not isinstance(problem.G, Custom))
