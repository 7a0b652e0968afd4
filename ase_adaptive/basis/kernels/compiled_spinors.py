"""The compiled kernel for spinors in a magnetic field. Both components go through the grid side by side.

Each point has four vectors: of a potential V + B_z, V − B_z, B_x and B_y, and of a density what those multiply.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.compiled import CompiledKernel
from ase_adaptive.basis.kernels.rows import Rows, complex_at, packed_rows, set_complex
from ase_adaptive.basis.kernels.sticks import Sticks, StickTables, from_slabs, in_slabs
from ase_adaptive.jit.code import Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.values import Reals, Value
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.pauli import ROW_MATRICES, VECTOR_ROWS
from ase_adaptive.runtime.threads import Scratch

# From the rows of a potential to those four.
ENTRIES = np.array(
    [ROW_MATRICES[:, 0, 0].real, ROW_MATRICES[:, 1, 1].real, ROW_MATRICES[:, 1, 0].real, ROW_MATRICES[:, 1, 0].imag]
)


class CompiledSpinors(CompiledKernel):
    _actions = lines.multiply_spinors, lines.add_spinor_products

    def arrange(self, values: Real) -> Array:
        return np.stack([in_slabs(entry, self._real) for entry in np.tensordot(ENTRIES, values, 1)], axis=-2)

    def zeros(self) -> Array:
        return np.stack([super().zeros()] * VECTOR_ROWS, axis=-2)

    def collect(self, arranged: Array) -> Real:
        return np.tensordot(
            ENTRIES.T, [from_slabs(entry, self.box.shape[2]) for entry in np.moveaxis(arranged, -2, 0)], 1
        )

    def _run(
        self, action: Callable, rows: Array, sticks: Sticks, values: Array, out: Array | None, scratch: Scratch
    ) -> None:
        compiled(_spinors, self._real, and_back=out is not None)(
            sticks.tables,
            sticks.planes.line_kernel(action, sticks.planes.x),
            values,
            packed_rows(rows, rows if out is None else out, 2 * sticks.waves, self.box),
            *sticks.work_arrays(scratch),
            sticks.planes.with_zeros(scratch.array("second slabs", sticks.slabs_shape, self._real)),
            sticks.planes.work_plane(scratch, "second plane"),
        )


def _spinors(
    code: Code,
    sticks: StickTables,
    action: Value,
    values: Reals,
    rows: Rows,
    bundle: Reals,
    up_slabs: Reals,
    up_plane: Reals,
    down_slabs: Reals,
    down_plane: Reals,
    *,
    and_back: bool,
) -> None:
    planes, line = sticks.planes, sticks.planes.x_points * (VECTOR_ROWS * code.lanes)
    # Offsets count reals, so spin down starts at the number of complex coefficients in the row.
    components = (0, up_slabs, up_plane), (rows.waves, down_slabs, down_plane)
    for row in code.range(0, rows.count):
        for offset, slabs, _ in components:
            sticks.to_sticks(code, partial(complex_at, rows.source(row) + offset), bundle, slabs)
        for number in code.range(0, sticks.slabs):
            for _, slabs, plane in components:
                planes.to_plane(code, slabs + number * planes.slab, plane)
            for y in code.range(0, planes.y_points):
                both = (plane + y * planes.row for _, _, plane in components)
                code.call(action, *both, planes.read_x, planes.write_x, values + (number * planes.y_points + y) * line)
            for _, slabs, plane in components if and_back else ():
                planes.from_plane(code, slabs + number * planes.slab, plane)
        for offset, slabs, _ in components if and_back else ():
            sticks.from_sticks(code, partial(set_complex, rows.target(row) + offset), bundle, slabs)
