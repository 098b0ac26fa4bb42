"""The sets in which filters are learned, each with its orthogonal projection.

A bank has shape (components, n, k, k), with a third k for volumes. Every set here is affine, so a
projection is a few means.
"""

import itertools

import torch
from torch import Tensor

from ._common.arrays import numpy_too
from .grid import pairs

__all__ = ["project"]

_SUMS = ("one", "shared", "free")


def check_rule(bank: Tensor, sums: str, symmetric: bool) -> None:
    if sums not in _SUMS:
        raise ValueError(f"Unknown sums {sums!r}. Choose one of {', '.join(_SUMS)}.")
    shape = tuple(bank.shape)
    if len(shape) not in (4, 5) or len(set(shape[2:])) > 1:
        raise ValueError(f"The bank has shape {shape}. Pass shape (components, n, k, k).")
    if symmetric and len(shape) == 5 and shape[0] not in (3, 6):
        raise ValueError(f"A bank of shape {shape} cannot be symmetric. Pass K or L for volumes.")
    if symmetric and len(shape) == 4 and (shape[0] != 2 or shape[1] % 4 or shape[2] < 3):
        raise ValueError(
            f"A bank of shape {shape} cannot be symmetric. Symmetry is for L, whose filters then "
            "come in fours: make their number a multiple of 4, and their size at least 3."
        )


def _turn(pair: Tensor) -> Tensor:
    """Turn filters (2, ..., k, k) for w1 and w2 by a quarter, which exchanges the two.

    A turned full window would not fit the staggered grid: the first row of the filter for w1 and
    the first column of the one for w2 are left out, and come back as zeros.
    """
    turned = torch.zeros_like(pair)
    turned[0, ..., 1:, :] = pair[1, ..., :, 1:].rot90(1, (-2, -1))
    turned[1, ..., :, 1:] = pair[0, ..., 1:, :].rot90(1, (-2, -1))
    return turned


def _symmetrise(L: Tensor) -> Tensor:
    """Project onto the banks in which each filter of a group of four is the last one, turned."""
    term = L.unflatten(1, (-1, 4))
    total = torch.zeros_like(term)
    for _ in range(4):
        term = _turn(term).roll(1, dims=2)
        total += term
    return total.flatten(1, 2) / 4


def _without_preferred_axis(bank: Tensor) -> Tensor:
    """Project onto the banks for volumes that do not change when the axes are exchanged.

    The filters come in threes, one for each axis. The n mod 3 that are left over come first.
    """
    n, total = bank.shape[1], torch.zeros_like(bank)
    for order in itertools.permutations(range(3)):
        of_p = [
            pairs(3).index((min(order[i], order[j]), max(order[i], order[j]))) for i, j in pairs(3)
        ]
        filters = [*range(n % 3), *(first + i for first in range(n % 3, n, 3) for i in order)]
        exchanged = bank[of_p if len(bank) == 6 else list(order)][:, filters]
        total += exchanged.permute(0, 1, *(2 + i for i in order))
    return total / 6


@numpy_too
def project(bank: Tensor, sums: str = "one", symmetric: bool = False) -> Tensor:
    """Return the nearest bank that obeys the constraints.

    Each filter ξ of k×k taps becomes ``ξ + (γ − Σ ξ) / k²``, where γ is 1 or the mean of the sums.
    With symmetry the turns are averaged first, and only the taps that a turn keeps take a share.

    Parameters
    ----------
    bank : array or tensor of shape (components, n, k, k)
    sums : {"one", "shared", "free"}
        Every filter sums to 1; all sum to the same γ, whatever it is; or each has its own sum.
    symmetric : bool
        For L only: each group of four filters is one filter and its three quarter turns.
        For volumes, and either bank: exchanging two axes only exchanges filters.

    Examples
    --------
    >>> project([[[[1.0]], [[3.0]]]], sums="shared").ravel()
    array([2., 2.])
    """
    check_rule(bank, sums, symmetric)
    window = torch.ones_like(bank)
    taps = list(range(2, bank.ndim))
    if symmetric:
        symmetrise = _symmetrise if bank.ndim == 4 else _without_preferred_axis
        bank, window = symmetrise(bank), symmetrise(window)
    actual = bank.sum(taps, keepdim=True)
    wanted = 1 if sums == "one" else actual.mean() if sums == "shared" else actual
    return bank + (wanted - actual) * window / window.sum(taps, keepdim=True)


def block_mean(values: Tensor, sums: str, symmetric: bool) -> Tensor:
    """Average over each block of taps that the constraints tie together."""
    if sums == "shared" or (symmetric and values.ndim == 5):
        return values.mean().expand_as(values)
    if not symmetric:
        return values.mean(list(range(2, values.ndim)), keepdim=True).expand_as(values)
    groups = values.unflatten(1, (-1, 4))
    return groups.mean((0, 2, 3, 4), keepdim=True).expand_as(groups).flatten(1, 2)
