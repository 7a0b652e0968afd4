"""The compiled FFT along z, for one orbital or field at a time.

Sticks are transformed in *bundles*, one in each lane of a vector, and then transposed, so that the lanes run along z.
A slab is then as thick as a vector, and values on the grid have the shape (slab, y, x, lane).
"""

from collections.abc import Callable

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.butterflies import Pair
from ase_adaptive.basis.kernels.planes import Planes, PlaneTables
from ase_adaptive.jit.code import VECTOR_BYTES, Code
from ase_adaptive.jit.records import Record
from ase_adaptive.jit.values import Indices, Reals, Value
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.runtime.threads import Scratch

Range = tuple[Value, Value]


class StickTables(Record):
    planes: PlaneTables
    bundles: Value
    slabs: Value
    z_waves: Value
    z_points: Value
    first_entry: Indices  # of each bundle, in the next two
    wave: Indices  # its number in the sphere
    place: Indices  # of its real part in the bundle
    elements: Indices  # of a bundle
    z_to_points: Value  # the addresses of kernels
    z_to_waves: Value

    def to_sticks(
        self, code: Code, wave_at: Callable[[Value], Pair], bundle: Reals, slabs: Reals, some: Range | None = None
    ) -> None:
        """For all bundles, or for some."""
        for number in code.range(*some or (0, self.bundles)):
            _clear(code, bundle, 0, self.z_waves)
            for entry in code.range(self.first_entry[number], self.first_entry[number + 1]):
                place = self.place[entry]
                bundle[place], bundle[place + code.lanes] = wave_at(self.wave[entry])
            code.call(self.z_to_points, bundle, self.elements, bundle, self.elements)
            _clear(code, bundle, self.z_points, self.slabs * code.lanes)
            self._transpose(code, number, bundle, slabs, to_slabs=True)

    def from_sticks(
        self,
        code: Code,
        set_wave: Callable[[Value, Pair], None],
        bundle: Reals,
        slabs: Reals,
        some: Range | None = None,
    ) -> None:
        for number in code.range(*some or (0, self.bundles)):
            self._transpose(code, number, bundle, slabs, to_slabs=False)
            code.call(self.z_to_waves, bundle, self.elements, bundle, self.elements)
            for entry in code.range(self.first_entry[number], self.first_entry[number + 1]):
                place = self.place[entry]
                set_wave(self.wave[entry], Pair(bundle[place], bundle[place + code.lanes]))

    def in_planes(
        self, code: Code, action: Value, count: Value, slabs: Reals, plane: Reals, values: Reals, ways: str
    ) -> None:
        """For so many slabs. ``ways`` holds "in" if the action reads the waves, and "out" if it writes them."""
        planes = self.planes
        for number in code.range(0, count):
            if "in" in ways:
                planes.to_plane(code, slabs + number * planes.slab, plane)
            planes.along_x(code, action, plane, values + number * planes.x_points * planes.y_points * code.lanes)
            if "out" in ways:
                planes.from_plane(code, slabs + number * planes.slab, plane)

    def _transpose(self, code: Code, number: Value, bundle: Reals, slabs: Reals, to_slabs: bool) -> None:
        element = 2 * code.lanes
        square = code.lanes * element
        for slab in code.range(0, self.slabs):
            both = bundle + slab * square, slabs + (slab * self.planes.slab + number * square)
            source, target = both if to_slabs else both[::-1]
            for part in 0, code.lanes:
                offsets = range(part, square, element)
                rows = _transposed([source.vector(offset, code.lanes) for offset in offsets])
                for offset, row in zip(offsets, rows, strict=True):
                    target[offset] = row


class Sticks:
    """The arguments are those of ``Planes``."""

    def __init__(self, indices: Array, shape: tuple[int, ...], width: tuple[int, ...], real: np.dtype) -> None:
        self.planes = planes = Planes(indices, shape, width, real)
        self.waves, self.slabs_shape = len(indices), (-(-planes.z.points // planes.lanes), planes.slab)
        bundle, lane = np.divmod(planes.sticks_of(indices), planes.lanes)
        counts = np.bincount(bundle)
        self.bundles = len(counts)
        order = np.argsort(bundle.astype(np.min_scalar_type(len(counts))), kind="stable")
        self.tables = StickTables.packed(
            planes=planes.tables,
            bundles=self.bundles,
            slabs=self.slabs_shape[0],
            z_waves=planes.z.waves,
            z_points=planes.z.points,
            first_entry=np.concatenate([[0], np.cumsum(counts)]),
            wave=order,
            place=(indices[:, 2] * planes.element + lane)[order],
            elements=np.arange(planes.z.points) * planes.element,
            z_to_points=planes.line_kernel(lines.to_points, planes.z),
            z_to_waves=planes.line_kernel(lines.to_waves, planes.z),
        )

    def work_bundle(self, scratch: Scratch) -> Array:
        planes = self.planes
        return scratch.array("bundle", (self.slabs_shape[0] * planes.lanes, planes.element), planes.real)

    def work_arrays(self, scratch: Scratch) -> tuple[Array, Array, Array]:
        """A bundle, all slabs, and a plane."""
        slabs = self.planes.with_zeros(scratch.array("slabs", self.slabs_shape, self.planes.real))
        return self.work_bundle(scratch), slabs, self.planes.work_plane(scratch)


def in_slabs(values: Array, real: np.dtype) -> Array:
    """From (x, y, z) to the layout of the kernels, padded with zeros."""
    lanes, (nx, ny, nz) = VECTOR_BYTES // real.itemsize, values.shape
    slabs = np.empty((-(-nz // lanes), ny, nx, lanes), real)
    slabs[-1] = 0

    for number, slab in enumerate(slabs):
        some = values[:, :, number * lanes : (number + 1) * lanes]
        slab[..., : some.shape[2]] = some.swapaxes(0, 1)
    return slabs


def from_slabs(slabs: Array, z_points: int) -> Array:
    return slabs.transpose(2, 1, 0, 3).reshape(slabs.shape[2], slabs.shape[1], -1)[..., :z_points]


def _clear(code: Code, bundle: Reals, start: Value | int, stop: Value) -> None:
    for z in code.range(start, stop):
        lines.store(code, bundle, z * (2 * code.lanes), Pair())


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
