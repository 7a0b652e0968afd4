"""The compiled FFT along y and x, which the kernels for orbitals and for fields share.

A *stick* is a line along z that holds waves. After the transform along z, a *slab* has one element of each stick. It is
transformed along y into a *plane*, whose rows are then transformed along x while they are in the processor's cache.
"""

from collections.abc import Callable

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.lines import Axis
from ase_adaptive.jit.code import VECTOR_BYTES, Code
from ase_adaptive.jit.compiler import Routine, compiled
from ase_adaptive.jit.records import Record
from ase_adaptive.jit.values import Indices, Pointer, Reals, Value
from ase_adaptive.numerics.arrays import Array, Integers
from ase_adaptive.runtime.threads import Scratch


class PlaneTables(Record):
    """Sizes and offsets are in reals."""

    slab: Value
    row: Value  # of a plane
    x_waves: Value
    y_waves: Value
    x_points: Value
    y_points: Value
    read_y: Indices  # the stick at each x and y, in a slab
    write_y: Indices
    rows: Indices
    read_x: Indices  # the waves in a row
    write_x: Indices
    y_to_points: Value  # the addresses of kernels
    y_to_waves: Value

    def to_plane(self, code: Code, slab: Pointer, plane: Reals) -> None:
        self._along_y(code, self.y_to_points, self.read_y, slab, plane)

    def from_plane(self, code: Code, slab: Pointer, plane: Reals) -> None:
        self._along_y(code, self.y_to_waves, self.write_y, slab, plane)

    def along_x(self, code: Code, action: Value, plane: Reals, values: Pointer, parts: int = 1) -> None:
        """The values have so many vectors for each point, in the order (y, x)."""
        for y in code.range(0, self.y_points):
            line = values + y * self.x_points * (parts * code.lanes)
            code.call(action, plane + y * self.row, self.read_x, self.write_x, line)

    def _along_y(self, code: Code, kernel: Value, sticks_at: Pointer, slab: Pointer, plane: Reals) -> None:
        for x in code.range(0, self.x_waves):
            code.call(kernel, slab, sticks_at + x * self.y_waves, plane + x * (2 * code.lanes), self.rows)


class Planes:
    """For a sphere whose waves have these ``indices`` in the box of the FFT, each under the ``width`` of its axis."""

    def __init__(self, indices: Array, shape: tuple[int, ...], width: tuple[int, ...], real: np.dtype) -> None:
        if indices.min() < 0 or (indices.max(axis=0) >= width).any():  # compiled code would overrun its arrays
            raise ValueError(f"The waves do not fit on a grid of shape {shape}.")
        self.real, self.lanes = real, VECTOR_BYTES // real.itemsize
        self.x, self.y, self.z = (Axis.of(points, waves) for points, waves in zip(shape, width, strict=True))
        self.element, self._columns = 2 * self.lanes, int(indices[:, 0].max()) + 1
        self._is_stick = np.zeros(self._columns * self.y.waves, bool)
        self._is_stick[self._columns_of(indices)] = True
        self._numbers = np.cumsum(self._is_stick) - 1
        self.sticks = int(self._numbers[-1]) + 1
        # Slabs and rows end in an element of zeros and a spare one. An odd length spreads them over the cache.
        self._zero_stick = -(-self.sticks // self.lanes) * self.lanes
        self.slab, self._row = (self._zero_stick + 3) * self.element, (self._columns + 2 | 1) * self.element
        along_x, element = np.arange(self.x.waves), self.element
        self.tables = PlaneTables.packed(
            slab=self.slab,
            row=self._row,
            x_waves=self._columns,
            y_waves=self.y.waves,
            x_points=self.x.points,
            y_points=self.y.points,
            read_y=np.where(self._is_stick, self._numbers, self._zero_stick) * element,
            write_y=np.where(self._is_stick, self._numbers, self._zero_stick + 1) * element,
            rows=np.arange(self.y.points) * self._row,
            read_x=np.minimum(along_x, self._columns) * element,
            write_x=np.where(along_x < self._columns, along_x, self._columns + 1) * element,
            y_to_points=self.line_kernel(lines.to_points, self.y),
            y_to_waves=self.line_kernel(lines.to_waves, self.y),
        )

    def sticks_of(self, indices: Array) -> Integers:
        return self._numbers[self._columns_of(indices)]

    def line_kernel(self, description: Callable[..., None], axis: Axis) -> Routine:
        return compiled(description, self.real, axis=axis)

    def with_zeros(self, slabs: Array) -> Array:
        slabs[..., self._zero_stick * self.element :] = 0
        return slabs

    def work_plane(self, scratch: Scratch, name: str = "plane") -> Array:
        plane = scratch.array(name, (self.y.points, self._row), self.real)
        plane[:, self._columns * self.element :] = 0
        return plane

    def _columns_of(self, indices: Array) -> Array:
        return indices[:, 0] * self.y.waves + indices[:, 1]
