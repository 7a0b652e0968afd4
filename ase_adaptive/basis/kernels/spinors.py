"""Kernels for spinors, made of any kernel for complex orbitals."""

from typing import Any

import numpy as np

from ase_adaptive.basis.kernels.base import Kernel
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.pauli import CORNERS, VECTOR_ROWS, spinors_along
from ase_adaptive.runtime.threads import Scratch

# Spin up towards each corner. The matrices of the rows are M_s = Σ_r MIXING_sr |χ_r⟩⟨χ_r|.
SPINORS = np.array([spinors_along(corner)[0] for corner in CORNERS[VECTOR_ROWS]])
MIXING = np.sqrt(3) / 2 * np.eye(VECTOR_ROWS) + (1 - np.sqrt(3)) / 8


class EachComponent:
    """Without a magnetic field, the two components are two orbitals."""

    def __init__(self, kernel: Kernel) -> None:
        self.box, self._kernel = kernel.box, kernel

    def locate(self, miller: Integers) -> Any:
        return self._kernel.locate(miller)

    def arrange(self, values: Real) -> Array:
        return self._kernel.arrange(values)

    def zeros(self) -> Array:
        return self._kernel.zeros()

    def collect(self, arranged: Array) -> Real:
        return self._kernel.collect(arranged)

    def apply(self, rows: Array, places: Any, potential: Array, out: Array, scratch: Scratch) -> None:
        for component, result in zip(np.hsplit(rows, 2), np.hsplit(out, 2), strict=True):
            self._kernel.apply(component, places, potential, result, scratch)

    def accumulate(self, rows: Array, places: Any, total: Array, scratch: Scratch) -> None:
        self._kernel.accumulate(rows.reshape(-1, rows.shape[1] // 2), places, total, scratch)


class ProjectedSpinors(EachComponent):
    """V + B·σ as four real potentials, each on the projection χ†ψ. The compiled kernel needs half the transforms."""

    def arrange(self, values: Real) -> Array:
        return np.array([self._kernel.arrange(row) for row in np.tensordot(MIXING, values, 1)])

    def zeros(self) -> Array:
        return np.array([self._kernel.zeros()] * VECTOR_ROWS)

    def collect(self, arranged: Array) -> Real:
        return np.tensordot(MIXING, [self._kernel.collect(row) for row in arranged], 1)

    def apply(self, rows: Array, places: Any, potential: Array, out: Array, scratch: Scratch) -> None:
        projections = _projections(rows)
        for projection, values in zip(projections, potential, strict=True):
            self._kernel.apply(projection, places, values, projection, scratch)
        out[...] = (SPINORS.T.astype(rows.dtype) @ projections.swapaxes(0, 1)).reshape(out.shape)

    def accumulate(self, rows: Array, places: Any, total: Array, scratch: Scratch) -> None:
        for projection, values in zip(_projections(rows), total, strict=True):
            self._kernel.accumulate(projection, places, values, scratch)


def _projections(rows: Array) -> Array:
    return (SPINORS.conj().astype(rows.dtype) @ rows.reshape(-1, 2, rows.shape[1] // 2)).swapaxes(0, 1)
