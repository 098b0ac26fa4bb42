"""Vector code for the FFT solver's dual step: the twin of `spectral._multiply`.

Each lane of a vector carries a transform of its own, so a butterfly needs no shuffling, and the
product with the symbol happens while the spectrum is in the cache. A forward transform leaves the
frequencies in digit-reversed order, which the inverse takes back. With PyTorch's FFT in its place,
the transforms were nine tenths of an iteration.
"""

import cmath
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from ._vectors import Code, Index, Integers, Pointer, Vector, dot

RADICES = (8, 4, 2, 3, 5, 7)


class Pass(IntEnum):
    """The three passes of a dual step."""

    DOWN = 0  # transform a block of columns, and transpose it
    ACROSS = 1  # for a block of frequencies: transform, multiply, and transform back
    UP = 2  # undo DOWN


class FFTEntry(IntEnum):
    """The integers that describe one tensor field to the kernel."""

    FIELD = 0
    SPECTRUM = 1  # (blocks of frequencies, 3, LENGTH) complex vectors
    FACTOR = 2  # (blocks of frequencies, WIDTH, 8) vectors: the six of C, then the shift's phase
    TWIDDLES = 3
    LEVELS_DOWN = 4  # their count, then (radix, span, first twiddle) for each
    LEVELS_ACROSS = 5
    SLOTS = 6  # where DOWN leaves the frequencies ω and −ω, for each ω
    ROW_STRIDE = 7
    FIELD_STRIDE = 8
    HEIGHT = 9
    WIDTH = 10
    LENGTH = 11  # WIDTH, rounded up to two vectors
    BLOCKS = 12


class Complex(NamedTuple):
    """A vector of complex numbers."""

    re: Vector
    im: Vector

    def plus(self, other: "Complex") -> "Complex":
        """Return the sum."""
        return Complex(self.re + other.re, self.im + other.im)

    def minus(self, other: "Complex") -> "Complex":
        """Return the difference."""
        return Complex(self.re - other.re, self.im - other.im)

    def times(self, re: Vector | float, im: Vector | float) -> "Complex":
        """Return the product with ``re + i · im``."""
        return Complex((self.re * re).plus(self.im, -im), (self.im * re).plus(self.re, im))

    def times_i(self, sign: int) -> "Complex":
        """Return the product with i or −i."""
        return Complex(-self.im, self.re) if sign > 0 else Complex(self.im, -self.re)


def _combine(weights: list[Vector], zs: list[Complex]) -> Complex:
    return Complex(dot(weights, [z.re for z in zs]), dot(weights, [z.im for z in zs]))


def _load(line: Pointer, n: Index) -> Complex:
    lanes = line.code.lanes
    return Complex(line[n * (2 * lanes)], line[n * (2 * lanes) + lanes])


def _store(line: Pointer, n: Index, z: Complex) -> None:
    lanes = line.code.lanes
    line[n * (2 * lanes)], line[n * (2 * lanes) + lanes] = z


def _butterfly(z: list[Complex], sign: int) -> list[Complex]:
    """Return the discrete Fourier transform of a few numbers."""
    n, half, constant = len(z), len(z) // 2, z[0].re.code.constant
    roots = [cmath.exp(sign * 2j * cmath.pi * k / n) for k in range(n)]
    if n % 2 == 0:
        even, odd = _butterfly(z[0::2], sign), _butterfly(z[1::2], sign)
        for k in range(1, half):
            odd[k] = (
                odd[k].times_i(sign) if 4 * k == n else odd[k].times(roots[k].real, roots[k].imag)
            )
        return [*map(Complex.plus, even, odd), *map(Complex.minus, even, odd)]
    # For an odd count, opposite samples share their cosines and sines.
    pairs = range(1, half + 1)
    sums, differences = [z[j].plus(z[-j]) for j in pairs], [z[j].minus(z[-j]) for j in pairs]
    out = [z[0]] * n
    for k in pairs:
        out[0] = out[0].plus(sums[k - 1])
        cosines = z[0].plus(_combine([constant(roots[j * k % n].real) for j in pairs], sums))
        sines = _combine([constant(roots[j * k % n].imag) for j in pairs], differences).times_i(1)
        out[k], out[-k] = cosines.plus(sines), cosines.minus(sines)
    return out


