"""Sets of Miller indices, as the grid of fields and the spheres of orbitals both need them."""

import numpy as np

from ase_adaptive.crystal.structure import reciprocal_cell
from ase_adaptive.numerics.arrays import Array, Integers, Real


def squared_wave_numbers(cell: Real, x: Array, y: Array, z: Array) -> Real:
    """|x b₁ + y b₂ + z b₃|² on an open mesh. The terms without z are summed first, on their plane alone."""
    m = reciprocal_cell(cell) @ reciprocal_cell(cell).T
    in_plane = m[0, 0] * x * x + 2 * m[0, 1] * x * y + m[1, 1] * y * y
    return in_plane + (2 * (m[0, 2] * x + m[1, 2] * y) + m[2, 2] * z) * z


def places_among(known: Array, wanted: Array) -> Integers:
    """The row of ``known`` that equals each row of ``wanted``, or -1."""
    reach = np.maximum(abs(wanted).max(axis=0), abs(known).max(axis=0)).astype(np.intp)
    table = np.full(2 * reach + 1, -1)
    table[tuple(known.T)] = np.arange(len(known))
    return table[tuple(wanted.T)]
