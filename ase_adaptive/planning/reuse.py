"""What an earlier calculation is still good for: its results, its warm start, its automatic choices and its basis.

The table in ``parameters/keywords.py`` says what a change of each keyword invalidates.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from ase_adaptive.basis.basis import Basis
from ase_adaptive.basis.grid import held_radius
from ase_adaptive.crystal.magnetic_group import MOMENT_TOLERANCE
from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.parameters import KEYWORDS, RUNTIME_KEYWORDS, Settings, Stale, completed
from ase_adaptive.planning.choices import KeptChoices
from ase_adaptive.planning.choices.discretisation import mesh_still_serves
from ase_adaptive.planning.plan import Plan
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.scf.from_collinear import Alignment
from ase_adaptive.xc import get_functional

# Å. Geometries this close are the same one: ASE itself overlooks changes in the last bits.
SAME_GEOMETRY = 1e-13
# Within this strain and this distance in Bohr, a state that lost its moments is not tried with them again.
NEAR_STRAIN, NEAR_DISTANCE = 0.005, 0.2


def physics(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that a result depends on. Results are kept as long as these and the geometry are the same."""
    return {name: value for name, value in completed(keywords).items() if name not in RUNTIME_KEYWORDS}


def invalidated(before: Settings, now: Settings) -> Stale:
    stale = Stale.NOTHING
    for name, keyword in KEYWORDS.items():
        if keyword.invalidates and getattr(before, name) != getattr(now, name):
            stale |= keyword.invalidates
    return stale


def same_geometry(a: Atoms, b: Atoms | None, tolerance: float = SAME_GEOMETRY) -> bool:
    if b is None or not _same_atoms(a, b):
        return False
    moments = a.get_initial_magnetic_moments(), b.get_initial_magnetic_moments()
    pairs = (a.cell.array, b.cell.array), (a.positions, b.positions), moments
    return all(x.shape == y.shape and abs(x - y).max() <= tolerance for x, y in pairs)


def same_electrons(before: Plan | None, now: Plan) -> bool:
    """Whether the earlier potential leads to the state that a fresh start would find."""
    if before is None:
        return False
    a, b = before.choices, now.choices
    return (
        _same_components(before, now)
        and [pseudo.digest for pseudo in a.pseudos] == [pseudo.digest for pseudo in b.pseudos]
        and (a.spin.channels, a.spin.densities, a.filling.moment)
        == (b.spin.channels, b.spin.densities, b.filling.moment)
        and np.array_equal(a.moments, b.moments)
    )


def alignment(before: Plan | None, now: Plan) -> Alignment | None:
    """How an earlier calculation without spinors can start this one with them, if its moments were the same."""
    if before is None or before.choices.spin.has_spinors or not now.choices.spin.has_spinors:
        return None
    a, b = before.choices, now.choices
    if not _same_components(before, now) or not all(map(_can_stand_in, a.pseudos, b.pseudos)):
        return None
    axis = a.moments @ b.moments if b.moments.any() else np.eye(3)[2]
    axis /= np.linalg.norm(axis) or 1
    # Users pass either the initial moments again or the computed ones, so only the directions are compared.
    along, largest = b.moments @ axis, np.linalg.norm(b.moments, axis=1).max()
    is_parallel = abs(b.moments - np.outer(along, axis)).max() <= MOMENT_TOLERANCE * largest
    has_same_order = a.moments.any() == b.moments.any() and np.all((along * a.moments)[a.moments != 0] > 0)
    return Alignment(a.spin, b.spin, axis) if is_parallel and has_same_order else None


def warm_start_serves(before: Plan | None, now: Plan, without_moments: Plan | None) -> bool:
    """``without_moments`` is the last calculation that started from its initial moments, if it lost them.

    A state without moments is stationary, so a warm start would stay there even once it has become unstable. How far
    the atoms may have moved is for ``scf/extrapolation.py`` to say.
    """
    return same_electrons(before, now) and (without_moments is None or _is_near(without_moments, now))


def checkpoint_serves(saved: Atoms, now: Plan, is_first: bool) -> bool:
    """Whether it is worth rebuilding. It is only ever the start of an SCF, so another geometry does no harm."""
    is_useful = same_geometry(saved, now.atoms) or (now.settings.warm_start and is_first)
    return is_useful and np.array_equal(saved.numbers, now.atoms.numbers)


def kept_choices(before: Plan | None, atoms: Atoms, settings: Settings) -> KeptChoices | None:
    """The automatic mesh and grid, unless a keyword or the atoms have made them useless."""
    if before is None or not _same_atoms(before.atoms, atoms):
        return None
    stale, choices = invalidated(before.settings, settings), before.choices
    keeps_mesh = Stale.MESH not in stale and mesh_still_serves(choices.kpts, atoms, settings)
    return KeptChoices(
        choices.first_cell, choices.kpts if keeps_mesh else None, None if Stale.GRID in stale else choices.shape
    )


def grid_serves(earlier: Basis, now: Plan) -> bool:
    same_cell = abs(earlier.grid.cell - now.crystal.structure.cell).max() < 1e-13
    radius = held_radius(earlier.grid.cell, now.choices.shape, np.sqrt(2 * now.choices.ecut_density))
    return bool(same_cell and earlier.grid.radius == radius) and (earlier.ecut, earlier.grid.shape) == (
        now.choices.ecut,
        now.choices.shape,
    )


def same_basis(a: Basis, b: Basis) -> bool:
    return (
        (a.grid, a.spin, a.single, a.team, a.ranks) == (b.grid, b.spin, b.single, b.team, b.ranks)
        and np.array_equal(a.kpoints.points, b.kpoints.points)
        and np.array_equal(a.kpoints.all_points, b.kpoints.all_points)
        and np.array_equal(a.kpoints.representatives, b.kpoints.representatives)
        and np.array_equal(np.asarray(a.inversion_centre), np.asarray(b.inversion_centre))
    )


def _same_components(a: Plan, b: Plan) -> bool:
    """The same atoms and electrons, and the same parts of the mixed vector that the keywords add."""
    sites = [[(site.atom, site.shell) for site in plan.choices.hubbard] for plan in (a, b)]
    return (
        _same_atoms(a.atoms, b.atoms)
        and a.choices.filling.electrons == b.choices.filling.electrons
        and get_functional(a.settings.xc).uses_tau == get_functional(b.settings.xc).uses_tau
        and sites[0] == sites[1]
    )


def _can_stand_in(a: Pseudopotential, b: Pseudopotential) -> bool:
    """A scalar norm-conserving file gives about the potential of its fully relativistic twin."""
    return a.digest == b.digest or (a.valence == b.valence and not (a.augmentation or b.augmentation))


def _same_atoms(a: Atoms, b: Atoms) -> bool:
    return np.array_equal(a.numbers, b.numbers) and np.array_equal(a.pbc, b.pbc)


def _is_near(before: Plan, now: Plan) -> bool:
    """Of two with the same electrons: whether they differ too little for a magnetic state to have appeared."""
    a, b = before.crystal.structure, now.crystal.structure
    return bool(
        Stale.MAGNETISM not in invalidated(before.settings, now.settings)
        and abs(np.linalg.solve(a.cell, b.cell) - np.eye(3)).max() < NEAR_STRAIN
        and abs(nearest_image(a.positions - b.positions) @ b.cell).max() < NEAR_DISTANCE
    )
