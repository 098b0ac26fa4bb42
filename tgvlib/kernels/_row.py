"""One row of one image, as the generated code sees it."""

from ._layout import Entry, Scalars, Spec
from ._vectors import Code, Index, Integers, Mask, Pointer, Vector


class Row:
    """Addresses and parameters for the row that a stage works on."""

    def __init__(self, code: Code, spec: Spec, image: Integers, i: Index, scratch: Index) -> None:
        self.code, self.spec, self.image, self.i = code, spec, image, i
        self.copies = range(spec.copies)
        self.stride, self.width = image[Entry.STRIDE], image[Entry.WIDTH]
        self.padded_width = (self.width + (code.lanes - 1)) // code.lanes * code.lanes
        self.taps = code.reals_at(image[Entry.TAPS])
        self._scalars = code.reals_at(image[Entry.SCALARS])
        self._fields = code.reals_at(image[Entry.FIELDS])
        self._rows = code.integers_at(image[Entry.ROWS])
        self._scratch = code.reals_at(scratch)
        self._wraps = image[Entry.WRAPS].test("!=", 0)
        self._places = spec.fields()

    def scratch(self, n: Index | int) -> Pointer:
        """Return the start of the thread's n-th row of working space."""
        return self._scratch + self.stride * (n + 1)

    def field(self, name: str, copy: int = 0, n: Index | int = 0, down: Index | int = 0) -> Pointer:
        """Return the start of the n-th field of this name, `down` rows below this one."""
        row = self._fields + self._rows[self.i + down]
        return row + self.stride * (self._places[name, copy].start + n)

    def components(self, name: str, copy: int, down: Index | int = 0) -> list[Pointer]:
        """Return the start of every field of this name."""
        return [self.field(name, copy, n, down) for n in range(len(self._places[name, copy]))]

    def scalar(self, name: str) -> Vector:
        """Return a step size or threshold, in every lane."""
        return self._scalars.broadcast(Scalars._fields.index(name))

    def valid_columns(self, component: int) -> tuple[Index, Index]:
        """Return where in this row a component of p is valid: nowhere, if the row is not."""
        top, bottom, left, right = (self.image[Entry.VALID + 4 * component + n] for n in range(4))
        inside: Mask = self.i.test(">=", top) & self.i.test("<", bottom)
        return left, inside.choose(right, left)

    def wrap(self, rows: list[Pointer], reach: int) -> None:
        """Continue finished rows periodically into their gaps, if the canvas wraps."""
        with self.code.when(self._wraps):
            for row in rows:
                for n in range(reach):
                    (row + self.width + n).copy(row + n)
                    (row + (-1 - n)).copy(row + self.width + (-1 - n))
