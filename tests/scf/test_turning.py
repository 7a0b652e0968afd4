"""The directions of moments, as coordinates of the SCF."""

import numpy as np
import pytest
from ase import Atoms
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from ase_adaptive.numerics.pauli import rotated
from ase_adaptive.parameters import Settings, normalise
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.plan import make_plan
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.turning.regions import Points, Regions
from tests.calculations import WHOLE_CALCULATIONS
from tests.comparisons import attached
from tests.spinor_systems import AXIS, triplet

pytestmark = WHOLE_CALCULATIONS


def stretched_pair(moments, **keywords) -> Atoms:
    """Two P atoms keep their moments at this distance, and prefer them opposed."""
    atoms = Atoms("P2", [(0, 0, 0), (0, 0, 3.8)], cell=[4, 4, 8.2], pbc=True, magmoms=moments)
    return attached(atoms, **{"ecut": 80, "kpts": (1, 1, 1)} | keywords)


@pytest.fixture(scope="module")
def regions() -> tuple[Points, Regions]:
    atoms = Atoms("P2H", [(0, 0, 0), (0, 0, 3), (0.5, 0, 1)], cell=[4, 4, 16], pbc=True, magmoms=np.eye(3))
    keywords = {"pseudopotentials": "gpaw", "ecut": 100, "kpts": (1, 1, 1), "hubbard": {"P": {"3p": 2.0}}}
    points = Points(assemble(make_plan(atoms, Settings.from_mapping(normalise(keywords))), Team()))
    return points, Regions(points, np.array([True, True, False]))


def test_rotations_are_those_of_scipy() -> None:
    vectors, rotations = np.random.default_rng(0).normal(size=(2, 3, 5)) * [0, 1e-9, 1, 1, 3]
    assert_allclose(rotated(vectors + 1, rotations).T, Rotation.from_rotvec(rotations.T).apply(vectors.T + 1))


def test_one_angle_for_all_turns_every_point_by_it(regions) -> None:
    """Also the vacuum, and the atom that has no angle of its own."""
    assert_allclose(regions[1].spread(np.array([[0.7, 0.7, 5.0]])), 0.7, atol=1e-6)


def test_an_atom_keeps_its_own_entries_and_another_follows_the_nearest(regions) -> None:
    points, partition = regions
    onsite = partition.spread(np.array([[1.0, 0.0, 0.0]]))[0, points.on_grid :]
    assert set(onsite[points.owners == 0]) == {1} and set(onsite[points.owners == 1]) == {0}
    assert (onsite[points.owners == 2] > 0.8).all() and (onsite <= 1).all()


def test_sums_are_the_adjoint_of_spreading(regions) -> None:
    (points, partition), generator = regions, np.random.default_rng(0)
    angles, values = generator.normal(size=(3, 3)), generator.normal(size=(3, points.on_grid + len(points.owners)))
    grid = points.model.basis.grid
    measure = np.where(np.arange(values.shape[1]) < points.on_grid, grid.volume / points.on_grid, 1)
    assert np.vdot(partition.sums(values), angles) == pytest.approx(np.vdot(values * measure, partition.spread(angles)))


def test_canted_moments_turn_all_the_way_in_a_few_steps() -> None:
    opposed, canted = stretched_pair([3, -3]), stretched_pair([(0, 0, 3), (2.4, 0, 1.8)])
    energy = opposed.get_potential_energy(force_consistent=True)
    assert canted.get_potential_energy(force_consistent=True) == pytest.approx(energy, abs=4e-6)
    first, second = canted.get_magnetic_moments()
    assert first @ second < -0.999 * (first @ first) and first @ first > 4
    assert len(canted.calc.scf_history) <= len(opposed.calc.scf_history) + 7


def test_the_coupling_turns_a_moment_to_the_easy_axis() -> None:
    def molecule(axis) -> Atoms:
        atoms = Atoms("Se2", [(0, 0, 0), (0, 0, 2.2)], cell=[4.5, 4.5, 6], pbc=True, magmoms=[axis, axis])
        return attached(atoms, pseudopotentials="gpaw", ecut=120, kpts=(1, 1, 1), spinorbit=True, convergence={})

    # Symmetry holds the first two where they start.
    along, across, tilted = molecule([0, 0, 1]), molecule([1, 0, 0]), molecule([0.7, 0, 0.7])
    energies = [atoms.get_potential_energy(force_consistent=True) for atoms in (along, across, tilted)]
    assert abs(energies[0] - energies[1]) > 1e-3
    assert energies[2] == pytest.approx(min(energies[:2]), abs=1e-5)
    assert len(tilted.calc.scf_history) <= 15


def test_a_tight_convergence_does_not_chase_a_vanishing_anisotropy() -> None:
    """Only the skewed cell tells apart the directions across the bond, by under a µeV."""
    atoms = triplet(spinorbit=True, pseudopotentials="gpaw", convergence={"energy": 1e-10}, maxiter=30)
    atoms.cell = atoms.cell @ np.array([[1, 0.1, 0.05], [0, 1.05, 0.15], [0, 0, 1]])
    assert abs(atoms.get_magnetic_moment() @ AXIS) < 0.1
