"""The compiled FFT for fields, in double precision.

A real function is the real part of the sum over its half sphere. That sphere is halved along the grid's last axis, so
the kernels take the axes in reverse: values have the shape (slab of the first axis, second axis, third axis, lane).
"""

import math
from collections.abc import Iterator

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.butterflies import Pair
from ase_adaptive.basis.kernels.sticks import Stages, Sticks
from ase_adaptive.jit.code import VECTOR_BYTES, Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.values import Integers, Reals, Value, where
from ase_adaptive.numerics import arrays
from ase_adaptive.numerics.arrays import Array, Complex, Real
from ase_adaptive.runtime.threads import Scratch

DOUBLE = np.dtype(float)


class FieldKernel:
    """Each half of the way, between waves and sticks and between sticks and values, can be taken alone."""

    def __init__(self, miller: arrays.Integers, shape: tuple[int, ...], volume: float) -> None:
        indices = miller[:, ::-1].astype(np.int32)
        for axis in 1, 2:
            indices[:, axis] += np.int32(shape[2 - axis]) * (indices[:, axis] < 0)
        self.shape, self._volume = shape, volume
        self._sticks = Sticks(indices, shape[::-1], (int(indices[:, 0].max()) + 1, shape[1], shape[0]), DOUBLE)
        self.sticks_shape, self.slab_shape = self._sticks.shape, (*shape[1:], VECTOR_BYTES // DOUBLE.itemsize)

    def to_real(self, field: Complex) -> Real:
        values = np.empty(self.shape)
        scratch, sticks, slab = Scratch(), np.empty(self.sticks_shape), np.empty((1, *self.slab_shape))
        self.to_sticks(field, None, sticks, scratch)
        for number, planes in self._by_slab(values):
            self.to_values(sticks[number : number + 1], slab, scratch)
            for lane, plane in enumerate(planes):
                plane[...] = slab[0, ..., lane]
        return values

    def to_fourier(self, values: Array) -> Complex:
        field = np.zeros(self._sticks.count, complex)
        scratch, sticks, slab = Scratch(), np.empty(self.sticks_shape), np.empty((1, *self.slab_shape))
        for number, planes in self._by_slab(values):
            slab[..., len(planes) :] = 0
            for lane, plane in enumerate(planes):
                slab[0, ..., lane] = plane
            self.from_values(sticks[number : number + 1], slab, scratch)
        self.add_from_sticks(field, None, sticks, scratch)
        return field

    def _by_slab(self, values: Array) -> Iterator[tuple[int, Array]]:
        lanes = self.slab_shape[-1]
        return enumerate(values[start : start + lanes] for start in range(0, len(values), lanes))

    def to_sticks(self, field: Complex, g: Real | None, sticks: Real, scratch: Scratch) -> None:
        """With ``g``, one component of each wave vector, for the derivative in that direction."""
        self._along_z(np.ascontiguousarray(field, complex), g, sticks, scratch, to_sticks=True)
        self._sticks.prepare(sticks)

    def add_from_sticks(self, field: Complex, g: Real | None, sticks: Real, scratch: Scratch) -> None:
        """With ``g``, minus the derivative is added."""
        self._along_z(field, g, sticks, scratch, to_sticks=False)

    def to_values(self, sticks: Real, slabs: Real, scratch: Scratch) -> None:
        """Of any run of slabs. Lanes beyond the end of the grid get zeros."""
        self._in_planes(sticks, slabs, scratch, to_values=True)

    def from_values(self, sticks: Real, slabs: Real, scratch: Scratch) -> None:
        self._in_planes(sticks, slabs, scratch, to_values=False)

    def _along_z(self, field: Complex, g: Real | None, sticks: Real, scratch: Scratch, to_sticks: bool) -> None:
        _check(field, (self._sticks.count,), complex)
        _check(sticks, self.sticks_shape, float)
        if g is not None:
            _check(g, field.shape, float)
        # Grid.scale, for G = 0 and for the others.
        scales = np.sqrt(self._volume * np.array([1, 2])) / (self._volume if to_sticks else math.prod(self.shape))
        kernel = compiled(_along_z, DOUBLE, to_sticks=to_sticks, derivative=g is not None)
        kernel(self._sticks.plan, field, 0 if g is None else g, scales, self._sticks.bundle(scratch), sticks)

    def _in_planes(self, sticks: Real, slabs: Real, scratch: Scratch, to_values: bool) -> None:
        _check(sticks, (len(slabs), self.sticks_shape[1]), float)
        _check(slabs, (len(slabs), *self.slab_shape), float)
        action = self._sticks.along_x(lines.write_real_parts if to_values else lines.read_real_parts)
        kernel = compiled(_in_planes, DOUBLE, to_values=to_values)
        kernel(self._sticks.plan, action, len(slabs), sticks, self._sticks.plane(scratch), slabs)


def _check(array: Array, shape: tuple[int, ...], dtype: type) -> None:
    """Compiled code would overrun any other layout."""
    if (array.shape, array.dtype, array.flags.c_contiguous) != (shape, dtype, True):
        raise ValueError(f"Expected a contiguous array of shape {shape}, but got {array.shape} of {array.dtype}.")


def _along_z(
    code: Code,
    plan: Integers,
    field: Reals,
    g: Reals,
    scales: Reals,
    bundle: Reals,
    sticks: Reals,
    *,
    to_sticks: bool,
    derivative: bool,
) -> None:
    stages, of_zero, of_others = Stages(code, plan), scales[0], scales[1]

    def factor(wave: Value, sign: int) -> Pair:
        return Pair(0, sign * of_others * g[wave]) if derivative else Pair(where(wave > 0, of_others, of_zero), 0)

    def entry(wave: Value) -> Pair:
        return Pair(field[2 * wave], field[2 * wave + 1])

    def add(wave: Value, value: Pair) -> None:
        field[2 * wave], field[2 * wave + 1] = entry(wave).plus(value.times(factor(wave, -1)))

    for number in code.range(0, stages.sizes.bundles):
        if to_sticks:
            stages.to_sticks(lambda wave: entry(wave).times(factor(wave, 1)), number, bundle, sticks)
        else:
            stages.from_sticks(add, number, bundle, sticks)


def _in_planes(
    code: Code,
    plan: Integers,
    action: Value,
    slabs: Value,
    sticks: Reals,
    plane: Reals,
    values: Reals,
    *,
    to_values: bool,
) -> None:
    stages = Stages(code, plan)
    sizes = stages.sizes
    for slab in code.range(0, slabs):
        if to_values:
            stages.to_plane(sticks + slab * sizes.slab, plane)
        stages.along_x(action, plane, values + slab * sizes.x_points * sizes.y_points * code.lanes)
        if not to_values:
            stages.from_plane(sticks + slab * sizes.slab, plane)
