"""Spin-orbit coupling added to a converged potential, with one diagonalisation and no SCF.

The density is held, so two directions of the spin differ only in their band energies: the magnetic force theorem.
"""

import warnings
from dataclasses import replace

import numpy as np
from ase.units import Bohr

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.electrons.solver import Guess
from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.branch import Branch
from ase_adaptive.planning.choices.electrons import choose_bands, choose_spin
from ase_adaptive.planning.plan import Plan, check_memory
from ase_adaptive.planning.sampling import MeshChoice, PointList
from ase_adaptive.planning.spinors import check_spinors, coupling_warnings
from ase_adaptive.pseudo.suitability import check_spin_orbit
from ase_adaptive.run.solution import Solution
from ase_adaptive.scf.from_collinear import Alignment
from ase_adaptive.scf.orbital_transfer import OrbitalSet

# Of ‖Hψ − εψ‖. The energy's error goes as its square, and stays far below the µeV of a cubic magnet's anisotropy.
TOLERANCE = 1e-5


def with_spin_orbit(scf: Solution, axis: Real, kpts: MeshChoice | PointList, symmetry: bool) -> Solution:
    """Collinear spin up comes to lie along the unit vector ``axis``. The result has no forces and no stress."""
    plan = _coupled_plan(scf, axis, kpts, symmetry)
    check_memory(plan)
    for warning in coupling_warnings(plan.choices.pseudos):
        warnings.warn(warning, stacklevel=2)
    before, electrons = scf.model.basis, scf.state.electrons
    model = assemble(plan, before.team, before)
    potential, density = electrons.potential, electrons.density
    known = OrbitalSet.of(electrons.bands, scf.model.symmetry)
    if not before.spin.has_spinors:
        turn = Alignment(before.spin, model.basis.spin, axis)
        potential, density, known = turn.potential(potential), turn.density(density), turn.orbitals(known)
    start = Guess(plan.choices.bands, _carried_over(known, model.basis))
    state = model.at_fixed_density(potential.flat(), density.flat(), start, TOLERANCE)
    return Solution(plan, model, state, state.v_in, converged=True)


def _coupled_plan(scf: Solution, axis: Real, kpts: MeshChoice | PointList, symmetry: bool) -> Plan:
    """On the SCF's grid and its exactly symmetric structure, and with no operation that its density lacks."""
    plan, structure = scf.plan, scf.model.structure
    choices, atoms = plan.choices, plan.atoms.copy()
    atoms.cell, atoms.positions = structure.cell * Bohr, structure.positions @ structure.cell * Bohr
    limit = choices.filling.bands and choices.filling.bands * 2 // choices.spin.components
    settings = replace(plan.settings, spinorbit=True, ground_state=False, symmetry=symmetry, nbands=limit)
    check_spinors(atoms, settings)
    try:
        check_spin_orbit(choices.pseudos, True)
    except BadInput as error:
        raise BadInput(f"{error} Run the SCF with those, and with spinorbit=False.") from None
    moments = choices.moments if choices.spin.has_spinors else np.outer(choices.moments, axis)
    spin = choose_spin(moments, None, settings, bool(choices.hubbard))
    filling = replace(choices.filling, bands=limit, components=spin.components)
    bands = choose_bands(filling, spin, moments)
    choices = replace(choices, kpts=kpts, spin=spin, moments=moments, filling=filling, bands=bands)
    return replace(plan, atoms=atoms, settings=settings, choices=choices, branch=Branch(scf.model.symmetry.names))


def _carried_over(known: OrbitalSet, basis: Basis) -> dict[Block, Array]:
    """For the k-points that the SCF's mesh has, if the same ranks hold them."""
    found = {}
    for block in basis.blocks:
        sphere = basis.spheres[block.k]
        lacking = sphere.distribution.sum(np.array([not known.is_held_like(sphere)], int))
        if not lacking[0] and (rows := known.on(sphere, block.spin)) is not None:
            found[block] = rows
    return found
