"""The electric dipole moment."""

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.numerics.arrays import Array, Complex, Real
from ase_adaptive.terms.dipole_layer import sawtooth


def dipole_moment(structure: Structure, grid: Grid, density: Complex, open_axes: Array, cuts: Real) -> Real:
    """Ions minus electrons, with the cell cut at ``cuts``. Along a periodic direction it has no meaning, and is zero.

    That of a charged system is taken about the origin, for the image that holds the first atom.
    """
    reduced, charge = np.zeros(3), structure.charges.sum() - grid.total(density)
    for axis in np.flatnonzero(open_axes).tolist():
        positions = structure.positions[:, axis]
        from_middle = (positions - cuts[axis]) % 1 - 0.5
        electrons = grid.integrate(sawtooth(grid, axis, cuts[axis]), density)
        reduced[axis] = structure.charges @ from_middle - electrons + charge * (positions[0] - from_middle[0])
    moment, periodic = reduced @ structure.cell, structure.cell[~open_axes]
    return moment - periodic.T @ np.linalg.solve(periodic @ periodic.T, periodic @ moment)
