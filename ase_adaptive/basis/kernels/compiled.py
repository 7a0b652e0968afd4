"""The kernel for orbitals that uses the compiled FFT. A whole batch of them runs without the interpreter lock.

The coefficients sit in one corner of the grid. That multiplies the values by a phase, which cancels.
"""

from collections.abc import Callable

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.base import Box
from ase_adaptive.basis.kernels.butterflies import Pair
from ase_adaptive.basis.kernels.sticks import Stages, Sticks, from_slabs, in_slabs
from ase_adaptive.jit.code import Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.values import Integers, Pointer, Reals, Value, minimum, where
from ase_adaptive.numerics import arrays
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Scratch


class CompiledKernel:
    def __init__(self, box: Box) -> None:
        self.box = box
        self._real: np.dtype = np.finfo(box.dtype).dtype
        self._width = tuple(min(2 * reach + 1, size) for reach, size in zip(box.reach, box.shape, strict=True))
        self._form = "complex" if self._real != box.dtype else "hartley" if box.hartley else "real"

    def locate(self, miller: arrays.Integers) -> Sticks:
        return Sticks(miller - miller.min(axis=0), self.box.shape, self._width, self._real)

    def arrange(self, values: Real) -> Array:
        return in_slabs(values, self._real)

    def zeros(self) -> Array:
        return in_slabs(np.broadcast_to(self._real.type(0), self.box.shape), self._real)

    def collect(self, arranged: Array) -> Real:
        return from_slabs(arranged, self.box.shape[2])

    def apply(self, rows: Array, places: Sticks, potential: Array, out: Array, scratch: Scratch) -> None:
        self._run(lines.multiply, rows, places, potential, out, scratch)

    def accumulate(self, rows: Array, places: Sticks, total: Array, scratch: Scratch) -> None:
        self._run(lines.add_squares, rows, places, total, None, scratch)

    def _run(
        self, action: Callable, rows: Array, sticks: Sticks, values: Array, out: Array | None, scratch: Scratch
    ) -> None:
        source, target = (self._checked(array, len(rows), sticks) for array in (rows, rows if out is None else out))
        work = (
            scratch.array("pair", (sticks.count, 2), self._real),
            sticks.bundle(scratch),
            sticks.prepare(scratch.array("sticks", sticks.shape, self._real)),
            sticks.plane(scratch),
        )
        kernel = compiled(_orbitals, self._real, form=self._form, and_back=out is not None)
        kernel(sticks.plan, sticks.along_x(action), values, len(rows), sticks.count, *source, *target, *work)

    def _checked(self, rows: Array, count: int, sticks: Sticks) -> tuple[Array, int]:
        """The rows and their distance in reals. Compiled code would overrun any other layout."""
        if (rows.shape, rows.dtype, rows[:1].flags.c_contiguous) != ((count, sticks.count), self.box.dtype, True):
            raise ValueError(f"Rows of shape {rows.shape}, strides {rows.strides} and type {rows.dtype} do not fit.")
        return rows, rows.strides[0] // self._real.itemsize


def _orbitals(
    code: Code,
    plan: Integers,
    action: Value,
    values: Reals,
    count: Value,
    waves: Value,
    rows: Reals,
    row_step: Value,
    out: Reals,
    out_step: Value,
    pair: Reals,
    bundle: Reals,
    sticks: Reals,
    plane: Reals,
    *,
    form: str,
    and_back: bool,
) -> None:
    stages = Stages(code, plan)
    sizes = stages.sizes

    def transform(source: Pointer, target: Pointer) -> None:
        def set_wave(wave: Value, value: Pair) -> None:
            target[2 * wave], target[2 * wave + 1] = value

        for number in code.range(0, sizes.bundles):
            stages.to_sticks(lambda wave: Pair(source[2 * wave], source[2 * wave + 1]), number, bundle, sticks)
        for slab in code.range(0, sizes.slabs):
            stages.to_plane(sticks + slab * sizes.slab, plane)
            stages.along_x(action, plane, values + slab * sizes.x_points * sizes.y_points * code.lanes)
            if and_back:
                stages.from_plane(sticks + slab * sizes.slab, plane)
        if and_back:
            for number in code.range(0, sizes.bundles):
                stages.from_sticks(set_wave, number, bundle, sticks)

    if form == "complex":
        for row in code.range(0, count):
            transform(rows + row * row_step, out + row * out_step)
        return

    def changed_basis(at: Callable[[Value], Pair], wave: Value, sign: int) -> Pair:
        """Between cos + sin and exp, as in ``Sphere.to_plane_waves``."""
        if form != "hartley":
            return at(wave)
        return at(wave).times(Pair(0.5, -0.5 * sign)).plus(at(waves - 1 - wave).times(Pair(0.5, 0.5 * sign)))

    # Two real orbitals go through as one complex one. The last of an odd number is paired with zeros.
    for row in code.range(0, count, 2):
        other = minimum(row + 1, count - 1)
        a, b = rows + row * row_step, rows + other * row_step
        for wave in code.range(0, waves):
            both = changed_basis(lambda g, a=a, b=b, has=other > row: Pair(a[g], where(has, b[g], 0)), wave, 1)
            pair[2 * wave], pair[2 * wave + 1] = both
        transform(pair, pair)
        if and_back:
            for wave in code.range(0, waves):
                first, second = changed_basis(lambda g: Pair(pair[2 * g], pair[2 * g + 1]), wave, -1)
                out[other * out_step + wave] = second
                out[row * out_step + wave] = first
