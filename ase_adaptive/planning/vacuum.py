"""Where a cell is empty: the one answer for the mesh, the electrostatics and the warnings. Lengths are in Å.

Vacuum is a gap between planes of nuclei that is wide, and that the densities of the free atoms do not reach across.
"""

import numpy as np
from ase import Atoms
from numpy.typing import NDArray

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.atom_sizes import density_radii

# No narrower gap is vacuum, however small the atoms: graphite has 3.4 Å, and solid neon 2.6 Å. The value is just below
# what atoms.center(vacuum=3) leaves, so that rounding does not decide.
VACUUM_GAP = 5.99


def cell_heights(cell: Real) -> Real:
    """The distance between each pair of opposite faces."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def vacuum_gaps(atoms: Atoms) -> tuple[Real, Real]:
    """The thickest slab without a nucleus along each axis: its width, and its centre as a reduced coordinate.

    The slab is parallel to the other two lattice vectors, and may run through the boundary.
    """
    planes = np.sort(atoms.get_scaled_positions(wrap=False) % 1, axis=0)
    gaps = np.diff(planes, axis=0, append=planes[:1] + 1)
    widest = gaps.argmax(axis=0), np.arange(3)
    return gaps[widest] * cell_heights(atoms.cell.array), (planes[widest] + gaps[widest] / 2) % 1


def vacuum_axes(atoms: Atoms) -> tuple[bool, bool, bool]:
    """Whether each axis crosses vacuum, whatever `atoms.pbc` says."""
    widths, centres = vacuum_gaps(atoms)
    scaled = (atoms.get_scaled_positions(wrap=False) - centres) % 1
    a, b, c = (widths >= _needed_gaps(atoms, scaled)).tolist()
    return a, b, c


def outer_gaps(atoms: Atoms) -> tuple[Real, Real]:
    """The gap between the atoms, taken where they stand, and their images; and the least that would be vacuum."""
    scaled = atoms.get_scaled_positions(wrap=False)
    return (1 - np.ptp(scaled, axis=0)) * cell_heights(atoms.cell.array), _needed_gaps(atoms, scaled)


def _needed_gaps(atoms: Atoms, scaled: Real) -> Real:
    """How far the densities reach past the first and the last plane of nuclei, together; at least VACUUM_GAP."""
    heights, radii = scaled * cell_heights(atoms.cell.array), density_radii(atoms)[:, None]
    extents = (heights + radii).max(axis=0) - (heights - radii).min(axis=0)
    return np.maximum(extents - np.ptp(heights, axis=0), VACUUM_GAP)


def finite_axes(atoms: Atoms) -> NDArray[np.bool_]:
    """Those along which the structure ends: they are not periodic, or cross vacuum."""
    return ~atoms.pbc | vacuum_axes(atoms)


def cut_axes(atoms: Atoms, count: int) -> NDArray[np.intp]:
    """The finite axes if there are ``count`` of them, and otherwise the separable ones."""
    finite = finite_axes(atoms)
    return np.flatnonzero(finite if finite.sum() == count else separable_axes(atoms))


def separable_axes(atoms: Atoms) -> NDArray[np.bool_]:
    """Those along which the structure can be cut from its images on request, even if some density crosses the cut."""
    return ~atoms.pbc | (vacuum_gaps(atoms)[0] >= VACUUM_GAP)


def vacuum_cuts(atoms: Atoms) -> Real:
    """The reduced coordinate along each axis at which the structure ends and its image begins.

    That is the middle of the widest gap, except between fragments that are further from each other than from their
    images: along an open axis the positions say which is which.
    """
    scaled = atoms.get_scaled_positions(wrap=False)
    outer_cuts = (scaled.min(axis=0) + scaled.max(axis=0) + 1) / 2 % 1
    return np.where(~atoms.pbc & (outer_gaps(atoms)[0] >= VACUUM_GAP), outer_cuts, vacuum_gaps(atoms)[1])


def in_one_piece(atoms: Atoms, axes: NDArray[np.bool_], cuts: Real) -> Real:
    """The positions, moved along those axes so that the cuts come to lie on the faces of the cell."""
    scaled = atoms.get_scaled_positions(wrap=False)
    return np.where(axes, (scaled - cuts) % 1, scaled) @ atoms.cell.array
