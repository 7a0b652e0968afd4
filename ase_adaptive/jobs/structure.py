"""The changes to a structure that the options ask for."""

import re
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import InputError

from ase_adaptive.jobs.moments import SpinContext, given_moments, simplest_moments
from ase_adaptive.jobs.symmetry import primitive, symmetrised
from ase_adaptive.planning.checks import check_atoms
from ase_adaptive.planning.vacuum import finite_axes, in_one_piece, vacuum_gaps


@dataclass(frozen=True)
class Changes:
    """Each is the option of its name."""

    magmoms: Any = None
    pbc: str | None = None
    vacuum: float | None = None
    primitive: bool = False
    symmetrise: bool = False


def start_from_computed_moments(atoms: Atoms, changes: Changes, spinpol: object) -> bool:
    """Make those of a file the initial moments, unless an option decides on the spin. Returns whether it did."""
    if changes.magmoms is not None or spinpol is False or (moments := _computed_moments(atoms)) is None:
        return False
    _set_moments(atoms, moments)
    return True


def _set_moments(atoms: Atoms, moments: np.ndarray) -> None:
    """ASE would hold them to the shape of the earlier ones."""
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(moments)


def _computed_moments(atoms: Atoms) -> np.ndarray | None:
    """Those of a file that holds results and no initial moments, if it is a magnet. Rounded, to keep the symmetry."""
    moments = np.asarray(getattr(atoms.calc, "results", {}).get("magmoms", ()))
    is_by_atom = moments.shape in ((len(atoms),), (len(atoms), 3))
    if not is_by_atom or atoms.get_initial_magnetic_moments().any() or abs(moments).max() < 0.1:
        return None
    return np.round(moments, 1) + 0.0 if moments.ndim == 1 else moments


def adjusted(atoms: Atoms, changes: Changes, spin: SpinContext | None = None) -> Atoms:
    spin = spin or SpinContext()
    if changes.pbc is not None:
        if not re.fullmatch("[TF]{3}", changes.pbc.upper()):
            raise InputError(f"--pbc takes T or F for each axis, as in TTF, not {changes.pbc!r}.")
        before, atoms.pbc = atoms.pbc.copy(), [letter == "T" for letter in changes.pbc.upper()]
        if changes.vacuum is not None and atoms.cell.rank == 3:  # a CIF wraps atoms through the faces
            atoms.positions = in_one_piece(atoms, before & ~atoms.pbc, vacuum_gaps(atoms)[1])
    if changes.vacuum is not None:
        if atoms.pbc.all():
            raise InputError("--vacuum acts on open axes, and this structure has none. Name them, as in --pbc TTF.")
        atoms.center(vacuum=changes.vacuum, axis=np.flatnonzero(~atoms.pbc).tolist())
    if atoms.cell.rank < 3:
        raise InputError("The structure lacks a cell. For a molecule or a slab, pass --vacuum 5.")
    if changes.magmoms is not None:
        _set_moments(atoms, given_moments(changes.magmoms, len(atoms), partial(select, atoms)))
    elif atoms.has("initial_magmoms"):
        _set_moments(atoms, simplest_moments(atoms.get_initial_magnetic_moments(), spin))
    check_atoms(atoms)  # before the primitive cell loses what the file said of its sites
    if changes.primitive and not is_bulk(atoms):
        raise InputError("--primitive is for crystals that are periodic along every axis and have no vacuum.")
    if changes.symmetrise or changes.primitive:
        atoms = symmetrised(atoms)
    return _reduced(atoms, spin) if changes.primitive else atoms


def extended_axes(atoms: Atoms) -> np.ndarray:
    """Those that are periodic and cross no vacuum."""
    return ~finite_axes(atoms)


def is_bulk(atoms: Atoms) -> bool:
    return bool(extended_axes(atoms).all())


def select(atoms: Atoms, name: str) -> list[int]:
    """The atoms of an element, an index, or a range such as 0-3."""
    if match := re.fullmatch(r"(\d+)(?:-(\d+))?", name):
        first, last = int(match[1]), int(match[2] or match[1])
        if first <= last < len(atoms):
            return list(range(first, last + 1))
    elif name.capitalize() in atoms.get_chemical_symbols():
        return np.flatnonzero(atoms.symbols == name.capitalize()).tolist()
    raise InputError(f"{name!r} names no atom of {atoms.get_chemical_formula()}; indices are 0 to {len(atoms) - 1}.")


def _reduced(atoms: Atoms, spin: SpinContext) -> Atoms:
    if (moments := atoms.get_initial_magnetic_moments()).ndim > 1:
        _set_moments(atoms, np.round(moments, 6) + 0.0)  # those that operations have made differ in their last bits
    reduced = primitive(atoms, may_turn=moments.ndim == 1 and not spin.spinorbit)
    lost = [name for name in atoms.arrays if not reduced.has(name) and name != "spacegroup_kinds"]
    lost += sorted({type(c).__name__ for c in atoms.constraints} - {type(c).__name__ for c in reduced.constraints})
    if lost:
        warnings.warn(f"The primitive cell cannot keep the file's {', '.join(lost)}.", stacklevel=2)
    plain = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, magmoms=atoms.get_initial_magnetic_moments())
    if (fewer := len(primitive(plain))) < len(reduced):
        warnings.warn(
            f"The cell keeps {len(reduced)} atoms, not {fewer}, as tags, masses, charges or constraints differ.",
            stacklevel=2,
        )
    return reduced