class Transform:
    """Emits the passes for one block of one tensor field."""

    def __init__(self, code: Code, entries: Integers, block: Index, scratch: Index) -> None:
        self.code, self.entries, self.block = code, entries, block
        self.line = code.reals_at(scratch)
        self.height, self.width = entries[FFTEntry.HEIGHT], entries[FFTEntry.WIDTH]

    def _fft(self, line: Pointer, length: Index, which: FFTEntry, sign: int) -> None:
        """Transform a line in place: by decimation in frequency, or back by decimation in time."""
        code, levels = self.code, self.code.integers_at(self.entries[which])
        for count in code.loop(0, levels[0]):
            level = count if sign < 0 else levels[0] - 1 - count
            chosen, span, first = (levels[3 * level + n] for n in (1, 2, 3))
            twiddles = code.reals_at(self.entries[FFTEntry.TWIDDLES]) + first
            for radix in RADICES:
                with code.when(chosen.test("==", radix)):
                    for start in code.loop(0, length, span * radix):
                        for j in code.loop(0, span):
                            places = [start + j + span * q for q in range(radix)]
                            _level(line, places, twiddles + j * (2 * radix), sign)

    def _spectrum(self, block: Index, c: Index | int) -> Pointer:
        offset = (3 * block + c) * self.entries[FFTEntry.LENGTH] * (2 * self.code.lanes)
        return self.code.reals_at(self.entries[FFTEntry.SPECTRUM]) + offset

    def _columns(self, c: Index, i: Index) -> Pointer:
        offset = c * self.entries[FFTEntry.FIELD_STRIDE] + i * self.entries[FFTEntry.ROW_STRIDE]
        return self.code.reals_at(self.entries[FFTEntry.FIELD]) + offset

    def _slots(self, block: Index) -> list[tuple[Index, Index]]:
        slots, lanes = self.code.integers_at(self.entries[FFTEntry.SLOTS]), self.code.lanes
        omegas = (block * lanes + lane for lane in range(lanes))
        return [(slots[2 * omega], slots[2 * omega + 1]) for omega in omegas]

    def down(self) -> None:
        """Transform two vectors of real columns as one complex one, and part them by symmetry."""
        code, line, lanes = self.code, self.line, self.code.lanes
        xs = [self.block * (2 * lanes), self.block * (2 * lanes) + lanes]
        for c in code.loop(0, 3):
            for i in code.loop(0, self.height):
                row = self._columns(c, i)
                _store(
                    line,
                    i,
                    Complex(*(code.columns(x, 0, self.width).choose(row[x], 0) for x in xs)),
                )
            self._fft(line, self.height, FFTEntry.LEVELS_DOWN, -1)
            for block in code.loop(0, self.entries[FFTEntry.BLOCKS]):
                pairs = [(_load(line, a), _load(line, b)) for a, b in self._slots(block)]
                left = [Complex(a.re + b.re, a.im - b.im) for a, b in pairs]
                right = [Complex(a.im + b.im, b.re - a.re) for a, b in pairs]
                for x, tile in zip(xs, (left, right), strict=True):
                    for lane, z in enumerate(_transpose(tile)):
                        _store(self._spectrum(block, c), x + lane, z)

    def across(self) -> None:
        """Finish the transform, multiply by ``CᵀC``, and start the way back."""
        code = self.code
        for c in code.loop(0, 3):
            self._fft(self._spectrum(self.block, c), self.width, FFTEntry.LEVELS_ACROSS, -1)
        lines = [self._spectrum(self.block, c) for c in range(3)]
        for x in code.loop(0, self.width):
            offset = (self.block * self.width + x) * (8 * code.lanes)
            factor = code.reals_at(self.entries[FFTEntry.FACTOR]) + offset
            c11, c21, c22, c31, c32, c33, cos, sin = (factor[n * code.lanes] for n in range(8))
            r = [_load(line, x) for line in lines]
            r[1] = r[1].times(cos, sin)
            y = [_combine(row, r[: len(row)]) for row in ([c11], [c21, c22], [c31, c32, c33])]
            q = [_combine(row, y[-len(row) :]) for row in ([c11, c21, c31], [c22, c32], [c33])]
            q[1] = q[1].times(cos, -sin)
            for line, z in zip(lines, q, strict=True):
                _store(line, x, z)
        for c in code.loop(0, 3):
            self._fft(self._spectrum(self.block, c), self.width, FFTEntry.LEVELS_ACROSS, +1)

    def up(self) -> None:
        """Join two vectors of columns again, and transform them back."""
        code, line, lanes = self.code, self.line, self.code.lanes
        xs = [self.block * (2 * lanes), self.block * (2 * lanes) + lanes]
        for c in code.loop(0, 3):
            for block in code.loop(0, self.entries[FFTEntry.BLOCKS]):
                spectrum = self._spectrum(block, c)
                tiles = (
                    _transpose([_load(spectrum, x + lane) for lane in range(lanes)]) for x in xs
                )
                for (plus, minus), a, b in zip(self._slots(block), *tiles, strict=True):
                    # A frequency that is its own mirror image is real. The rounding in its
                    # imaginary part, amplified by C, must not leak into the other columns.
                    a_im, b_im = (plus.test("!=", minus).choose(z.im, 0) for z in (a, b))
                    _store(line, plus, Complex(a.re - b_im, a_im + b.re))
                    _store(line, minus, Complex(a.re + b_im, b.re - a_im))
            self._fft(line, self.height, FFTEntry.LEVELS_DOWN, +1)
            for i in code.loop(0, self.height):
                for x, part in zip(xs, _load(line, i), strict=True):
                    self._columns(c, i)[x] = code.columns(x, 0, self.width).choose(part, 0)


def _level(line: Pointer, places: list[Index], twiddles: Pointer, sign: int) -> None:
    """Apply one butterfly, with its twiddle factors after it, or undo that."""

    def twiddle(zs: list[Complex]) -> list[Complex]:
        turned = zs[:1]
        for q, z in enumerate(zs[1:], 1):
            cos, sin = twiddles.broadcast(2 * q), twiddles.broadcast(2 * q + 1)
            turned.append(z.times(cos, sin if sign > 0 else -sin))
        return turned

    zs = [_load(line, place) for place in places]
    zs = twiddle(_butterfly(zs, sign)) if sign < 0 else _butterfly(twiddle(zs), sign)
    for place, z in zip(places, zs, strict=True):
        _store(line, place, z)


def _transpose(tile: list[Complex]) -> list[Complex]:
    """Exchange the list's index with the lanes, by interleaving halves again and again."""
    parts, half = [list(part) for part in zip(*tile, strict=True)], len(tile) // 2
    for _ in range(half.bit_length()):
        parts = [[v for n in range(half) for v in p[n].interleave(p[n + half])] for p in parts]
    return [*map(Complex, *parts)]


PASSES: dict[int, Callable[[Transform], None]] = {
    Pass.DOWN: Transform.down,
    Pass.ACROSS: Transform.across,
    Pass.UP: Transform.up,
}
