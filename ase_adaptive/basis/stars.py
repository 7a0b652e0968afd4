"""Symmetrisation of fields, by stars of wave vectors."""

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.numerics.arrays import Complex


class Stars:
    """A symmetric function has f(m R) = f(m) exp(2πi m·t), so one Miller index m fixes its whole star."""

    def __init__(self, grid: Grid, symmetry: Symmetry) -> None:
        self._trivial = len(symmetry) == 1
        if self._trivial:
            return
        # A key is linear in m and changes sign with it, so |key| names an entry of the half sphere.
        reach = abs(grid.miller).max(axis=0) + 1
        strides = np.array([1, 2 * reach[0] + 1, (2 * reach[0] + 1) * (2 * reach[1] + 1)])
        miller = grid.miller.astype(float)
        keys = miller @ strides
        leads = np.arange(len(grid))
        for rotation in symmetry.rotations:
            leads = leads[abs(miller[leads] @ (rotation @ strides)) >= keys[leads]]
        for shift in symmetry.shifts:
            leads = leads[np.cos(2 * np.pi * miller[leads] @ shift) > 1 - 1e-9]
        entry = np.full(int(reach @ strides) + 1, len(grid))  # one past the end: rounded out of the sphere
        entry[keys.astype(np.intp)] = np.arange(len(grid))
        images = ((symmetry.rotations @ strides) @ miller[leads].T).astype(np.intp)
        self._leads, self._members = leads, entry[abs(images)]
        self._signs = np.where(images < 0, -1, 1).astype(np.int8)  # -1: the entry holds the conjugate
        self._phases = np.exp(2j * np.pi * symmetry.translations @ miller[leads].T)

    def average(self, field: Complex) -> Complex:
        """Of a whole field, or of its leading entries."""
        if self._trivial:
            return field
        stars = slice(np.searchsorted(self._leads, len(field)))
        places = np.minimum(self._members[:, stars], len(field))
        signs, phases, members = self._signs[:, stars], self._phases[:, stars], np.append(field, 0)[places]
        members.imag *= signs
        members = phases * np.vecdot(phases.T, members.T) / len(members)
        members.imag *= signs
        result = np.zeros(len(field) + 1, complex)
        result[places] = members
        return result[:-1]
