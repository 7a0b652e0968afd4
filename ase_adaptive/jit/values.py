"""Stand-ins for numbers and arrays. Arithmetic on them computes nothing: it records an instruction."""

import threading
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

INT32, INT64, DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
# LLVM may fuse a product with a sum and ignore the sign of zero, but not reorder.
ROUNDING = ("contract", "nsz")


class _Recorder(threading.local):
    builder: ir.IRBuilder


recorder = _Recorder()


class Value:
    """A number, or a vector of them that the processor works on at once. Python's 0 and 1 cost no instruction."""

    def __init__(self, node: ir.Value) -> None:
        self.node = node

    @property
    def lanes(self) -> int:
        """Zero for a number."""
        return getattr(self.node.type, "count", 0)

    @property
    def element(self) -> ir.Type:
        return self.node.type.element if self.lanes else self.node.type

    def like(self, other: "Operand") -> "Value":
        """The operand in this value's type."""
        if not isinstance(other, Value):
            number = int(other) if isinstance(self.element, ir.IntType) else float(other)
            return Value(ir.Constant(self.node.type, number))
        return other.broadcast(self.lanes) if self.lanes and not other.lanes else other

    def broadcast(self, lanes: int) -> "Value":
        empty = ir.Constant(ir.VectorType(self.node.type, lanes), ir.Undefined)
        first = Value(recorder.builder.insert_element(empty, self.node, INT32(0)))
        return first.shuffled(first, [0] * lanes)

    def shuffled(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """These lanes of the two vectors laid end to end."""
        mask = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
        return Value(recorder.builder.shuffle_vector(self.node, other.node, mask))

    def any_lane(self) -> "Value":
        """1 if a vector of conditions holds anywhere, else 0."""
        bits = Value(recorder.builder.bitcast(self.node, ir.IntType(self.lanes)))
        return (bits.cast("zext", INT64) > 0).cast("zext", INT64)

    def cast(self, instruction: str, element: ir.Type) -> "Value":
        """By one of LLVM's conversions, such as ``fpext`` or ``bitcast``."""
        kind = ir.VectorType(element, self.lanes) if self.lanes else element
        return Value(getattr(recorder.builder, instruction)(self.node, kind))

    def _binary(self, other: Any, of_integers: str, of_reals: str = "", swapped: bool = False) -> "Value":
        if not isinstance(other, Value | int | float):
            return NotImplemented
        operands = self.like(other).like(self).node, self.like(other).node
        operands = operands[::-1] if swapped else operands
        if isinstance(self.element, ir.IntType):
            return Value(getattr(recorder.builder, of_integers)(*operands))
        return Value(getattr(recorder.builder, of_reals)(*operands, flags=ROUNDING))

    def _compare(self, relation: str, other: "Operand") -> "Value":
        builder = recorder.builder
        compare = builder.icmp_signed if isinstance(self.element, ir.IntType) else builder.fcmp_ordered
        return Value(compare(relation, self.node, self.like(other).node))

    def __add__(self, other: "Operand") -> "Value":
        return self if _is(other, 0) else self._binary(other, "add", "fadd")

    def __sub__(self, other: "Operand") -> "Value":
        return self if _is(other, 0) else self._binary(other, "sub", "fsub")

    def __rsub__(self, other: "Operand") -> "Value":
        return self._binary(other, "sub", "fsub", swapped=True)

    def __mul__(self, other: "Operand") -> Any:
        return 0 if _is(other, 0) else self if _is(other, 1) else self._binary(other, "mul", "fmul")

    def __truediv__(self, other: "Operand") -> "Value":
        return self._binary(other, "", "fdiv")

    def __rtruediv__(self, other: "Operand") -> "Value":
        return self._binary(other, "", "fdiv", swapped=True)

    def __floordiv__(self, other: "Operand") -> "Value":
        """Of integers that are not negative."""
        return self._binary(other, "udiv")

    def __and__(self, other: "Operand") -> "Value":
        return self._binary(other, "and_")

    def __or__(self, other: "Operand") -> "Value":
        return self._binary(other, "or_")

    def __lshift__(self, other: int) -> "Value":
        return self._binary(other, "shl")

    def __rshift__(self, other: int) -> "Value":
        return self._binary(other, "lshr")

    def __neg__(self) -> "Value":
        return 0 - self

    def __lt__(self, other: "Operand") -> "Value":
        return self._compare("<", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self._compare(">", other)

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known while it is recorded. Use where() or Code.when().")

    __radd__, __rmul__ = __add__, __mul__


Operand = Value | float


def _is(operand: object, number: int) -> bool:
    return isinstance(operand, int | float) and operand == number


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    """At least one of the two choices must be a value."""
    model = chosen if isinstance(chosen, Value) else otherwise
    assert isinstance(model, Value)
    return Value(recorder.builder.select(condition.node, model.like(chosen).node, model.like(otherwise).node))


def minimum(a: Value, b: Operand) -> Value:
    return where(a < b, a, b)


class Pointer:
    """The place of an array in memory. Nothing checks an index."""

    def __init__(self, node: ir.Value, element: ir.Type) -> None:
        self.node, self.element = node, element

    def __add__(self, offset: Value | int) -> "Pointer":
        index = offset.node if isinstance(offset, Value) else INT64(offset)
        return Pointer(recorder.builder.gep(self.node, [index]), self.element)

    def __getitem__(self, offset: Value | int) -> Value:
        value = Value(recorder.builder.load((self + offset).node))
        return value.cast("sext", INT64) if self.element == INT32 else value

    def __setitem__(self, offset: Value | int, value: Value) -> None:
        recorder.builder.store(value.node, self._to(offset, value.node.type), align=4)

    def vector(self, offset: Value | int, lanes: int) -> Value:
        return Value(recorder.builder.load(self._to(offset, ir.VectorType(self.element, lanes)), align=4))

    def prefetch(self, offset: Value | int) -> None:
        """Start loading that cache line. An address past the array does no harm."""
        builder, address = recorder.builder, self._to(offset, ir.IntType(8))
        kind, name = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32]), "llvm.prefetch.p0"
        function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        builder.call(function, [address, INT32(0), INT32(3), INT32(1)])

    def _to(self, offset: Value | int, kind: ir.Type) -> ir.Value:
        return recorder.builder.bitcast((self + offset).node, kind.as_pointer())


class Reals(Pointer):
    """To numbers of the kernel's precision. A complex array counts as twice as many."""


class Doubles(Pointer):
    """To float64, whatever the kernel's precision."""


class Indices(Pointer):
    """To int32."""
