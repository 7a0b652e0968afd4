"""The kernel for orbitals that uses the compiled FFT. A whole batch of them runs without the interpreter lock.

The coefficients sit in one corner of the grid. That multiplies the values by a phase, which cancels.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.base import Box
from ase_adaptive.basis.kernels.rows import Form, Rows, complex_at, form_of, packed_rows, set_complex
from ase_adaptive.basis.kernels.sticks import Sticks, StickTables, from_slabs, in_slabs
from ase_adaptive.jit.code import Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.values import Pointer, Reals, Value
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Scratch


class CompiledKernel:
    # What is done along the last axis, with a potential and for a density.
    _actions: tuple[Callable, Callable] = lines.multiply, lines.add_squares

    def __init__(self, box: Box) -> None:
        self.box = box
        self._real: np.dtype = np.finfo(box.dtype).dtype

    def locate(self, miller: Integers) -> Sticks:
        return Sticks(miller - miller.min(axis=0), self.box.shape, self.box.width, self._real)

    def arrange(self, values: Real) -> Array:
        return in_slabs(values, self._real)

    def zeros(self) -> Array:
        return in_slabs(np.broadcast_to(self._real.type(0), self.box.shape), self._real)

    def collect(self, arranged: Array) -> Real:
        return from_slabs(arranged, self.box.shape[2])

    def apply(self, rows: Array, places: Sticks, potential: Array, out: Array, scratch: Scratch) -> None:
        self._run(self._actions[0], rows, places, potential, out, scratch)

    def accumulate(self, rows: Array, places: Sticks, total: Array, scratch: Scratch) -> None:
        self._run(self._actions[1], rows, places, total, None, scratch)

    def _run(
        self, action: Callable, rows: Array, sticks: Sticks, values: Array, out: Array | None, scratch: Scratch
    ) -> None:
        kernel = compiled(_orbitals, self._real, form=form_of(self.box), and_back=out is not None)
        kernel(
            sticks.tables,
            sticks.planes.line_kernel(action, sticks.planes.x),
            values,
            packed_rows(rows, rows if out is None else out, sticks.waves, self.box),
            scratch.array("pair", (sticks.waves, 2), self._real),
            *sticks.work_arrays(scratch),
        )


def _orbitals(
    code: Code,
    sticks: StickTables,
    action: Value,
    values: Reals,
    rows: Rows,
    pair: Reals,
    bundle: Reals,
    slabs: Reals,
    plane: Reals,
    *,
    form: Form,
    and_back: bool,
) -> None:
    def transform(source: Pointer, target: Pointer) -> None:
        sticks.to_sticks(code, partial(complex_at, source), bundle, slabs)
        sticks.in_planes(code, action, sticks.slabs, slabs, plane, values, "in, out" if and_back else "in")
        if and_back:
            sticks.from_sticks(code, partial(set_complex, target), bundle, slabs)

    if form == "complex":
        for row in code.range(0, rows.count):
            transform(rows.source(row), rows.target(row))
        return
    # Two real orbitals go through as one complex one. The last of an odd number is paired with zeros.
    for row in code.range(0, rows.count, 2):
        for wave in code.range(0, rows.waves):
            set_complex(pair, wave, rows.changed_basis(form, partial(rows.real_pair, row), wave, to_exponentials=True))
        transform(pair, pair)
        if and_back:
            for wave in code.range(0, rows.waves):
                both = rows.changed_basis(form, partial(complex_at, pair), wave, to_exponentials=False)
                rows.set_real_pair(row, wave, both)
