"""Symmetrisation of fields, by stars of wave vectors."""

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.numerics.pauli import VECTOR_ROWS, density_rows, magnetisation


class Stars:
    """A symmetric function has f(m R) = f(m) exp(2πi m·t), so one Miller index m fixes its whole star.

    A vector is also turned, by the inverse of the operation's rotation of the spin.
    """

    def __init__(self, grid: Grid, symmetry: Symmetry) -> None:
        self._trivial, self._spin = len(symmetry) == 1, symmetry.spin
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

    def symmetrised(self, fields: Complex) -> Complex:
        """The rows of a density or of a potential."""
        if len(fields) < VECTOR_ROWS:
            return np.array([self.average(field) for field in fields])
        assert self._spin is not None
        vector = self._spin.alone.mean(axis=0) @ magnetisation(fields)
        return density_rows(self.average(fields.sum(axis=0)), self._averaged(vector, self._spin.rotations))

    def average(self, field: Complex) -> Complex:
        """Of a whole field, or of its leading entries."""
        return self._averaged(field[None])[0]

    def _averaged(self, fields: Complex, turns: Real | None = None) -> Complex:
        if self._trivial:
            return fields
        count = fields.shape[1]
        stars = slice(np.searchsorted(self._leads, count))
        places, signs, phases = (
            np.minimum(self._members[:, stars], count),
            self._signs[:, stars],
            self._phases[:, stars],
        )
        result = np.zeros((len(fields), count + 1), complex)
        result[:, :-1] = fields
        members = result.take(places, axis=1)
        members.imag *= signs
        if turns is None:
            members = phases * np.vecdot(phases.T, members[0].T)[None, None] / len(phases)
        else:
            leads = np.tensordot(turns, members * phases.conj(), ((2, 0), (0, 1))) / len(phases)
            members = phases * np.tensordot(turns, leads, (1, 0)).swapaxes(0, 1)
        members.imag *= signs
        result[...] = 0
        for row, values in zip(result, members, strict=True):
            row[places] = values
        return result[:, :-1]
