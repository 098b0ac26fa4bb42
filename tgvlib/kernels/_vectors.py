"""A small language for explicit vector code.

Arithmetic on these objects computes nothing: it appends LLVM instructions to the function that
Numba is building. So Python's own loops and branches run once, at compile time, and unroll.
Numba's automatic vectoriser reaches less than half the speed on a large filter bank.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

from llvmlite import ir
from numba.core import cgutils

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Value:
    """A value that will exist at run time."""

    def __init__(self, code: "Code", value: Any) -> None:
        self.code, self.value = code, value

    def _operand(self, other: Any) -> Any:
        return other.value if isinstance(other, Value) else self.value.type(other)

    def _apply(self, instruction: str, other: Any) -> Self:
        emit = getattr(self.code.builder, instruction)
        return type(self)(self.code, emit(self.value, self._operand(other)))


class Mask(Value):
    """One truth value, or one per lane."""

    def __and__(self, other: "Mask") -> "Mask":
        return self._apply("and_", other)

    def choose(self, yes: Value, no: Any) -> Any:
        """Return `yes` where the mask holds, and `no` elsewhere."""
        return type(yes)(
            self.code, self.code.builder.select(self.value, yes.value, yes._operand(no))
        )


class Index(Value):
    """A 64-bit integer."""

    def __add__(self, other: "Index | int") -> "Index":
        return self._apply("add", other)

    def __sub__(self, other: "Index | int") -> "Index":
        return self._apply("sub", other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self._apply("mul", other)

    def __floordiv__(self, other: "Index | int") -> "Index":
        return self._apply("sdiv", other)

    __radd__, __rmul__ = __add__, __mul__

    def test(self, relation: str, other: "Index | int") -> Mask:
        """Compare with another integer."""
        builder = self.code.builder
        return Mask(self.code, builder.icmp_signed(relation, self.value, self._operand(other)))


class Vector(Value):
    """As many reals as fill one register."""

    def _operand(self, other: Any) -> Any:
        return other.value if isinstance(other, Value) else self.code.constant(other).value

    def _call(self, name: str, *others: Any) -> "Vector":
        arguments = [self.value, *map(self._operand, others)]
        return Vector(
            self.code, self.code.call(f"{name}.{self.code.suffix}", self.value.type, arguments)
        )

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._apply("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._apply("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._apply("fmul", other)

    def __truediv__(self, other: "Vector") -> "Vector":
        return self._apply("fdiv", other)

    def __neg__(self) -> "Vector":
        return Vector(self.code, self.code.builder.fneg(self.value))

    def __gt__(self, other: "Vector | float") -> Mask:
        builder = self.code.builder
        return Mask(self.code, builder.fcmp_ordered(">", self.value, self._operand(other)))

    def plus(self, a: "Vector", b: "Vector | float") -> "Vector":
        """Return ``self + a · b``, in one instruction where the processor has it."""
        return a._call("llvm.fmuladd", b, self)

    def sqrt(self) -> "Vector":
        """Return the square root of each lane."""
        return self._call("llvm.sqrt")

    def shuffle(self, other: "Vector", order: list[int]) -> "Vector":
        """Return the chosen lanes of this vector followed by the other."""
        lanes = ir.VectorType(_I32, len(order))(order)
        return Vector(self.code, self.code.builder.shuffle_vector(self.value, other.value, lanes))

    def interleave(self, other: "Vector") -> tuple["Vector", "Vector"]:
        """Return the lanes of both vectors in turn, as two vectors."""
        lanes = self.code.lanes
        order = [lane + offset for lane in range(lanes) for offset in (0, lanes)]
        return self.shuffle(other, order[:lanes]), self.shuffle(other, order[lanes:])


def dot(a: Sequence[Vector], b: Sequence[Vector]) -> Vector:
    """Return the sum of products, lane by lane."""
    total = a[0] * b[0]
    for x, y in zip(a[1:], b[1:], strict=True):
        total = total.plus(x, y)
    return total


class Pointer(Value):
    """An address among reals. ``pointer[x]`` is the vector that starts x reals further on."""

    def __add__(self, offset: Index | int) -> "Pointer":
        return Pointer(
            self.code, self.code.builder.gep(self.value, [self.code.index(offset).value])
        )

    def _vector_at(self, x: Index | int) -> Any:
        return self.code.builder.bitcast((self + x).value, self.code.vector.as_pointer())

    def __getitem__(self, x: Index | int) -> Vector:
        return Vector(self.code, self.code.builder.load(self._vector_at(x), align=4))

    def __setitem__(self, x: Index | int, vector: Vector) -> None:
        self.code.builder.store(vector.value, self._vector_at(x), align=4)

    def broadcast(self, x: Index | int) -> Vector:
        """Return the single real at x, in every lane."""
        return Vector(self.code, self.code.splat(self.code.builder.load((self + x).value)))

    def store_sum(self, x: Index | int, vector: Vector) -> None:
        """Store the sum of the vector's lanes as the single real at x."""
        builder, lanes = self.code.builder, self.code.lanes
        for halving in range(1, lanes.bit_length()):
            vector += vector.shuffle(vector, [lane + (lanes >> halving) for lane in range(lanes)])
        builder.store(builder.extract_element(vector.value, _I32(0)), (self + x).value)

    def copy(self, source: "Pointer") -> None:
        """Copy a single real from `source` to here."""
        self.code.builder.store(self.code.builder.load(source.value), self.value)


