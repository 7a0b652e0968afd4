import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError, InputError
from ase.spectrum.band_structure import calculate_band_structure
from numpy.testing import assert_allclose

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:ecut=")]
PATH = bulk("Si").cell.bandpath("LGX", npoints=7)


@pytest.fixture(scope="module")
def bands(silicon):
    return silicon.fixed_density(kpts=PATH).band_structure()


def test_silicon_has_its_degeneracies_and_the_scfs_reference(silicon, bands):
    assert_allclose(bands.path.kpts, PATH.kpts)
    at_gamma, at_x = bands.energies[0, np.argmin(abs(PATH.kpts).sum(axis=1))], bands.energies[0, -1]
    assert np.ptp(at_gamma[1:4]) < 1e-6 and np.ptp(at_gamma[4:7]) < 1e-6
    assert_allclose(at_x[0:8:2], at_x[1:8:2], atol=1e-6)
    assert_allclose(
        at_gamma, silicon.get_eigenvalues(np.argmin(abs(silicon.get_ibz_k_points()).sum(axis=1))), atol=1e-6
    )
    assert bands.reference == silicon.get_fermi_level()


def test_every_way_to_a_band_structure_agrees(solve, bands, silicon):
    keywords = {name: silicon.parameters[name] for name in ("kpts", "convergence")}
    atoms = bulk("Si")
    calc = solve(atoms, **keywords)
    energy, mesh, steps = atoms.get_potential_energy(), calc.get_ibz_k_points(), []
    calc.attach(steps.append)

    assert_allclose(calculate_band_structure(atoms, PATH).energies, bands.energies, atol=1e-5)
    assert_allclose(calc.get_ibz_k_points(), mesh)

    calc.set(bandpath=None)
    calc.accepts_bandpath_keyword = False  # ASE then sets kpts to the path
    other = calculate_band_structure(atoms, PATH)
    assert_allclose(other.energies, bands.energies, atol=1e-5)
    assert other.reference == calc.get_fermi_level() == pytest.approx(bands.reference, abs=1e-5)
    assert atoms.get_potential_energy() == energy
    assert not steps


def test_with_no_path_the_cells_own_is_taken(aluminium):
    assert aluminium.fixed_density(nbands=2).band_structure().path.path == bulk("Al").cell.bandpath().path


def test_listed_points_are_a_path(silicon, bands):
    assert_allclose(silicon.fixed_density(kpts=PATH.kpts).band_structure().energies, bands.energies, atol=1e-5)


def test_a_molecule_has_no_band_structure(triplet):
    with pytest.raises(CalculatorSetupError, match="periodic"):
        triplet.band_structure()


def test_a_mesh_of_lower_symmetry_is_reduced_soundly(silicon):
    def mean(calc):
        return sum(w * calc.get_eigenvalues(k) for k, w in enumerate(calc.get_k_point_weights()))

    reduced, whole = (silicon.fixed_density(kpts=(2, 2, 4), nbands=4, symmetry=flag) for flag in (True, False))
    assert len(reduced.get_ibz_k_points()) < len(whole.get_ibz_k_points()) == 8
    assert_allclose(mean(reduced), mean(whole), atol=1e-6)


def test_occupations_are_at_the_scfs_fermi_level(aluminium):
    points = aluminium.get_ibz_k_points()
    listed = aluminium.fixed_density(kpts=points[:3], nbands=aluminium.get_number_of_bands())
    for k in range(3):
        assert_allclose(listed.get_occupation_numbers(k), aluminium.get_occupation_numbers(k), atol=1e-5)


def test_it_serves_only_the_atoms_and_physics_of_its_scf(silicon):
    fixed = silicon.fixed_density(nbands=6)
    atoms = fixed.get_atoms()
    assert atoms.get_potential_energy() == silicon.results["energy"]
    atoms.rattle()
    with pytest.raises(CalculatorSetupError, match="differ"):
        atoms.get_potential_energy()
    with pytest.raises(InputError, match="ecut needs a new SCF"):
        silicon.fixed_density(ecut=300)
    with pytest.raises(InputError, match="too many"):
        silicon.fixed_density(nbands=500).get_eigenvalues()


def test_it_outlives_a_change_of_its_parent(solve):
    atoms = bulk("Si")
    calc = solve(atoms, kpts=(1, 1, 1))
    fixed, before, shares = calc.fixed_density(), calc.get_eigenvalues(), []
    fixed.attach(shares.append)
    atoms.rattle(0.05)
    atoms.get_potential_energy()
    assert_allclose(fixed.get_eigenvalues(), before, atol=1e-6)
    assert shares == [1]


def test_no_state_is_missed_at_a_symmetric_point(solve):
    """Atomic orbitals lack some of the low states at Γ of this cell."""
    calc = solve(bulk("Al", cubic=True), ecut=150, kpts={"size": (2, 2, 2), "gamma": True})
    few, many = (calc.fixed_density(kpts=[(0, 0, 0)], nbands=count).get_eigenvalues() for count in (11, 30))
    assert_allclose(few, many[:11], atol=1e-6)


def test_one_made_from_another_keeps_its_points(silicon):
    first = silicon.fixed_density(kpts=(2, 2, 1))
    assert_allclose(first.fixed_density(nbands=9).get_bz_k_points(), first.get_bz_k_points())


@pytest.mark.filterwarnings("error:The band path")
def test_a_path_for_another_lattice_is_warned_about_and_one_for_a_strained_cell_is_not(silicon):
    silicon.fixed_density(kpts=bulk("Si", a=5.8).cell.bandpath("GX", npoints=3))
    with pytest.warns(UserWarning, match="another lattice"):
        silicon.fixed_density(kpts=bulk("Si", cubic=True).cell.bandpath("GX", npoints=3))


def test_an_index_out_of_range_is_named(silicon):
    with pytest.raises(IndexError, match="kpt=99 is out of range"):
        silicon.get_eigenvalues(99)
    with pytest.raises(IndexError, match="spin=1 is out of range"):
        silicon.get_occupation_numbers(0, 1)
