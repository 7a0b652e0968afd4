"""The symmetry and the irreducible k-points of a calculation."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ase_adaptive.crystal.kpoints import KPoints, Mesh, listed
from ase_adaptive.crystal.magnetic_group import MagneticOrder
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry, find_symmetry, no_symmetry
from ase_adaptive.numerics.arrays import Integers
from ase_adaptive.parameters import Settings
from ase_adaptive.planning.choices import Choices
from ase_adaptive.planning.sampling import PointList


@dataclass(frozen=True, eq=False)
class Crystal:
    structure: Structure  # made exactly symmetric
    symmetry: Symmetry
    kpoints: KPoints


def hubbard_labels(choices: Choices) -> list[tuple[tuple[int, float], ...]]:
    """For each atom, its shells with their U. No operation may exchange atoms that differ in these."""
    return [tuple((s.shell, s.u) for s in choices.hubbard if s.atom == atom) for atom in range(len(choices.pseudos))]


def magnetic_order(choices: Choices) -> MagneticOrder | None:
    return MagneticOrder(choices.moments, choices.spin.spin_orbit) if choices.spin.has_spinors else None


def analyse(atoms: Atoms, settings: Settings, choices: Choices, subgroup: Integers | None = None) -> Crystal:
    """Allocates nothing large."""
    cell = atoms.cell.array / Bohr
    structure = Structure(cell, np.linalg.solve(atoms.cell.array.T, atoms.positions.T).T, choices.pseudos)
    order = magnetic_order(choices)
    symmetry = no_symmetry(structure, order)
    if isinstance(choices.kpts, PointList):
        return Crystal(structure, symmetry, listed(choices.kpts.points))
    mesh = Mesh(choices.kpts.size, choices.kpts.offset)
    if settings.symmetry:
        # An operation may turn a vector moment, but must keep a collinear one.
        moments = np.zeros(len(atoms)) if order else choices.moments
        labels = list(zip(choices.pseudos, moments.tolist(), hubbard_labels(choices), strict=True))
        meshes = [mesh, *([Mesh.through_gamma(choices.exchange.mesh)] if choices.exchange else [])]

        def keeps(rotation: Integers) -> bool:
            return all(one.is_kept_by(rotation) for one in meshes)

        symmetry, structure = find_symmetry(structure, labels, choices.shape, keeps, choices.cuts, subgroup, order)
    return Crystal(structure, symmetry, mesh.reduced(symmetry.k_rotations))
