"""The compiled FFT for fields.

A real function is the real part of the sum over its half sphere. That sphere is halved along the grid's last axis, so
the kernels take the axes in reverse: values have the shape (slab of the first axis, second axis, third axis, lane).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.base import Filter
from ase_adaptive.basis.kernels.butterflies import Pair
from ase_adaptive.basis.kernels.rows import complex_at, set_complex
from ase_adaptive.basis.kernels.sticks import Sticks, StickTables, in_slabs
from ase_adaptive.jit.code import Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.values import DOUBLE, Doubles, Reals, Value, where
from ase_adaptive.numerics.arrays import Array, Complex, Integers, Real
from ase_adaptive.runtime.threads import Scratch, Team

ALL = slice(None)


class FieldKernel:
    """Each half of the way, between waves and slabs and between slabs and values, can be taken alone.

    Fields are in double precision, and all else in that of the kernel.
    """

    def __init__(self, miller: Integers, shape: tuple[int, ...], volume: float, real: type = float) -> None:
        indices = miller[:, ::-1].astype(np.int32)
        for axis in 1, 2:
            indices[:, axis] += np.int32(shape[2 - axis]) * (indices[:, axis] < 0)
        self.shape, self._real = shape, np.dtype(real)
        self._sticks = Sticks(indices, shape[::-1], (int(indices[:, 0].max()) + 1, shape[1], shape[0]), self._real)
        self._planes, self.bundles = self._sticks.planes, self._sticks.bundles
        self.slabs_shape, self.values_shape = self._sticks.slabs_shape, (*shape[1:], self._planes.lanes)
        scale = np.sqrt(volume * np.array([1, 2]))  # the grid's, for G = 0 and for the others
        self._scales = {True: scale / volume, False: scale / math.prod(shape)}

    def to_real(self, field: Complex, team: Team) -> Real:
        result, scratch = np.empty(self.shape), team.scratch

        def fill(some: slice) -> None:
            values = scratch.array("field values", (1, *self.values_shape), self._real)
            for number, planes in self._by_slab(result, some):
                self.to_values(slabs[number : number + 1], values, scratch)
                for lane, plane in enumerate(planes):
                    plane[...] = values[0, ..., lane]

        with scratch.lend(self.slabs_shape, self._real) as slabs:
            team.split(lambda some: self.to_slabs(field, None, slabs, scratch, some), self.bundles)
            team.split(fill, len(slabs))
        return result

    def to_fourier(self, given: Array, team: Team) -> Complex:
        field, scratch = np.zeros(self._sticks.waves, complex), team.scratch

        def fill(some: slice) -> None:
            values = scratch.array("field values", (1, *self.values_shape), self._real)
            for number, planes in self._by_slab(given, some):
                values[..., len(planes) :] = 0
                for lane, plane in enumerate(planes):
                    values[0, ..., lane] = plane
                self.from_values(slabs[number : number + 1], values, scratch)

        with scratch.lend(self.slabs_shape, self._real) as slabs:
            team.split(fill, len(slabs))
            team.split(lambda some: self.add_from_slabs(field, None, slabs, scratch, some), self.bundles)
        return field

    def arrange(self, values: Real) -> Array:
        return in_slabs(values.T, self._real)

    def multiplied(self, field: Complex, factors: Filter | None, arranged: Array, scratch: Scratch) -> Complex:
        """The field, filtered, times the arranged values at each point, and filtered back."""
        result, slabs = np.zeros(len(field), complex), scratch.array("slabs", self.slabs_shape, self._real)
        self.to_slabs(field, factors, slabs, scratch)
        self._in_planes(lines.multiply_real_parts, "in, out", slabs, arranged, scratch)
        self.add_from_slabs(result, factors, slabs, scratch)
        return result

    def to_slabs(
        self, field: Complex, factors: Filter | None, slabs: Array, scratch: Scratch, some: slice = ALL
    ) -> None:
        """For ``some`` of the bundles of sticks. Each has its own waves, and its own ``columns`` of the slabs."""
        self._along_z(np.ascontiguousarray(field, complex), factors, slabs, scratch, some, to_slabs=True)

    def add_from_slabs(
        self, field: Complex, factors: Filter | None, slabs: Array, scratch: Scratch, some: slice = ALL
    ) -> None:
        self._along_z(field, factors, slabs, scratch, some, to_slabs=False)

    def columns(self, bundles: slice) -> slice:
        width = self._planes.lanes * self._planes.element
        return slice(bundles.start * width, bundles.stop * width)

    def to_values(self, slabs: Array, values: Array, scratch: Scratch) -> None:
        """Of any run of slabs. Lanes beyond the end of the grid get zeros, and are ignored on the way back."""
        self._in_planes(lines.write_real_parts, "in", slabs, values, scratch)

    def from_values(self, slabs: Array, values: Array, scratch: Scratch) -> None:
        self._in_planes(lines.read_real_parts, "out", slabs, values, scratch)

    def _by_slab(self, values: Array, some: slice) -> Iterator[tuple[int, Array]]:
        lanes = self._planes.lanes
        return ((number, values[number * lanes : (number + 1) * lanes]) for number in range(some.start, some.stop))

    def _along_z(
        self, field: Complex, factors: Filter | None, slabs: Array, scratch: Scratch, some: slice, to_slabs: bool
    ) -> None:
        _check(field, (self._sticks.waves,), complex)
        _check(slabs, self.slabs_shape, self._real)
        weights = field if factors is None else _check(factors.values, field.shape, float)
        kernel = compiled(_along_z, self._real, to_slabs=to_slabs, imaginary=factors and factors.imaginary)
        (start, stop, _), bundle = some.indices(self.bundles), self._sticks.work_bundle(scratch)
        kernel(self._sticks.tables, field, weights, self._scales[to_slabs], start, stop, bundle, slabs)

    def _in_planes(self, action: Callable, ways: str, slabs: Array, values: Array, scratch: Scratch) -> None:
        _check(slabs, (len(values), self.slabs_shape[1]), self._real)
        _check(values, (len(values), *self.values_shape), self._real)
        self._planes.with_zeros(slabs)
        along_x, plane = self._planes.line_kernel(action, self._planes.x), self._planes.work_plane(scratch)
        compiled(_in_planes, self._real, ways=ways)(self._sticks.tables, along_x, len(slabs), slabs, plane, values)


def _check(array: Array, shape: tuple[int, ...], dtype: type | np.dtype) -> Array:
    """Compiled code would overrun any other layout."""
    if (array.shape, array.dtype, array.flags.c_contiguous) != (shape, dtype, True):
        raise ValueError(f"Expected a contiguous array of shape {shape}, but got {array.shape} of {array.dtype}.")
    return array


def _along_z(
    code: Code,
    sticks: StickTables,
    field: Doubles,
    weights: Doubles,
    scales: Doubles,
    start: Value,
    stop: Value,
    bundle: Reals,
    slabs: Reals,
    *,
    to_slabs: bool,
    imaginary: bool | None,
) -> None:
    """``imaginary`` is None without a filter."""
    of_zero, of_others = scales[0], scales[1]

    def factor(wave: Value) -> Pair:
        size = where(wave > 0, of_others, of_zero) * (1 if imaginary is None else weights[wave])
        return Pair(0, size if to_slabs else -size) if imaginary else Pair(size, 0)

    def filtered(wave: Value) -> Pair:
        return Pair(*(part.cast("fptrunc", code.real) for part in complex_at(field, wave).times(factor(wave))))

    def add(wave: Value, value: Pair) -> None:
        widened = Pair(*(part.cast("fpext", DOUBLE) for part in value))
        set_complex(field, wave, complex_at(field, wave).plus(widened.times(factor(wave))))

    if to_slabs:
        sticks.to_sticks(code, filtered, bundle, slabs, (start, stop))
    else:
        sticks.from_sticks(code, add, bundle, slabs, (start, stop))


def _in_planes(
    code: Code,
    sticks: StickTables,
    action: Value,
    count: Value,
    slabs: Reals,
    plane: Reals,
    values: Reals,
    *,
    ways: str,
) -> None:
    sticks.in_planes(code, action, count, slabs, plane, values, ways)