class Integers(Value):
    """An array of 64-bit integers."""

    def __getitem__(self, i: Index | int) -> Index:
        builder = self.code.builder
        return Index(self.code, builder.load(builder.gep(self.value, [self.code.index(i).value])))


class Sum:
    """A running sum of products, which stays in a register across a run-time loop."""

    def __init__(self, code: "Code") -> None:
        self.code, self.slot = code, cgutils.alloca_once(code.builder, code.vector)
        code.builder.store(code.constant(0).value, self.slot)

    def add(self, a: Vector, b: Vector) -> None:
        """Add ``a · b``."""
        self.code.builder.store(self.total.plus(a, b).value, self.slot)

    @property
    def total(self) -> Vector:
        """The sum so far."""
        return Vector(self.code, self.code.builder.load(self.slot))


class Code:
    """The function being built, with its vector type and its control flow."""

    def __init__(self, builder: Any, itemsize: int, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes
        self.real = ir.FloatType() if itemsize == 4 else ir.DoubleType()
        self.vector = ir.VectorType(self.real, lanes)
        self.suffix = f"v{lanes}f{8 * itemsize}"

    def call(self, name: str, result: Any, arguments: list[Any]) -> Any:
        """Call an LLVM intrinsic."""
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def splat(self, scalar: Any) -> Any:
        """Repeat an LLVM scalar in every lane."""
        empty = ir.VectorType(scalar.type, self.lanes)(ir.Undefined)
        first = self.builder.insert_element(empty, scalar, _I32(0))
        return self.builder.shuffle_vector(first, empty, ir.VectorType(_I32, self.lanes)(None))

    def constant(self, number: float) -> Vector:
        """Return a vector with this number in every lane."""
        return Vector(self, self.vector([float(number)] * self.lanes))

    def index(self, number: Index | int) -> Index:
        """Return an integer as a run-time value."""
        return number if isinstance(number, Index) else Index(self, _I64(number))

    def reals_at(self, address: Index) -> Pointer:
        """Read an integer as the address of reals."""
        return Pointer(self, self.builder.inttoptr(address.value, self.real.as_pointer()))

    def integers_at(self, address: Index) -> Integers:
        """Read an integer as the address of integers."""
        return Integers(self, self.builder.inttoptr(address.value, _I64.as_pointer()))

    def columns(self, x: Index, start: Index | int, stop: Index) -> Mask:
        """Return which lanes of the vector at column x lie from `start` up to `stop`."""
        lane = ir.VectorType(_I32, self.lanes)(list(range(self.lanes)))
        low, high = (
            self.splat(self.builder.trunc((self.index(end) - x).value, _I32))
            for end in (start, stop)
        )
        compare = self.builder.icmp_signed
        return Mask(self, self.builder.and_(compare(">=", lane, low), compare("<", lane, high)))

    def loop(self, start: Index | int, stop: Index | int, step: Index | int = 1) -> Iterator[Index]:
        """Emit a run-time loop. The body of the Python `for` runs once, and becomes its body."""
        ends = (self.index(end).value for end in (start, stop, step))
        with cgutils.for_range_slice(self.builder, *ends) as (counter, _):
            yield Index(self, counter)

    def blocks(self, width: Index, vectors: int) -> Iterator[list[Index]]:
        """Loop over a row, several vectors at a time, and then over the rest one by one."""
        span = vectors * self.lanes
        whole = width // span * span
        for x in self.loop(0, whole, span):
            yield [x + i * self.lanes for i in range(vectors)]
        if vectors > 1:
            for x in self.loop(whole, width, self.lanes):
                yield [x]

    @contextmanager
    def when(self, condition: Mask) -> Iterator[None]:
        """Emit a run-time branch."""
        with self.builder.if_then(condition.value):
            yield
