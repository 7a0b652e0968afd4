"""Rows of coefficients, as compiled kernels read and write them."""

from collections.abc import Callable
from typing import Literal

from ase_adaptive.basis.kernels.base import Box
from ase_adaptive.basis.kernels.butterflies import Pair
from ase_adaptive.jit.records import Packed, Record
from ase_adaptive.jit.values import Pointer, Reals, Value, minimum, where
from ase_adaptive.numerics.arrays import Array

# Real coefficients are those of cos + sin, or of exp.
Form = Literal["complex", "hartley", "real"]


def form_of(box: Box) -> Form:
    return "complex" if box.dtype(0).dtype.kind == "c" else "hartley" if box.hartley else "real"


def complex_at(array: Pointer, index: Value) -> Pair:
    return Pair(array[2 * index], array[2 * index + 1])


def set_complex(array: Pointer, index: Value, value: Pair) -> None:
    array[2 * index], array[2 * index + 1] = value


class Rows(Record):
    """The rows that go in, and those for the results. A row past the last stands for the last."""

    count: Value
    waves: Value
    sources: Reals
    source_step: Value
    targets: Reals
    target_step: Value

    def source(self, row: Value) -> Pointer:
        return self.sources + minimum(row, self.count - 1) * self.source_step

    def target(self, row: Value) -> Pointer:
        return self.targets + minimum(row, self.count - 1) * self.target_step

    def real_pair(self, row: Value, wave: Value) -> Pair:
        """Of this row and the next, or zero if there is no next."""
        return Pair(self.source(row)[wave], where(row + 1 < self.count, self.source(row + 1)[wave], 0))

    def set_real_pair(self, row: Value, wave: Value, value: Pair) -> None:
        # In this order, since both are the same row if there is no next.
        self.target(row + 1)[wave], self.target(row)[wave] = value.imag, value.real

    def changed_basis(self, form: Form, at: Callable[[Value], Pair], wave: Value, to_exponentials: bool) -> Pair:
        """As in ``Sphere.to_plane_waves`` and ``Sphere.from_plane_waves``."""
        if form != "hartley":
            return at(wave)
        half = 0.5 if to_exponentials else -0.5
        return at(wave).times(Pair(0.5, -half)).plus(at(self.waves - 1 - wave).times(Pair(0.5, half)))


def packed_rows(rows: Array, out: Array, waves: int, box: Box) -> Packed:
    for array in rows, out:  # compiled code would overrun any other layout
        if (array.shape, array.dtype, array[:1].flags.c_contiguous) != ((len(rows), waves), box.dtype, True):
            raise ValueError(f"Rows of shape {array.shape}, strides {array.strides} and type {array.dtype} do not fit.")
    source_step, target_step = (array.strides[0] // array.real.itemsize for array in (rows, out))
    return Rows.packed(
        count=len(rows), waves=waves, sources=rows, source_step=source_step, targets=out, target_step=target_step
    )
