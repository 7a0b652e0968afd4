"""The symmetry that a file means, as opposed to the one that its rounded coordinates have."""

import warnings
from typing import Any

import numpy as np
import spglib
from ase import Atoms
from ase.units import Bohr

from ase_adaptive.crystal.magnetic_group import MagneticOrder
from ase_adaptive.crystal.space_group import space_group
from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.crystal.symmetry import TOLERANCE

# Å. Loose enough for the coordinates of a CIF.
ROUNDING = 1e-3
# With a usual origin, the translations of every space group are multiples of one part in this many.
PARTS = 24
MARKS = ("initial_magmoms", "initial_charges", "masses", "tags")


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


def primitive(atoms: Atoms, may_turn: bool = True) -> Atoms:
    """The same atoms if there is no smaller cell. Atoms that differ in a mark, or in being held, stay apart.

    The cell is turned into its standard orientation, unless moments tie it to the Cartesian axes.
    """
    from ase.constraints import FixAtoms

    held = np.zeros(len(atoms), bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            held[constraint.index] = True
    marks = [atoms.numbers, *(atoms.arrays[name] for name in MARKS if atoms.has(name)), held]
    _, firsts, kinds = np.unique(np.column_stack(marks), axis=0, return_index=True, return_inverse=True)
    description: Any = atoms.cell.array, atoms.get_scaled_positions(), kinds.ravel()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = spglib.standardize_cell(description, to_primitive=True, no_idealize=not may_turn, symprec=ROUNDING)
    if found is None or len(found[2]) == len(atoms):
        return atoms
    cell, positions, kind = found
    reduced = Atoms(atoms.numbers[firsts[kind]], scaled_positions=positions, cell=cell, pbc=True)
    reduced.info = {key: value for key, value in atoms.info.items() if key != "occupancy"}
    for name, array in atoms.arrays.items():
        is_unaffected = array.ndim == 1 or not may_turn  # a vector would have to turn with the cell
        if not reduced.has(name) and is_unaffected and np.array_equal(array, array[firsts[kinds.ravel()]]):
            reduced.new_array(name, array[firsts[kind]])
    if held.any():
        reduced.set_constraint(FixAtoms(mask=held[firsts[kind]]))
    return reduced


def symmetry_constraint(atoms: Atoms, order: MagneticOrder | None = None) -> Any:
    """ASE's FixSymmetry, less the operations that the initial moments or the other constraints lack.

    Spinors have an ``order``, since an operation turns their moments.
    """
    from ase.constraints import FixSymmetry

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        constraint = FixSymmetry(Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True), ROUNDING)
    moments, probe = atoms.get_initial_magnetic_moments(), np.random.default_rng(0).normal(size=(len(atoms), 3))

    def constrained(forces: np.ndarray) -> np.ndarray:
        forces = forces.copy()
        for other in atoms.constraints:
            other.adjust_forces(atoms, forces)
        return forces

    def holds(rotation: np.ndarray, images: np.ndarray) -> bool:
        turn, sources = np.linalg.solve(atoms.cell.array, rotation.T @ atoms.cell.array), np.argsort(images)
        commutes = np.allclose(constrained(probe[sources] @ turn), constrained(probe)[sources] @ turn, atol=1e-3)
        if order is not None:
            return commutes and bool(order.is_kept(turn.T[None], np.array([images]))[0])
        return commutes and any(np.allclose(moments[images], sign * moments) for sign in (1, -1))

    kept = [holds(*pair) for pair in zip(constraint.rotations, constraint.symm_map, strict=True)]
    for name in "rotations", "translations", "symm_map":
        setattr(constraint, name, np.asarray(getattr(constraint, name))[kept])
    return constraint


def _operations(atoms: Atoms, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    return space_group(atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers, tolerance)
