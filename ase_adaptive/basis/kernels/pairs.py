"""The compiled transforms of pair densities, which exact exchange spends its time on.

The lanes of a vector are a batch of orbitals, which all meet one source orbital at a time. A batch has the shape
(point, element), and a source is a plain complex array over the points. The transform along the first axis has the
opposite sign, so that a convolution keeps its values in the registers.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.butterflies import Pair
from ase_adaptive.basis.kernels.lines import Axis, Passes, load, store
from ase_adaptive.jit.code import VECTOR_BYTES, Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.records import Record
from ase_adaptive.jit.values import Indices, Pointer, Reals, Value
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.runtime.threads import Scratch

# Columns. A large grid is not in the cache, and the processor does not foresee the order of an FFT's loads.
AHEAD = 2
Task = Literal["densities", "products", "both"]


class BoxTables(Record):
    """The axes are z, y and x, the last being the fastest. Sizes and offsets are in reals."""

    z_points: Value
    y_points: Value
    x_points: Value
    plane: Value  # of the work array
    row: Value
    along_z: Indices
    along_y: Indices
    along_x: Indices
    x_to_waves: Value  # the addresses of kernels
    y_to_waves: Value
    z_to_waves: Value
    y_to_points: Value
    z_to_points: Value
    z_convolution: Value


class Operands(Record):
    """Each task reads only its own."""

    count: Value
    sources: Reals
    batch: Reals
    result: Reals
    mirrors: Reals
    lane_weights: Reals
    x_to_points: Value
    factors: Reals
    waves: Value
    places: Indices
    spectra: Reals  # (wave, source, lane), complex


class CompiledPairs:
    """See ``PairTransforms`` in ``basis/pair_transforms.py``."""

    def __init__(self, shape: tuple[int, ...], real: type) -> None:
        self.shape, self.dtype, self._real = shape, np.result_type(real, 1j), np.dtype(real)
        self.lanes, self._points = VECTOR_BYTES // self._real.itemsize, int(np.prod(shape))
        z, y, self._x = (Axis.of(points, points) for points in shape)
        # Odd lengths spread the rows and the planes over the cache.
        row = shape[2] | 1
        self._steps = 2 * self.lanes * np.array([shape[1] * row | 1, row, 1])
        self._box = BoxTables.packed(
            **dict(zip(("z_points", "y_points", "x_points"), shape, strict=True)),
            plane=self._steps[0],
            row=self._steps[1],
            **{f"along_{name}": np.arange(n) * step for name, n, step in zip("zyx", shape, self._steps, strict=True)},
            x_to_waves=compiled(_from_products, real, axis=self._x),
            y_to_waves=compiled(lines.to_waves, real, axis=y),
            z_to_waves=compiled(lines.to_points, real, axis=z),
            y_to_points=compiled(lines.to_points, real, axis=y),
            z_to_points=compiled(lines.to_waves, real, axis=z),
            z_convolution=compiled(_convolution, real, axis=z),
        )

    def places(self, miller: Array) -> Array:
        return (miller * np.array([-1, 1, 1]) % self.shape @ self._steps).astype(np.int32)

    def factors(self, miller: Array, values: Array) -> Array:
        table = np.zeros((*self.shape[1:], self.shape[0]), self._real)
        table[miller[:, 1], miller[:, 2], -miller[:, 0]] = values
        return table

    def shifted(self, factors: Array, shift: tuple[int, ...]) -> Array:
        return np.roll(factors, (-shift[1], -shift[2], shift[0]), (0, 1, 2))

    def zeros(self, name: str, scratch: Scratch) -> Array:
        batch = scratch.array(name, (self._points, 2, self.lanes), self._real)
        batch[...] = 0
        return batch

    def values(self, batch: Array, count: int) -> Array:
        return np.ascontiguousarray(batch[..., :count].transpose(2, 0, 1)).view(self.dtype)[..., 0]

    def set_values(self, batch: Array, values: Array) -> None:
        batch[..., : len(values)] = values.view(self._real).reshape(len(values), -1, 2).transpose(1, 2, 0)

    def densities(self, sources: Array, batch: Array, places: Array, scratch: Scratch) -> Array:
        spectra = np.empty((len(places), len(sources), self.lanes), self.dtype)
        self._run("densities", sources, batch, None, scratch, waves=len(places), places=places, spectra=spectra)
        return spectra

    def add_products(
        self,
        sources: Array,
        batch: Array,
        potentials: Array,
        places: Array,
        result: Array,
        mirror: tuple[Array, Array] | None,
        scratch: Scratch,
    ) -> None:
        self._check(potentials, (len(places), len(sources), self.lanes), self.dtype)
        arrays = {"places": places, "spectra": potentials, "result": result}
        self._run("products", sources, batch, mirror, scratch, waves=len(places), **arrays)

    def convolve(
        self,
        sources: Array,
        batch: Array,
        factors: Array,
        result: Array,
        mirror: tuple[Array, Array] | None,
        scratch: Scratch,
    ) -> None:
        self._check(factors, (*self.shape[1:], self.shape[0]), self._real)
        self._run("both", sources, batch, mirror, scratch, factors=factors, result=result)

    def _run(
        self,
        task: Task,
        sources: Array,
        batch: Array,
        mirror: tuple[Array, Array] | None,
        scratch: Scratch,
        **operands: Array | int,
    ) -> None:
        self._check(sources, (len(sources), self._points), self.dtype)
        self._check(batch, (self._points, 2, self.lanes), self._real)
        if mirror:
            self._check(mirror[0], sources.shape, self.dtype)
            operands |= {"mirrors": mirror[0], "lane_weights": mirror[1].astype(self._real)}
        if task != "densities":
            operands |= {"x_to_points": compiled(_to_products, self._real, axis=self._x, mirrored=bool(mirror)).address}
        given = dict.fromkeys(Operands.__annotations__, 0) | operands
        packed = Operands.packed(**given | {"count": len(sources), "sources": sources, "batch": batch})
        work = scratch.array("pair work", (self.shape[0], self._steps[0]), self._real)
        compiled(_pairs, self._real, task=task)(self._box, packed, work)

    @staticmethod
    def _check(array: Array, shape: tuple[int, ...], dtype: np.dtype) -> None:
        if (array.shape, array.dtype, array.flags.c_contiguous) != (shape, dtype, True):  # compiled code would overrun
            raise ValueError(f"An array of shape {array.shape} and type {array.dtype} does not fit.")


def _pairs(code: Code, box: BoxTables, operands: Operands, work: Reals, *, task: Task) -> None:
    element, points = 2 * code.lanes, box.z_points * box.y_points * box.x_points

    def rows(z: Value) -> Iterator[tuple[Pointer, Value]]:
        """Each row of a plane in the work array, and the number of its first point."""
        for y in code.range(0, box.y_points):
            yield work + (z * box.plane + y * box.row), (z * box.y_points + y) * box.x_points

    def along_y(kernel: Value, z: Value) -> None:
        for x in code.range(0, box.x_points):
            line = work + (z * box.plane + x * element)
            code.call(kernel, line, box.along_y, line, box.along_y)

    def fetch_next_row(*rows: Pointer) -> None:
        for x in code.range(box.x_points, 2 * box.x_points):
            for row in rows:
                row.prefetch(x * element)

    def columns() -> Iterator[tuple[Pointer, Value]]:
        for y in code.range(0, box.y_points):
            for x in code.range(0, box.x_points):
                yield work + (y * box.row + x * element), y * box.x_points + x

    def waves(number: Value) -> Iterator[tuple[Value, Pointer]]:
        for wave in code.range(0, operands.waves):
            yield operands.places[wave], operands.spectra + (wave * operands.count + number) * element

    def from_products(number: Value, z: Value) -> None:
        for line, first in rows(z):
            source, batch = operands.sources + 2 * (number * points + first), operands.batch + first * element
            fetch_next_row(batch, line)
            code.call(box.x_to_waves, line, box.along_x, source, batch)
        along_y(box.y_to_waves, z)

    def to_products(number: Value, z: Value) -> None:
        along_y(box.y_to_points, z)
        for line, first in rows(z):
            source, mirror = (array + 2 * (number * points + first) for array in (operands.sources, operands.mirrors))
            result, batch = operands.result + first * element, operands.batch + first * element
            fetch_next_row(result, batch)
            code.call(operands.x_to_points, line, box.along_x, source, result, batch, mirror, operands.lane_weights)

    def along_z() -> None:
        for line, column in columns():
            for z in code.range(0, box.z_points):
                line.prefetch(box.along_z[z] + AHEAD * element)
            if task == "both":
                code.call(box.z_convolution, line, box.along_z, operands.factors + column * box.z_points)
            else:
                code.call(box.z_to_points if task == "products" else box.z_to_waves, *2 * (line, box.along_z))

    if task == "both":
        # A plane ends one source and begins the next while it is in the cache.
        for number in code.range(0, operands.count + 1):
            for z in code.range(0, box.z_points):
                with code.when(number > 0):
                    to_products(number - 1, z)
                with code.when(number < operands.count):
                    from_products(number, z)
            with code.when(number < operands.count):
                along_z()
    elif task == "densities":
        for number in code.range(0, operands.count):
            for z in code.range(0, box.z_points):
                from_products(number, z)
            along_z()
            for place, entry in waves(number):
                real, imag = load(code, work, place)
                entry[0] = real.shuffled(imag, [lane // 2 + lane % 2 * code.lanes for lane in range(element)])
    else:
        for number in code.range(0, operands.count):
            for place in code.range(0, box.z_points * box.plane, element):
                store(code, work, place, Pair())
            for place, entry in waves(number):
                low, high = load(code, entry, 0)
                store(code, work, place, Pair(*(low.shuffled(high, range(part, element, 2)) for part in (0, 1))))
            along_z()
            for z in code.range(0, box.z_points):
                to_products(number, z)


def _source_at(code: Code, source: Reals, point: Value) -> Pair:
    return Pair(*(source[2 * point + part].broadcast(code.lanes) for part in (0, 1)))


def _times_conjugate(a: Pair, b: Pair) -> Pair:
    return Pair(a.real * b.real + a.imag * b.imag, a.imag * b.real - a.real * b.imag)


def _from_products(code: Code, line: Reals, offsets: Indices, source: Reals, batch: Reals, *, axis: Axis) -> None:
    passes, element = Passes(code, axis), 2 * code.lanes
    passes.set_points(lambda x: _times_conjugate(load(code, batch, x * element), _source_at(code, source, x)))
    passes.write_waves(line, offsets)


def _convolution(code: Code, line: Reals, offsets: Indices, factors: Reals, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.read_waves(line, offsets)
    passes.change_points(lambda z, value: value.times(Pair(factors[z].broadcast(code.lanes), 0)))
    passes.write_waves(line, offsets)


def _to_products(
    code: Code,
    line: Reals,
    offsets: Indices,
    source: Reals,
    result: Reals,
    batch: Reals,
    mirror: Reals,
    lane_weights: Reals,
    *,
    axis: Axis,
    mirrored: bool,
) -> None:
    passes, element = Passes(code, axis), 2 * code.lanes
    passes.read_waves(line, offsets)
    for x, potential in passes.points():
        store(
            code,
            result,
            x * element,
            load(code, result, x * element).plus(potential.times(_source_at(code, source, x))),
        )
        if mirrored:
            weights = Pair(lane_weights.vector(0, code.lanes), 0)
            products = _times_conjugate(load(code, batch, x * element), potential).times(weights)
            mirror[2 * x] = mirror.vector(2 * x, 2) + _sum_of_lanes(products)


def _sum_of_lanes(value: Pair) -> Value:
    """As a vector of its real and its imaginary part."""
    lanes = value.real.lanes
    even = [lane + part * lanes for lane in range(0, lanes, 2) for part in (0, 1)]
    total = value.real.shuffled(value.imag, even) + value.real.shuffled(value.imag, [lane + 1 for lane in even])
    while (half := total.lanes // 2) > 1:
        total = total.shuffled(total, range(half)) + total.shuffled(total, range(half, 2 * half))
    return total
