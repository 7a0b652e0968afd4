"""The symmetry that a file means, as opposed to the one that its rounded coordinates have."""

import warnings
from typing import Any

import numpy as np
import spglib
from ase import Atoms
from ase.units import Bohr

from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.crystal.symmetry import TOLERANCE

# Å. Loose enough for the coordinates of a CIF.
ROUNDING = 1e-3
# With a usual origin, the translations of every space group are multiples of one part in this many.
PARTS = 24


def is_nearly_more_symmetric(atoms: Atoms) -> bool:
    return len(_operations(atoms, ROUNDING)[0]) > len(_operations(atoms, TOLERANCE * Bohr)[0])


def symmetrised(atoms: Atoms) -> Atoms:
    """The same cell and order of atoms, each moved by about the rounding at most."""
    from ase.spacegroup.symmetrize import refine_symmetry

    refined = atoms.copy()
    if not is_nearly_more_symmetric(atoms):
        return refined
    refined.set_constraint()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        refine_symmetry(refined, ROUNDING)
    # The rounding has moved the origin too, and only operations that map the FFT grid onto itself can be used.
    rotations, translations = _operations(refined, ROUNDING)
    misses = nearest_image(PARTS * translations) / PARTS
    shift = np.linalg.lstsq(np.vstack(list(np.eye(3) - rotations)), misses.ravel())[0] @ refined.cell.array
    if np.linalg.norm(shift) < ROUNDING:
        refined.positions -= shift
    refined.set_constraint(atoms.constraints)
    return refined


def primitive(atoms: Atoms) -> Atoms:
    """The same atoms if there is no smaller cell. Atoms with different initial moments count as different."""
    labels = np.column_stack([atoms.numbers, atoms.get_initial_magnetic_moments()])
    kinds, numbering = np.unique(labels, axis=0, return_inverse=True)
    description: Any = atoms.cell.array, atoms.get_scaled_positions(), numbering.ravel()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib's notice about how it reports errors
        found = spglib.find_primitive(description, symprec=ROUNDING)
    if found is None or len(found[2]) == len(atoms):
        return atoms
    cell, positions, kind = found
    reduced = Atoms(kinds[kind, 0].astype(int), scaled_positions=positions, cell=cell, pbc=True)
    if kinds[:, 1].any():
        reduced.set_initial_magnetic_moments(kinds[kind, 1])
    return reduced


def _operations(atoms: Atoms, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    description: Any = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = spglib.get_symmetry(description, tolerance)
    return (found["rotations"], found["translations"]) if found else (np.eye(3)[None], np.zeros((1, 3)))
