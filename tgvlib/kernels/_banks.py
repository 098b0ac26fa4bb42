"""Vector code for a filter bank on one row: the convolution, its adjoint and its gradient.

A dense bank is blocked so that the sums fill the registers and each load feeds several of them.
A sparse bank, such as a handcrafted one, is unrolled tap by tap, and its zeros cost nothing.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from ._layout import processor
from ._row import Row
from ._vectors import Index, Pointer, Sum, Vector


class BankCode:
    """Emits the code of K or L, which maps the field `source` to the field `v`."""

    def __init__(self, row: Row, name: str) -> None:
        self.row, self.code = row, row.code
        self.bank = row.spec.L if name == "L" else row.spec.K
        self.source, self.v = "w" if name == "L" else "p_bar", f"v_{name}"
        self.first_tap = 0 if name == "L" else row.spec.L.size
        self.nu, self.height = self.bank.k // 2, self.bank.k ** (self.bank.dims - 1)
        # The loops of a small bank would be too short to pay for themselves.
        self._unrolled = self.bank.size <= 128 or bool(self.bank.pattern)

    def _range(self, count: int) -> Iterable[Any]:
        return range(count) if self._unrolled or count == 1 else self.code.loop(0, count)

    def _window_rows(self, unrolled: bool = True) -> Iterator[tuple[Any, list[Any]]]:
        """Loop over the rows of a filter, yielding the number of each and its offset."""
        k = self.bank.k
        for m in self._range(k) if unrolled else self.code.loop(0, k):
            if self.bank.dims == 2:
                yield m, [m - self.nu]
                continue
            for inner in self._range(k) if unrolled else self.code.loop(0, k):
                yield m * k + inner, [m - self.nu, inner - self.nu]

    def _position(self, c: Any, r: Any, m: Any, n: Any) -> Any:
        return ((c * self.bank.n + r) * self.height + m) * self.bank.k + n

    def _used(self, c: Any, r: Any, m: Any, n: Any) -> bool:
        return not self.bank.pattern or self.bank.pattern[self._position(c, r, m, n)] == "1"

    def _tap(self, c: Any, r: Any, m: Any, n: Any) -> Vector:
        return self.row.taps.broadcast(self._position(c, r, m, n) + self.first_tap)

    def v_row(self, copy: int, c: Any, r: Any, away: Any = (0, 0)) -> Pointer:
        """Return the start of v for component c and filter r."""
        return self.row.field(self.v, copy, c * self.bank.n + r, away)

    def _filter_blocks(self, most: int) -> Iterator[list[Any]]:
        """Loop over the filters in nearly equal blocks of at most this many."""
        n = self.bank.n
        size = math.ceil(n / math.ceil(n / most))
        for block in self._range(n // size):
            yield [block * size + r for r in range(size)]
        if n % size:
            yield list(range(n - n % size, n))

    def convolve(self) -> Iterator[tuple[Any, Index, list[list[Vector]]]]:
        """Loop over filters r and columns x, yielding them and the results [copy][component]."""
        registers = processor().registers
        for filters in self._filter_blocks(self.bank.n if self.bank.pattern else registers // 4):
            vectors = 1 if self._unrolled else min(3, (registers - 2) // (len(filters) + 1))
            for xs in self.code.blocks(self.row.padded_width, vectors):
                sums = [
                    [self._convolve(copy, c, filters, xs) for c in range(self.bank.components)]
                    for copy in self.row.copies
                ]
                for a, r in enumerate(filters):
                    for b, x in enumerate(xs):
                        yield r, x, [[block[a][b].total for block in copy] for copy in sums]

    def _convolve(self, copy: int, c: int, filters: list[Any], xs: list[Index]) -> list[list[Sum]]:
        sums = [[Sum(self.code) for _ in xs] for _ in filters]
        for m, away in self._window_rows():
            source = self.row.field(self.source, copy, c, [x * -1 for x in away])
            for n in range(self.bank.k):
                samples = [source[x + (self.nu - n)] for x in xs]
                for r, totals in zip(filters, sums, strict=True):
                    if self._used(c, r, m, n):
                        tap = self._tap(c, r, m, n)
                        for total, sample in zip(totals, samples, strict=True):
                            total.add(tap, sample)
        return sums

    def _columns(self, c: Any) -> list[int]:
        """Return the columns of the window in which component c has a tap."""
        k, n_filters = self.bank.k, self.bank.n
        taps = [(r, m) for r in range(n_filters) for m in range(self.height)]
        return [n for n in range(k) if any(self._used(c, r, m, n) for r, m in taps)]

    def prepare_adjoint(self, copy: int) -> None:
        """Sum over filters and rows, once for each column of the window, into the scratch rows.

        That needs aligned loads only. `adjoint` then shifts these few rows and adds them.
        """
        k = self.bank.k
        vectors = 1 if self.bank.pattern else max(1, min(3, (processor().registers - 2) // (k + 1)))
        for c in self._range(self.bank.components):
            partial = {n: self.row.scratch(c * k + n) for n in self._columns(c)}
            for xs in self.code.blocks(self.row.padded_width, vectors):
                sums = {n: [Sum(self.code) for _ in xs] for n in partial}
                for m, away in self._window_rows():
                    for r in self._range(self.bank.n):
                        v = self.v_row(copy, c, r, away)
                        samples = [v[x] for x in xs]
                        for n in (n for n in partial if self._used(c, r, m, n)):
                            tap = self._tap(c, r, m, n)
                            for total, sample in zip(sums[n], samples, strict=True):
                                total.add(tap, sample)
                for n, totals in sums.items():
                    for x, total in zip(xs, totals, strict=True):
                        partial[n][x] = total.total
            self.row.wrap(list(partial.values()), self.nu)

    def subtract_adjoint(self, total: Vector, c: int, x: Index) -> Vector:
        """Return `total` minus component c of the adjoint, after `prepare_adjoint`."""
        for n in self._columns(c):
            total = total - self.row.scratch(c * self.bank.k + n)[x + (n - self.nu)]
        return total

    def slopes(self, out: Pointer) -> None:
        """Store this row's share of ``⟨v, dK ∗ P⟩ + ⟨V, dK ∗ p⟩``, for every tap of dK."""
        code, k = self.code, self.bank.k
        for c in code.loop(0, self.bank.components):
            for filters in self._filter_blocks(max(1, (processor().registers - 8) // k)):
                for m, away in self._window_rows(unrolled=False):
                    sums = [[Sum(code) for _ in range(k)] for _ in filters]
                    for copy in self.row.copies:
                        source = self.row.field(self.source, 1 - copy, c, [x * -1 for x in away])
                        rows = [self.v_row(copy, c, r) for r in filters]
                        for x in code.loop(0, self.row.width, code.lanes):
                            inside = code.columns(x, 0, self.row.width)
                            vs = [inside.choose(v[x], 0) for v in rows]
                            for n in range(k):
                                sample = inside.choose(source[x + (self.nu - n)], 0)
                                for totals, v in zip(sums, vs, strict=True):
                                    totals[n].add(v, sample)
                    for r, totals in zip(filters, sums, strict=True):
                        for n, total in enumerate(totals):
                            out.store_sum(self._position(c, r, m, n) + self.first_tap, total.total)
