"""The units in which the solver works.

Each image is centred and divided by its range, and its weights are divided by a typical force of
the data term. So one set of step sizes serves every scale, and float32 spends none of its digits on
an offset. Units set the pace of a solve, and never its result.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.arrays import per_image, wide


class Units(NamedTuple):
    """Each image's centre and range, and the unit of its weights. All have shape (B, 1, 1)."""

    centre: Tensor
    range: Tensor
    force: Tensor  # the energy's unit is range · force

    @classmethod
    def of(cls, f: Tensor, span: float | None = None) -> "Units":
        """Measure images (B, M, N), unless their range is given. A flat one counts as 1 high.

        Complex values have no ends. Their range is their greatest distance from their mean.
        """
        if f.is_complex():
            centre = per_image(wide(f).flatten(1).mean(1), f)
            reach = cls.of(
                torch.cat([(f - centre).abs().flatten(1), 0 * centre.real.flatten(1)], 1), span
            )
            return cls(centre, per_image(reach.range, f), per_image(reach.range, f))
        low, high = (per_image(wide(end(f.flatten(1), 1)), f) for end in (torch.amin, torch.amax))
        if not (high - low).isfinite().all():
            raise ValueError("The data's range overflows float64. Divide it by a constant.")
        size = torch.full_like(low, span) if span else torch.where(high > low, high - low, 1)
        return cls(low + (high - low) / 2, size, size)

    def express(self, f: Tensor) -> Tensor:
        """Return images (B, M, N) in these units."""
        return (f - self.centre) / self.range
