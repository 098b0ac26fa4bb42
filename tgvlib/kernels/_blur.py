"""``A*(Au − y)`` for a small blur: two direct convolutions, the twin of `Blurred`'s."""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from ._layout import addresses, aligned_zeros, processor
from ._vectors import Code, Index, Integers, Sum
from ._wavefront import Sweeper

MOST_TAPS = 900  # beyond this, the FFT is faster
_ROWS = 4  # of the result at a time, which share every vector that is loaded


class BlurEntry(IntEnum):
    """The integers that describe one correlation. All three planes have one stride."""

    SOURCE = 0
    MINUS = 1
    RESULT = 2
    TAPS = 3  # with `_ROWS − 1` rows of zeros above and below
    STRIDE = 4
    HEIGHT = 5
    WIDTH = 6
    TAP_ROWS = 7
    TAP_COLUMNS = 8


def correlate(code: Code, entries: Integers, block: Index) -> None:
    """``result[i, j] = Σ taps[m, n] · source[i + m, j + n] − minus[i, j]``, for a block of rows."""
    stride, columns, top = entries[BlurEntry.STRIDE], entries[BlurEntry.TAP_COLUMNS], block * _ROWS
    source, minus, result = (code.reals_at(entries[n]) + top * stride for n in range(3))
    taps, width = code.reals_at(entries[BlurEntry.TAPS]), entries[BlurEntry.WIDTH]
    for xs in code.blocks(width, processor().registers // 8):
        sums = [[Sum(code) for _ in xs] for _ in range(_ROWS)]
        for m in code.loop(0, entries[BlurEntry.TAP_ROWS] + (_ROWS - 1)):
            for n in code.loop(0, columns):
                values = [source[m * stride + n + x] for x in xs]
                for i, row in enumerate(sums):
                    tap = taps.broadcast((m + (_ROWS - 1 - i)) * columns + n)
                    for total, value in zip(row, values, strict=True):
                        total.add(tap, value)
        for i, row in enumerate(sums):
            end = (top + i).test("<", entries[BlurEntry.HEIGHT]).choose(width, 0)
            for total, x in zip(row, xs, strict=True):
                place = stride * i + x
                result[place] = code.columns(x, 0, end).choose(total.total - minus[place], 0)


class BlurGradient:
    """A function of images u (B, M, N), whose result lasts until the next call."""

    def __init__(self, function: int, psf: Tensor, y: Tensor, threads: int) -> None:
        (B, M, N), (height, width) = y.shape, psf.shape
        lanes = processor().vector_bytes // y.dtype.itemsize
        stride = ((N + 2 * width) // lanes + 2) * lanes
        planes = aligned_zeros((5, B, M + 2 * height + _ROWS, stride), y.dtype)
        mirrored, measured, residual, zeros, spread = planes
        measured[:, :M, :N] = y
        taps = torch.stack([psf.flip(0, 1), psf]).to(y)
        self._taps = torch.nn.functional.pad(taps, (0, 0, _ROWS - 1, _ROWS - 1))
        wide = M + height - 1, N + width - 1
        passes = [
            ((mirrored, measured, residual[:, height - 1 :, width - 1 :]), (M, N)),
            ((residual, zeros, spread), wide),
        ]
        self._sweepers = []
        for bank, (fields, shape) in zip(self._taps, passes, strict=True):
            entries = np.zeros((B, len(BlurEntry)), np.int64)
            entries[:, : BlurEntry.TAPS] = np.stack([addresses(field) for field in fields], 1)
            entries[:, BlurEntry.TAPS :] = bank.data_ptr(), stride, *shape, height, width
            blocks = -(-shape[0] // _ROWS)
            self._sweepers.append(Sweeper(function, entries, blocks, y.new_zeros(threads, 1)))

        top, left = (height - 1) // 2, (width - 1) // 2
        self._u, self._result = (x[:, top : top + M, left : left + N] for x in (mirrored, spread))
        self._mirrors, self._folds = (
            _rims(x[:, : wide[0], : wide[1]].numpy(), (top, left), (M, N))
            for x in (mirrored, spread)
        )

    def __call__(self, u: Tensor) -> Tensor:
        self._u.copy_(u)
        for outside, inside in self._mirrors:
            outside[:] = inside
        for sweeper in self._sweepers:
            sweeper.run((0,))
        for outside, inside in reversed(self._folds):
            inside += outside
        return self._result


def _rims(
    planes: np.ndarray, corner: tuple[int, int], shape: tuple[int, int]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return views of the four strips outside the image, each with the strip that it mirrors."""
    pairs = []
    for lines, first, side in zip((planes, planes.swapaxes(1, 2)), corner, shape, strict=True):
        end = first + side
        after = lines.shape[1] - end
        pairs.append((lines[:, :first], lines[:, first : 2 * first][:, ::-1]))
        pairs.append((lines[:, end:], lines[:, end - after : end][:, ::-1]))
    return pairs
