"""The data term of a JPEG file."""

import functools
from typing import Self

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from .._common.arrays import Array, as_tensor, per_image, require_finite
from .._common.devices import move
from ._blocks import BlockTerm, Factors, checked_factors, spread
from ._solver_term import SolverTerm
from ._units import Units

SIDE = 8  # of a block


@functools.cache
def _cosines(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return the orthogonal matrix that takes the pixels of a block to its coefficients."""
    along_one_axis = fft.dct(np.eye(SIDE), norm="ortho", axis=0)
    with torch.inference_mode(False):
        return move(torch.from_numpy(np.kron(along_one_axis, along_one_axis)), device, dtype)


def block_dct(images: Tensor) -> Tensor:
    """Return the coefficients (..., rows, columns, 8, 8) of images (..., 8 rows, 8 columns)."""
    blocks = images.unflatten(-1, (-1, SIDE)).unflatten(-3, (-1, SIDE)).transpose(-3, -2)
    return (blocks.flatten(-2) @ _cosines(images.device, images.dtype).T).view(blocks.shape)


def block_idct(coefficients: Tensor) -> Tensor:
    """Undo `block_dct`."""
    blocks = coefficients.flatten(-2) @ _cosines(coefficients.device, coefficients.dtype)
    return blocks.view(coefficients.shape).transpose(-3, -2).flatten(-2).flatten(-3, -2)


class Quantised(BlockTerm):
    """``G(u) = ½ Σ pull · (c − table · indices)²`` if ``|c / table − indices| ≤ ½``, or infinity.

    Here c holds the orthonormal cosine transform of each 8×8 block of u. So G is finite on the
    images that a JPEG encoder would turn into these indices, once it has subtracted 128.

    Parameters
    ----------
    indices : array or tensor of shape (..., rows, columns, 8, 8)
        The integers in the file: for each block, by frequency down and across.
    table : array or tensor (8, 8), or (..., 1, 1, 8, 8) for each image
        The steps of the quantisation.
    factor : int, or one for each axis
        For a subsampled plane: c belongs to the means of blocks of this side. The result has the
        shape (..., 8 · factor · rows, 8 · factor · columns).
    pull : number or array that broadcasts to `indices`
        How firmly each coefficient is drawn to the middle of its interval. Without it, only the
        ratio of the two weights matters.

    Examples
    --------
    Two flat blocks, whose means of 0 and 5 are each known to within ±2.5, may be one flat image:

    >>> from tgvlib import solve
    >>> indices = np.zeros((1, 2, 8, 8))
    >>> indices[0, 1, 0, 0] = 1
    >>> term = Quantised(indices, np.where(np.indices((8, 8)).any(0), 1e-3, 40))
    >>> solve(term, 1, 2, scheme="standard").u[0, ::5].round(1)
    array([2.5, 2.5, 2.5, 2.5])
    """

    def __init__(
        self, indices: Array, table: Array, factor: int | Factors = 1, pull: Array = 0.0
    ) -> None:
        whole, self.factors = as_tensor(indices, "indices"), checked_factors(factor)
        if whole.ndim < 4 or whole.shape[-2:] != (SIDE, SIDE) or not whole.numel():
            raise ValueError(
                f"indices has shape {tuple(whole.shape)}. Pass (..., rows, columns, 8, 8)."
            )
        require_finite(whole, "indices")
        steps, self.pull = _per_image(table, "table", whole), _per_image(pull, "pull", whole)
        if not ((steps > 0).all() and (self.pull >= 0).all()):
            raise ValueError("table must be positive, and pull must not be negative. Pass such.")
        self.half = steps / 2
        f = spread(block_idct(whole.reshape(-1, *whole.shape[-4:]) * steps), self.factors)
        self.hold(indices, f.view(*whole.shape[:-4], *f.shape[1:]))

    def settle(self, means: Tensor, step: Tensor) -> Tensor:
        """The transform is orthonormal, so each coefficient is shrunk and clamped by itself."""
        offsets = block_dct(means)
        half, pull = self.half.to(offsets), self.pull.to(offsets)
        shrunk = offsets / (1 + per_image(step, offsets).to(offsets) * pull)
        return block_idct(shrunk.clamp(-half, half))

    def value(self, u: Tensor) -> Tensor:
        means, rounding = self.means_and_rounding(u)
        offsets = block_dct(means)
        broken = (offsets.abs() > self.half + per_image(rounding, offsets)).flatten(1).any(1)
        energy = (self.pull * offsets.square()).flatten(1).sum(1) / 2
        weight = self.batch()[1].flatten(1).amax(1)
        return torch.where(broken, torch.inf, weight * energy).view(u.shape[:-2])

    def in_units(self, units: Units) -> SolverTerm:
        f, weight = self.batch()
        f = units.express(f)
        term = self.with_data(f, weight.to(f) * (units.range / units.force))
        term.half, term.pull = self.half / per_image(units.range, self.half), self.pull.to(f)
        return term

    @property
    def requires_grad(self) -> bool:
        return super().requires_grad or self.pull.requires_grad

    def detach(self) -> Self:
        term = super().detach()
        term.half, term.pull = self.half.detach(), self.pull.detach()
        return term

    def take(self, images: Tensor | slice) -> Self:
        term = super().take(images)
        term.half, term.pull = self.half[images], self.pull[images]
        return term

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        term = super().to(device, dtype)
        term.half, term.pull = (move(x, device, dtype) for x in (self.half, self.pull))
        return term


def _per_image(array: Array, name: str, indices: Tensor) -> Tensor:
    """Return numbers with five axes, of which the first is the flat batch."""
    values = move(as_tensor(array, name), indices.device, indices.dtype)
    if values.ndim > indices.ndim or any(
        n not in (1, m) for n, m in zip(values.shape[::-1], indices.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, and indices {tuple(indices.shape)}. "
            "Pass one that broadcasts to it, such as (8, 8)."
        )
    require_finite(values, name)
    last = (1, 1, 1, 1, *values.shape)[-4:]
    return values.expand(*indices.shape[:-4], *last).reshape(-1, *last)
