"""The compiled three-dimensional FFT of a sphere of waves.

A *stick* is a line along z that holds waves. Sticks are transformed in bundles, one in each lane of a vector, and then
transposed, so that the lanes run along z. Each such *slab*, as thick as a vector, is transformed along y and x while it
is in the processor's cache. Values on the grid therefore have the shape (slab, y, x, lane).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.butterflies import Pair
from ase_adaptive.basis.kernels.lines import Axis
from ase_adaptive.jit.code import VECTOR_BYTES, Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.values import Indices, Integers, Pointer, Reals, Value
from ase_adaptive.numerics import arrays
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.runtime.threads import Scratch


class Tables(NamedTuple):
    """Offsets in reals, unless said otherwise. In a kernel each is a pointer."""

    first_wave: Any  # of each bundle, in the next two
    wave: Any  # its number in the sphere
    place: Any  # of its real part in the bundle
    along_z: Any  # of the elements of a bundle
    read_y: Any  # of the stick at each x and y, in a slab
    write_y: Any
    along_y: Any  # of the rows of a plane
    read_x: Any  # of the waves in such a row
    write_x: Any


class Sizes(NamedTuple):
    """In a kernel each is a value."""

    bundles: Any
    slabs: Any
    slab: Any  # reals in the sticks of a slab
    row: Any  # reals in a row of a plane
    x_waves: Any
    y_waves: Any
    z_waves: Any
    x_points: Any
    y_points: Any
    z_points: Any
    z_to_points: Any  # the addresses of kernels in ``lines``
    z_to_waves: Any
    y_to_points: Any
    y_to_waves: Any


class Sticks:
    """How one sphere is transformed. ``plan`` tells that to the kernels."""

    def __init__(
        self, indices: arrays.Integers, shape: tuple[int, ...], width: tuple[int, ...], real: np.dtype
    ) -> None:
        """``indices`` are those of the waves in the box of the FFT, each under the ``width`` of its axis."""
        self.real, self.count, lanes = real, len(indices), VECTOR_BYTES // real.itemsize
        self.x, y, z = (Axis.of(points, waves) for points, waves in zip(shape, width, strict=True))
        element, columns = 2 * lanes, int(indices[:, 0].max()) + 1
        column = indices[:, 0] * y.waves + indices[:, 1]
        is_stick = np.zeros(columns * y.waves, bool)
        is_stick[column] = True
        numbers = np.cumsum(is_stick) - 1
        bundle, lane = np.divmod(numbers[column], lanes)
        bundles = int(bundle.max()) + 1
        order = np.argsort(bundle.astype(np.min_scalar_type(bundles)), kind="stable")
        # Slabs and rows end in the element of zeros and the spare one. An odd length spreads them over the cache.
        self._zero_stick, self._zero_wave = bundles * lanes * element, columns * element
        slab, row, along_x = self._zero_stick + 3 * element, (columns + 2 | 1) * element, np.arange(self.x.waves)
        tables = Tables(
            first_wave=np.concatenate([[0], np.cumsum(np.bincount(bundle))]),
            wave=order,
            place=(indices[:, 2] * element + lane)[order],
            along_z=np.arange(z.points) * element,
            read_y=np.where(is_stick, numbers * element, self._zero_stick),
            write_y=np.where(is_stick, numbers * element, self._zero_stick + element),
            along_y=np.arange(y.points) * row,
            read_x=np.minimum(along_x, columns) * element,
            write_x=np.where(along_x < columns, along_x, columns + 1) * element,
        )
        self._tables = [table.astype(np.int32) for table in tables]
        kernels = (compiled(way, real, axis=a).address for a in (z, y) for way in (lines.to_points, lines.to_waves))
        self.sizes = Sizes(bundles, -(-z.points // lanes), slab, row, columns, y.waves, z.waves, *shape, *kernels)
        self.plan = np.array([*self.sizes, *(table.ctypes.data for table in self._tables)], np.int64)
        self._element = element

    @property
    def shape(self) -> tuple[int, int]:
        """Of the array that holds the sticks."""
        return self.sizes.slabs, self.sizes.slab

    def prepare(self, sticks: Array) -> Array:
        sticks[..., self._zero_stick :] = 0
        return sticks

    def plane(self, scratch: Scratch) -> Array:
        plane = scratch.array("plane", (self.sizes.y_points, self.sizes.row), self.real)
        plane[:, self._zero_wave :] = 0
        return plane

    def bundle(self, scratch: Scratch) -> Array:
        return scratch.array("bundle", (self.sizes.slabs * self._element // 2, self._element), self.real)

    def along_x(self, action: Callable[..., None]) -> int:
        return compiled(action, self.real, axis=self.x).address


def in_slabs(values: Array, real: np.dtype) -> Array:
    """From (x, y, z) to the layout of the kernels, padded with zeros."""
    lanes, (nx, ny, nz) = VECTOR_BYTES // real.itemsize, values.shape
    result = np.zeros((-(-nz // lanes), ny, nx, lanes), real)
    for slab, part in enumerate(result):
        some = values[:, :, slab * lanes : (slab + 1) * lanes]
        part[..., : some.shape[2]] = some.swapaxes(0, 1)
    return result


def from_slabs(slabs: Array, z_points: int) -> Array:
    return slabs.transpose(2, 1, 0, 3).reshape(slabs.shape[2], slabs.shape[1], -1)[..., :z_points]


class Stages:
    """Records the parts of a transform in a kernel."""

    def __init__(self, code: Code, plan: Integers) -> None:
        self._code, self._element, count = code, 2 * code.lanes, len(Sizes._fields)
        self.sizes = Sizes(*(plan[index] for index in range(count)))
        self._tables = Tables(*(code.typed(plan[count + index], Indices) for index in range(len(Tables._fields))))

    def to_sticks(self, wave_at: Callable[[Value], Pair], number: Value, bundle: Reals, sticks: Reals) -> None:
        """Transform one bundle along z."""
        code, sizes, tables = self._code, self.sizes, self._tables
        self._clear(bundle, 0, sizes.z_waves)
        for entry in code.range(tables.first_wave[number], tables.first_wave[number + 1]):
            place = tables.place[entry]
            bundle[place], bundle[place + code.lanes] = wave_at(tables.wave[entry])
        code.call(sizes.z_to_points, bundle, tables.along_z, bundle, tables.along_z)
        self._clear(bundle, sizes.z_points, sizes.slabs * code.lanes)
        self._transpose(number, bundle, sticks, to_sticks=True)

    def from_sticks(self, set_wave: Callable[[Value, Pair], None], number: Value, bundle: Reals, sticks: Reals) -> None:
        code, tables = self._code, self._tables
        self._transpose(number, bundle, sticks, to_sticks=False)
        code.call(self.sizes.z_to_waves, bundle, tables.along_z, bundle, tables.along_z)
        for entry in code.range(tables.first_wave[number], tables.first_wave[number + 1]):
            place = tables.place[entry]
            set_wave(tables.wave[entry], Pair(bundle[place], bundle[place + code.lanes]))

    def to_plane(self, slab: Pointer, plane: Reals) -> None:
        self._along_y(self.sizes.y_to_points, self._tables.read_y, slab, plane)

    def from_plane(self, slab: Pointer, plane: Reals) -> None:
        self._along_y(self.sizes.y_to_waves, self._tables.write_y, slab, plane)

    def along_x(self, action: Value, plane: Reals, values: Pointer) -> None:
        code, sizes, tables = self._code, self.sizes, self._tables
        for y in code.range(0, sizes.y_points):
            row = values + y * sizes.x_points * code.lanes
            code.call(action, plane + y * sizes.row, tables.read_x, tables.write_x, row)

    def _along_y(self, kernel: Value, sticks_at: Pointer, slab: Pointer, plane: Reals) -> None:
        for x in self._code.range(0, self.sizes.x_waves):
            column = plane + x * self._element
            self._code.call(kernel, slab, sticks_at + x * self.sizes.y_waves, column, self._tables.along_y)

    def _clear(self, bundle: Reals, start: Value | int, stop: Value) -> None:
        for z in self._code.range(start, stop):
            lines.store(self._code, bundle, z * self._element, Pair())

    def _transpose(self, number: Value, bundle: Reals, sticks: Reals, to_sticks: bool) -> None:
        code, square = self._code, self._code.lanes * self._element
        for slab in code.range(0, self.sizes.slabs):
            both = bundle + slab * square, sticks + (slab * self.sizes.slab + number * square)
            source, target = both if to_sticks else both[::-1]
            for part in 0, code.lanes:
                offsets = range(part, square, self._element)
                rows = _transposed([source.vector(offset, code.lanes) for offset in offsets])
                for offset, row in zip(offsets, rows, strict=True):
                    target[offset] = row


def _transposed(rows: list[Value]) -> list[Value]:
    """Each round exchanges one bit of the row's number with that bit of the lane's."""
    n, bit = len(rows), len(rows) // 2
    while bit:
        for low in (row for row in range(n) if not row & bit):
            a, b = rows[low], rows[low + bit]
            rows[low] = a.shuffled(b, [n + lane - bit if lane & bit else lane for lane in range(n)])
            rows[low + bit] = a.shuffled(b, [n + lane if lane & bit else lane + bit for lane in range(n)])
        bit //= 2
    return rows
