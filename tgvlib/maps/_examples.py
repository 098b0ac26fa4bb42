"""Pairs of a noisy and a clean image, in the form in which a predictor learns from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.colour import BASIS
from ..noise import estimate
from ._predictor import describe

_JITTER = 0.04  # on the description, lest the network know each training image by it
_USUAL_ERROR = 0.08  # of the noise's variance: it keeps flat crops from having all the say
_NO_NOISE = 0.1  # of the unit


class Example(NamedTuple):
    """The planes (C, M, N) of a pair in the noise's unit, and the error that counts as small."""

    noisy: np.ndarray
    clean: np.ndarray
    numbers: np.ndarray
    floor: float
    power: float = 1  # of the error. With 2, errors below the floor count even less

    @classmethod
    def of(
        cls,
        noisy: np.ndarray,
        clean: np.ndarray,
        sigma: float | None = None,
        unseen: float = 0,
        stabilised: bool = False,
    ) -> "Example | None":
        """Measure a pair (C, M, N) as `denoise` would. If that finds no noise, return None.

        For a pair without noise, an RMS change below `unseen` hardly counts.
        """
        unit, numbers = describe(estimate(noisy, stabilised=stabilised), sigma)
        if not unit:
            return None
        planes = [np.tensordot(BASIS, x, 1) if len(x) == 3 else x for x in (noisy, clean)]
        f, u = ((x - planes[0].mean((1, 2), keepdims=True)) / unit for x in planes)
        floor = _USUAL_ERROR * np.mean((f - u) ** 2) + (unseen / unit) ** 2 + 1e-4
        return cls(
            f.astype(np.float32), u.astype(np.float32), numbers, float(floor), 2 if unseen else 1
        )

    def true_levels(self) -> np.ndarray:
        """Return the logarithms of each plane's noise: in pixels, and in squares of 4×4."""
        noise, levels = self.noisy - self.clean, np.zeros((3, 2), np.float32)
        C, M, N = noise.shape
        squares = (
            noise[:, : M // 4 * 4, : N // 4 * 4].reshape(C, M // 4, 4, N // 4, 4).sum((2, 4)) / 4
        )
        levels[:C] = np.stack([noise.std((1, 2)), squares.std((1, 2))], 1)
        return np.log(levels + _NO_NOISE).ravel()


class Crops(NamedTuple):
    """A batch of crops with the same number of planes."""

    noisy: Tensor
    clean: Tensor
    numbers: Tensor
    floor: Tensor
    power: Tensor

    def losses(self, result: Tensor) -> Tensor:
        """Return the logarithm of each crop's error, so that every decibel counts the same."""
        errors = (result - self.clean).square().mean((1, 2, 3)) / self.floor
        return (errors**self.power).log1p()


def draw(
    examples: Sequence[Example], count: int, side: int, rng: np.random.Generator, like: Tensor
) -> list[Crops]:
    """Cut out crops, flipped and turned at random, and batch the grey and the colour ones."""
    batches: dict[int, list[tuple[np.ndarray | float, ...]]] = {}
    for index in rng.integers(len(examples), size=count):
        noisy, clean, numbers, *loss = examples[index]
        top, left = (rng.integers(length - side + 1) for length in noisy.shape[1:])
        pair = np.stack([x[:, top : top + side, left : left + side] for x in (noisy, clean)])
        pair = np.rot90(pair[..., :: rng.choice([1, -1])], int(rng.integers(4)), (2, 3))
        numbers = numbers + _JITTER * rng.standard_normal(len(numbers))
        batches.setdefault(len(noisy), []).append((*pair, numbers, *loss))
    columns = (zip(*rows, strict=True) for rows in batches.values())
    return [Crops(*(torch.from_numpy(np.array(x)).to(like) for x in each)) for each in columns]
