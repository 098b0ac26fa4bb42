"""Data terms that know an image by the means of its blocks, and so are no sums over pixels."""

import math
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.arrays import Array, as_images
from ._solver_term import SolverTerm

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


class BlockTerm(SolverTerm):
    """A term that depends only on the block means of u − f, and is least where they are zero."""

    factors: Factors

    def settle(self, means: Tensor, step: Tensor) -> Tensor:
        """Return the proximal map of the term, as a function of those means (B, m, n)."""
        raise NotImplementedError

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        (f, weight), canvas = self.batch(), self.canvas
        if canvas is None:
            step = (tau * self.weight).reshape(f.shape)
            return (f + self._uneven(u.reshape(f.shape) - f, step)).view(u.shape)
        offset, weight_inside = canvas.crop(u) - canvas.crop(f), canvas.crop(weight)
        if canvas.boundary == "neumann":  # the last row and column share their weight with a copy
            x = canvas.crop(f) + self._uneven(offset, tau * weight_inside)
            return torch.where(weight > 0, canvas.extend(x), u)
        x = u.clone()
        canvas.crop(x).add_(self._change(offset, tau * weight_inside[:, :1, :1]))
        return x

    def _change(self, offset: Tensor, step: Tensor) -> Tensor:
        """Return what the proximal map adds to u, if each image has one step (B, 1, 1)."""
        means = block_means(offset, self.factors)
        return repeated(self.settle(means, step / math.prod(self.factors)) - means, self.factors)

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
        if self.canvas is not None:
            u, f = self.canvas.crop(u), self.canvas.crop(f)
        size = u.abs().maximum(f.abs()).amax((1, 2), keepdim=True)
        return block_means(u - f, self.factors), _ROUNDING * size

    def over(self, dims: int) -> Self:
        if dims != 2:
            raise ValueError(f"{self.name} is for flat images. Give spacing two lengths, or none.")
        return self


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

    def settle(self, means: Tensor, step: Tensor) -> Tensor:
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
