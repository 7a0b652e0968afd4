"""The loops, branches and storage of a kernel while it is recorded."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from ase_adaptive.jit.records import Record
from ase_adaptive.jit.values import DOUBLE, INT32, INT64, Doubles, Indices, Pointer, Reals, Value, recorder

# Of a vector. AVX2 has this size; NEON takes it in two halves, and AVX-512 brings twice the registers to it.
VECTOR_BYTES = 32


class Variable:
    """A value that a loop or a branch may change."""

    def __init__(self, place: ir.Value) -> None:
        self._place = place

    @property
    def value(self) -> Value:
        return Value(recorder.builder.load(self._place))

    @value.setter
    def value(self, new: Value) -> None:
        recorder.builder.store(new.node, self._place)


class Code:
    """One function of LLVM. All its arguments are 64-bit integers, some of which are addresses."""

    def __init__(self, name: str, arguments: int, precision: np.dtype) -> None:
        self.module, self.lanes = ir.Module(), VECTOR_BYTES // precision.itemsize
        self.real = ir.FloatType() if precision == np.float32 else DOUBLE
        self._function = ir.Function(self.module, _signature(arguments), name)
        self._function.attributes.add("nounwind")
        self._storage = ir.IRBuilder(self._function.append_basic_block())
        self._builder = recorder.builder = ir.IRBuilder(self._function.append_basic_block())
        self.arguments = [Value(argument) for argument in self._function.args]

    def finish(self) -> str:
        self._storage.branch(self._function.blocks[1])
        self._builder.ret_void()
        return str(self.module)

    def typed(self, integer: Value, kind: Any) -> Any:
        """An integer as itself, as a pointer of this kind, or as the record that it points to."""
        if kind is Value:
            return integer
        elements: dict[type, ir.Type] = {Reals: self.real, Doubles: DOUBLE, Indices: INT32}
        element = INT64 if issubclass(kind, Record) else elements[kind]
        node = self._builder.inttoptr(integer.node, element.as_pointer())
        if not issubclass(kind, Record):
            return kind(node, element)
        record = kind()
        for index, (name, of_field) in enumerate(kind.__annotations__.items()):
            setattr(record, name, self.typed(Pointer(node, element)[index], of_field))
        return record

    def range(self, start: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
        """A loop of the compiled code: Python runs its body once, to record it. Python's own loops are unrolled."""
        counter = self.variable(Value(INT64(start)) if isinstance(start, int) else start)
        test = self._function.append_basic_block()
        self._builder.branch(test)
        self._builder.position_at_end(test)
        index = counter.value
        with self.when(index < stop):
            yield index
            counter.value = index + step
            self._builder.branch(test)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self._builder.if_then(condition.node):
            yield

    def zeros(self, lanes: int) -> Value:
        return Value(ir.Constant(ir.VectorType(self.real, lanes), 0.0))

    def variable(self, initial: Value) -> Variable:
        variable = Variable(self._storage.alloca(initial.node.type))
        variable.value = initial
        return variable

    def local_array(self, size: int) -> Pointer:
        """Uninitialised reals on the stack. Keep it to some tens of kB: a thread's stack can be small."""
        place = self._storage.alloca(self.real, size)
        place.align = 64
        return Pointer(place, self.real)

    def constants(self, numbers: Sequence[float]) -> Pointer:
        table = ir.GlobalVariable(self.module, ir.ArrayType(self.real, len(numbers)), self.module.get_unique_name("t"))
        table.initializer = ir.Constant(table.value_type, [float(number) for number in numbers])
        table.global_constant, table.linkage = True, "private"
        return Pointer(self._builder.bitcast(table, self.real.as_pointer()), self.real)

    def call(self, address: Value, *arguments: Value | Pointer) -> None:
        """Another kernel, by the address of its compiled code."""
        builder = self._builder
        integers = [builder.ptrtoint(a.node, INT64) if isinstance(a, Pointer) else a.node for a in arguments]
        builder.call(builder.inttoptr(address.node, _signature(len(arguments)).as_pointer()), integers)


def _signature(arguments: int) -> ir.FunctionType:
    return ir.FunctionType(ir.VoidType(), [INT64] * arguments)
