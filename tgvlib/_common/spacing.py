"""The size of a pixel or a voxel, which also says how many axes an image has."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import limits
from .arrays import Array, as_tensor

# One length for each axis of a pixel or a voxel, in the array's order.
Lengths = Sequence[float] | np.ndarray | None


class Spacing(NamedTuple):
    """The shortest side, and each side as a multiple of it.

    The shortest side is taken into the weights. So the solver never meets the unit of length.
    """

    unit: float = 1.0
    sides: tuple[float, ...] = (1.0, 1.0)

    @property
    def dims(self) -> int:
        return len(self.sides)

    @classmethod
    def of(cls, spacing: Lengths, dims: int = 2) -> "Spacing":
        """Check the caller's lengths. Without any, a cell is a square or cube of side 1."""
        if spacing is None:
            return cls(1.0, (1.0,) * dims)
        lengths = checked_lengths(spacing)
        return cls(min(lengths), tuple(length / min(lengths) for length in lengths))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse data that has too few axes, or is too large, by its shape alone."""
        if self.dims == 3 and len(shape) < 3:
            raise ValueError(
                f"spacing has three lengths, and the image has shape {shape}. "
                "Pass a volume, or one length for each of the image's two axes."
            )
        if self.dims == 3 and math.prod(shape) > limits.SAMPLES:
            raise ValueError(
                f"The volume has shape {shape}, beyond the limit of {limits.SAMPLES:,} voxels. "
                "Split it into blocks."
            )


def checked_lengths(spacing: Array) -> tuple[float, ...]:
    """Return two or three positive numbers."""
    plain = isinstance(spacing, tuple) and all(isinstance(x, float) for x in spacing)
    lengths = spacing if plain else as_tensor(spacing, "spacing").detach().cpu().numpy()
    if len(lengths if plain or lengths.ndim == 1 else ()) not in (2, 3):
        raise ValueError(
            f"spacing is {spacing}. Pass one length for each axis: two for an image, or three "
            "for a volume."
        )
    found = tuple(map(float, lengths))
    if not all(0 < length < math.inf for length in found):
        raise ValueError(f"spacing is {spacing}. Pass lengths that are positive and finite.")
    return found


def shape_of(data: Array) -> tuple[int, ...]:
    """Return the shape of an array, a tensor or a data term, without copying it."""
    return tuple(data.shape if hasattr(data, "shape") else as_tensor(data, "data", True).shape)
