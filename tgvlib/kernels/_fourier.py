"""Tables and buffers for the vector FFT, which it runs in place on a batch of tensor fields."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .. import spectral
from .._common.torus import half_pixel_shift
from ..problem import Problem
from ._compile import fft_function
from ._fft import RADICES, FFTEntry, Pass
from ._layout import addresses, aligned_zeros, processor
from ._wavefront import Sweeper

_packed = WeakIdKeyDictionary()  # by the factor, which the tiles of an image share


def _radices(n: int) -> list[int]:
    """Split off all the factors for which there is a butterfly."""
    found = []
    for radix in RADICES:
        while n % radix == 0:
            found.append(radix)
            n //= radix
    return found


def _tables(n: int, twiddles: list[np.ndarray]) -> tuple[Tensor, np.ndarray]:
    """Return the levels of a transform, and which frequency ends in each slot. Adds twiddles."""
    radices = _radices(n)
    levels, span = [len(radices)], n
    for radix in radices:
        span //= radix
        levels += [radix, span, sum(map(len, twiddles))]
        angles = 2 * np.pi * np.outer(np.arange(span), np.arange(radix)) / (span * radix)
        twiddles.append(np.exp(1j * angles).ravel().view(np.float64))
    return torch.tensor(levels, device="cpu"), np.arange(n).reshape(radices[::-1]).T.ravel()


class FourierStep:
    """Multiplies fields, each a view (B, 3, P, Q) of the working buffer, by ``CᵀC``."""

    def __init__(self, problem: Problem, fields: list[Tensor], threads: int) -> None:
        self._problem, self._fields = problem, fields
        B, _, *size = fields[0].shape
        # PyTorch serves volumes, and those periodic images whose sides have large prime factors.
        self._smooth = len(size) == 2 and all(math.prod(_radices(n)) == n for n in size)
        if not self._smooth:
            return
        P, Q = size
        dtype = fields[0].dtype
        lanes = processor().vector_bytes // dtype.itemsize
        blocks, length = P // 2 // lanes + 1, -(-Q // (2 * lanes)) * 2 * lanes

        twiddles = [np.zeros(0)]
        (down, order), (across, self._order) = (_tables(n, twiddles) for n in (P, Q))
        slot, omega = np.argsort(order), np.arange(P // 2 + 1)
        slots = torch.full((blocks * lanes, 2), P, device="cpu")  # idle lanes use a spare slot
        slots[omega] = torch.from_numpy(np.stack([slot[omega], slot[-omega]], 1))
        self._tables = {
            FFTEntry.TWIDDLES: torch.from_numpy(np.concatenate(twiddles)).to(dtype),
            FFTEntry.LEVELS_DOWN: down,
            FFTEntry.LEVELS_ACROSS: across,
            FFTEntry.SLOTS: slots,
        }
        self._spectra = aligned_zeros((B * len(fields), blocks * 3 * length, 2 * lanes), dtype)
        self._layout = B, blocks, Q, 8, lanes

        self._entries = entries = np.zeros((B * len(fields), len(FFTEntry)), np.int64)
        entries[:, FFTEntry.FIELD] = np.stack([addresses(field) for field in fields], 1).ravel()
        entries[:, FFTEntry.SPECTRUM] = addresses(self._spectra)
        for entry, table in self._tables.items():
            entries[:, entry] = table.data_ptr()
        entries[:, FFTEntry.ROW_STRIDE :] = (
            fields[0].stride(2),
            fields[0].stride(1),
            P,
            Q,
            length,
            blocks,
        )
        scratch = aligned_zeros((threads, P + 1, 2 * lanes), dtype)
        function = fft_function(dtype.itemsize).address
        self._columns = Sweeper(function, entries, length // (2 * lanes), scratch)
        self._frequencies = Sweeper(function, entries, blocks, scratch)

    def _pack(self, factor: Tensor) -> Tensor:
        """Return the factor and the shift, in the order in which the kernel meets them."""
        packed = aligned_zeros(self._layout, factor.dtype)
        shift = half_pixel_shift(self._problem.canvas.size, (0, 1), self._problem.K)
        _, blocks, _, _, lanes = self._layout
        # The transforms do not normalise, and parting the columns doubles them.
        scaled = factor / math.sqrt(2 * self._fields[0][0, 0].numel())
        for planes, where in ((scaled, slice(0, 6)), (shift[None, ::2], slice(6, 8))):
            planes = torch.nn.functional.pad(planes, (0, 0, 0, blocks * lanes - planes.shape[2]))
            planes = planes.unflatten(2, (blocks, lanes)).permute(0, 2, 4, 1, 3).contiguous()
            packed[:, :, :, where] = planes.index_select(2, torch.from_numpy(self._order))
        return packed

    def multiply(self, factor: Tensor) -> None:
        """Replace every field by its product with the inverse of the symbol."""
        if not self._smooth:
            for field in self._fields:
                field.copy_(spectral.multiply(self._problem, factor, field))
            return
        # This name keeps it alive, should another thread put its own in the table meanwhile.
        if (packed := _packed.get(factor)) is None:
            packed = _packed[factor] = self._pack(factor)
        self._entries[:, FFTEntry.FACTOR] = addresses(packed).repeat(len(self._fields))
        self._columns.run((Pass.DOWN,))
        self._frequencies.run((Pass.ACROSS,))
        self._columns.run((Pass.UP,))
