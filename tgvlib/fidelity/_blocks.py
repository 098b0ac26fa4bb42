"""Data terms that know an image by the means of its blocks, and so are no sums over pixels.

`BlockMeans` knows them exactly. `Quantised` knows their cosine transform, as a JPEG file does.
"""

import functools
import math
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from scipy import fft
from torch import Tensor

from .._common.arrays import Array, as_images, as_tensor, per_image, require_finite
from .._common.devices import move
from ._term import Term, Units

Factors = tuple[int, int]  # the sides of a block, down and across

_REACH = 2  # the neighbours on each side from which `spread` guesses a block's inside
_ROUNDING = 1e-5  # of the values' size: solving in float32 can miss a constraint by this much


def checked_factors(factor: Any) -> Factors:
    """Return the sides of a block, given one number or two."""
    sides = tuple(factor) if isinstance(factor, tuple | list) else (factor, factor)
    if len(sides) != 2 or not all(isinstance(x, int | np.integer) and x > 0 for x in sides):
        raise ValueError(f"factor is {factor!r}. Pass a positive integer, or one for each axis.")
    return int(sides[0]), int(sides[1])


def block_means(images: Tensor, factors: Factors) -> Tensor:
    """Return the mean of each block of images (B, M, N)."""
    return images if factors == (1, 1) else F.avg_pool2d(images, factors)


def repeated(means: Tensor, factors: Factors) -> Tensor:
    """Return the images that are constant on each block."""
    if factors == (1, 1):
        return means
    return means.repeat_interleave(factors[1], -1).repeat_interleave(factors[0], -2)


def spread(means: Tensor, factors: Factors) -> Tensor:
    """Return smooth images with these block means.

    Along each axis, a block is filled with the quartic that has its mean and its four neighbours'.
    """

    def integrals(edges: np.ndarray) -> np.ndarray:
        return np.diff(edges[:, None] ** np.arange(1, 2 * _REACH + 2), axis=0)

    whole = integrals(np.arange(-_REACH, _REACH + 2.0))
    for factor in factors:
        means = means.mT
        if factor > 1:
            taps = factor * integrals(np.linspace(0, 1, factor + 1)) @ np.linalg.inv(whole)
            near = F.pad(means, (_REACH, _REACH), mode="replicate").unfold(-1, 2 * _REACH + 1, 1)
            means = (near @ means.new_tensor(taps.T)).flatten(-2)
    return means.contiguous()


class BlockTerm(Term):
    """A term that depends only on the block means of u − f, and is least where they are zero."""

    homogeneity = 2
    pixelwise = separable = False
    least_at_data = True
    factors: Factors

    def prox_of_means(self, means: Tensor, step: Tensor) -> Tensor:
        """Return the proximal map of the term, as a function of those means (B, m, n)."""
        raise NotImplementedError

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        f, weight = self.batch()
        offset = u.reshape(f.shape) - f
        if tau.shape[-2:].numel() > 1:
            step = (tau * self.weight).reshape(f.shape)
            return (f + self._uneven(offset, step)).view(u.shape)
        step = tau.reshape(-1, 1, 1) * weight[:, :1, :1]
        return u + self._change(offset, step).view(u.shape)

    def _change(self, offset: Tensor, step: Tensor) -> Tensor:
        """Return what the proximal map adds to u, if each image has one step (B, 1, 1)."""
        means = block_means(offset, self.factors)
        new_means = self.prox_of_means(means, step / math.prod(self.factors))
        return repeated(new_means - means, self.factors)

    def _uneven(self, offset: Tensor, step: Tensor) -> Tensor:
        """Where the steps differ within a block there is no closed form, so iterate."""
        least, most = step.amin((1, 2), keepdim=True), step.amax((1, 2), keepdim=True)
        rate = float(((most - least) / (most + least)).detach().nan_to_num(0.0).max())
        if not rate:
            return offset + self._change(offset, least)
        if rate >= 1:
            raise ValueError("tau is zero at some pixels only. Pass positive steps.")
        even, x = 2 * least * most / (least + most), offset
        for _ in range(math.ceil(0.6 * math.log(torch.finfo(x.dtype).eps) / math.log(rate))):
            x = x.lerp(offset, (even / step).to(x))
            x = x + self._change(x, even)
        return x

    def feasible(self, u: Tensor) -> Tensor:
        return self.prox(u, u.new_zeros(()))

    def means_and_rounding(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the block means of u − f, and by how much (B, 1, 1) rounding may move them."""
        f = self.batch()[0]
        u = u.reshape(f.shape)
        size = u.abs().maximum(f.abs()).amax((1, 2), keepdim=True)
        return block_means(u - f, self.factors), _ROUNDING * size

    def over(self, dims: int) -> Self:
        if dims != 2:
            raise ValueError(f"{self.name} is for flat images. Give spacing two lengths, or none.")
        return super().over(dims)


class BlockMeans(BlockTerm):
    """``G(u) = 0`` if each block of u has the mean that is given for it, and infinity otherwise.

    It enlarges an image. Only the ratio of the two weights matters.

    Parameters
    ----------
    means : array or tensor of shape (..., m, n)
    factor : int, or one for each axis
        The side of a block. The result has the shape (..., factor · m, factor · n).

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(BlockMeans([[2.0, 6.0, 10.0]], (1, 2)), 1, 2, scheme="standard").u.round(1)
    array([[ 1.,  3.,  5.,  7.,  9., 11.]])
    """

    def __init__(self, means: Array, factor: int | Factors) -> None:
        given, self.factors = as_images(means, "means"), checked_factors(factor)
        f = spread(given.reshape(-1, *given.shape[-2:]), self.factors)
        self.hold(means, f.view(*given.shape[:-2], *f.shape[1:]))

    def prox_of_means(self, means: Tensor, step: Tensor) -> Tensor:
        return means.new_zeros(())

    def _uneven(self, offset: Tensor, step: Tensor) -> Tensor:
        """Each pixel makes up for its block's mean in proportion to its step."""
        step = (step + 1e-30).expand_as(offset)
        share = block_means(offset, self.factors) / block_means(step, self.factors)
        return offset - step * repeated(share, self.factors)

    def value(self, u: Tensor) -> Tensor:
        means, rounding = self.means_and_rounding(u)
        broken = (means.abs() > rounding).flatten(1).any(1)
        return torch.where(broken, torch.inf, 0).to(u).view(u.shape[:-2])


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

    tensors = ("f", "weight", "half", "pull")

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

    def prox_of_means(self, means: Tensor, step: Tensor) -> Tensor:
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

    def in_units(self, units: Units) -> Term:
        term = super().in_units(units)
        assert isinstance(term, Quantised)
        term.half = self.half / per_image(units.range, self.half)
        term.pull = self.pull.to(term.f, copy=True)  # the caller may change theirs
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
