"""One row of one image, as the generated code sees it."""

from collections.abc import Sequence

from ._layout import Entry, Scalars, Spec
from ._vectors import Code, Index, Integers, Pointer, Vector


class Row:
    """Addresses and parameters for the row that a stage works on."""

    def __init__(
        self, code: Code, spec: Spec, image: Integers, number: Index, scratch: Index
    ) -> None:
        """Take the row that has `number` rows of the image, or of the volume, before it."""
        self.code, self.spec, self.image, self.number = code, spec, image, number
        self.place: tuple[Index, ...] = (number,)
        if spec.dims == 3:
            plane = number // image[Entry.INNER_HEIGHT]
            self.place = plane, number - plane * image[Entry.INNER_HEIGHT]
        self.copies = range(spec.copies)
        self.stride, self.width = image[Entry.STRIDE], image[Entry.WIDTH]
        self.padded_width = (self.width + (code.lanes - 1)) // code.lanes * code.lanes
        self.taps = code.reals_at(image[Entry.TAPS])
        self._scalars = code.reals_at(image[Entry.SCALARS])
        self._fields = code.reals_at(image[Entry.FIELDS])
        self._rows = [code.integers_at(image[table]) for table in (Entry.ROWS, Entry.INNER_ROWS)]
        self._scratch = code.reals_at(scratch)
        self._wraps = image[Entry.WRAPS].test("!=", 0)
        self._places = spec.fields()

    def scratch(self, n: Index | int) -> Pointer:
        """Return the start of the thread's n-th row of working space."""
        return self._scratch + self.stride * (n + 1)

    def field(
        self, name: str, copy: int = 0, n: Index | int = 0, away: Sequence[Index | int] = (0, 0)
    ) -> Pointer:
        """Return the start of the n-th field of this name, in the row so many steps away."""
        row = self._fields
        for table, index, steps in zip(self._rows, self.place, away, strict=False):
            row += table[index + steps]
        return row + self.stride * (self._places[name, copy].start + n)

    def components(
        self, name: str, copy: int, away: Sequence[Index | int] = (0, 0)
    ) -> list[Pointer]:
        """Return the start of every field of this name."""
        return [self.field(name, copy, n, away) for n in range(len(self._places[name, copy]))]

    def scalar(self, name: str) -> Vector:
        """Return a step size or threshold, in every lane."""
        return self._scalars.broadcast(Scalars._fields.index(name))

    def per_length(self, difference: Vector, axis: int) -> Vector:
        """Divide a difference by the spacing of its axis."""
        if self.spec.cubic:
            return difference
        return difference * self._scalars.broadcast(len(Scalars._fields) + axis)

    def valid_columns(self, component: int) -> tuple[Index, Index]:
        """Return where in this row a component of p is valid: nowhere, if the row is not."""
        count = 2 * self.spec.dims
        *ends, left, right = (self.image[Entry.VALID + count * component + n] for n in range(count))
        for index, first, stop in zip(self.place, ends[::2], ends[1::2], strict=True):
            right = (index.test(">=", first) & index.test("<", stop)).choose(right, left)
        return left, right

    def wrap(self, rows: list[Pointer], reach: int) -> None:
        """Continue finished rows periodically into their gaps, if the canvas wraps."""
        with self.code.when(self._wraps):
            for row in rows:
                for n in range(reach):
                    (row + self.width + n).copy(row + n)
                    (row + (-1 - n)).copy(row + self.width + (-1 - n))
