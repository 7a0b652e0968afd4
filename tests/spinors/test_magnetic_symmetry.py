"""One diagonalisation on the irreducible k-points, against one on the whole mesh with no symmetry at all."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from ase_adaptive.electrons.solver import Guess
from ase_adaptive.numerics.pauli import magnetisation
from ase_adaptive.parameters import Settings, completed, normalise
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.plan import make_plan
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.orbital_transfer import OrbitalSet
from tests.builders import random_array
from tests.comparisons import gamma_centred
from tests.spinor_systems import HUBBARD, TRIANGLE, with_moments

TOLERANCE = 1e-7


def crystal(cell, positions, moments):
    return Atoms(["P"] * len(positions), scaled_positions=positions, cell=cell, pbc=True, magmoms=moments)


def kagome(moments):
    return crystal([4.2, 4.2, 2.3, 90, 90, 120], [(0.3, 0, 0), (0, 0.3, 0), (0.7, 0.7, 0)], moments)


def polar():
    atoms = bulk("SiP", "zincblende", 5.0)
    atoms.positions[0] += 0.05
    return atoms


# With the keywords, and the number of operations.
CASES = {
    "an umbrella without coupling": (kagome(TRIANGLE + np.array([0, 0, 0.5])), {"kpts": gamma_centred(3, 3, 1)}, 12),
    "an umbrella with it": (
        kagome(TRIANGLE + np.array([0, 0, 0.5])),
        {"kpts": gamma_centred(3, 3, 1), "spinorbit": True},
        6,
    ),
    "a shift that reverses time, PAW": (
        crystal([2.5, 2.5, 4.4], [(0, 0, 0), (0, 0, 0.5)], [(1, 1, 0), (-1, -1, 0)]),
        {"kpts": (2, 2, 1), "spinorbit": True, "pseudopotentials": "gpaw"},
        16,
    ),
    "time reversal without inversion": (polar(), {"kpts": (2, 2, 2), "spinorbit": True}, 6),
}


def plan_for(atoms, **keywords):
    keywords = {"ecut": 60, "smearing": ("gaussian", 0.5), "precision": "double", "threads": 1} | keywords
    return make_plan(atoms, Settings.from_mapping(completed(normalise(keywords))))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_result_is_that_of_the_full_mesh(case, relativistic):
    atoms, keywords, operations = CASES[case]
    keywords = {"hubbard": HUBBARD, "pseudopotentials": relativistic if keywords.get("spinorbit") else "gth"} | keywords
    plan = plan_for(atoms, **keywords)
    reduced, moments = assemble(plan, Team()), plan.choices.moments
    everything = {"kpts": reduced.basis.kpoints.all_points, "gpts": plan.choices.shape, "symmetry": False}
    whole = plan_for(atoms, **keywords | everything)
    vars(whole)["crystal"] = replace(whole.crystal, structure=reduced.structure)  # to the last bit, for one grid
    full = assemble(whole, Team(), reduced.basis)
    assert len(reduced.symmetry) == operations and len(reduced.basis.kpoints) <= len(full.basis.kpoints) / 2

    # All that the symmetry allows is in the potential, such as the currents in a shell.
    potential = reduced.atomic_potential(moments)
    potential += reduced.symmetrised(1e-3 * random_array(np.random.default_rng(0), potential.shape))
    first = reduced.evaluate(potential, Guess(plan.choices.bands, {}), TOLERANCE, double=True)
    known = OrbitalSet.of(first.bands, reduced.symmetry)
    unfolded = {block: known.on(full.basis.spheres[block.k], 0) for block in full.basis.blocks}
    levels = known.levels_at(full.basis.kpoints.points, first.bands.levels)
    for block, rows in unfolded.items():  # the images of the orbitals are eigenvectors as they stand
        images, sphere = np.empty_like(rows), full.basis.spheres[block.k]
        full.solver(potential).hamiltonian(block, Team()).apply(rows, images)
        images -= levels.eigenvalues[block][:, None] * full.overlap.apply(sphere, rows, Team())
        assert abs(images[levels.occupations.fractions[block] > 0.5]).max() < 2 * TOLERANCE
    second = full.evaluate(potential, Guess(first.bands.count, unfolded, levels), TOLERANCE, double=True)

    assert second.energy == pytest.approx(first.energy, abs=1e-9)
    assert abs(second.density - first.density).max() < 1e-7
    assert abs(full.forces(second, moments) - reduced.forces(first, moments)).max() < 1e-7
    assert abs(full.stress(second, moments) - reduced.stress(first, moments)).max() < 1e-8
    assert (abs(magnetisation(second.electrons.density.smooth)).max() > 1e-3) == moments.any()


@pytest.mark.parametrize(
    ("moment", "spinorbit", "operations"),
    [
        ((0, 0, 2), True, 16),
        ((1, 1, 1), True, 12),
        ((1, 1, 0), True, 8),
        ((1, 1.2, 0), True, 4),
        ((0.3, 1, 1.2), True, 2),
        ((0.3, 1, 1.2), None, 48),
        ((0, 0, 0), True, 48),
    ],
)
def test_coupling_lowers_the_group_of_a_cubic_ferromagnet(moment, spinorbit, operations):
    """4/mm′m′, −3m′, m′m′m, 2′/m′ and −1. Without coupling, or without a moment, all of m−3m is left."""
    atoms = with_moments(bulk("Fe"), [moment])
    plan = plan_for(atoms, ecut=300, kpts=gamma_centred(2, 2, 2), spinorbit=spinorbit, pseudopotentials="gpaw")
    assert len(plan.crystal.symmetry) == operations
