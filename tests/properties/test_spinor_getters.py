"""Parallel spinors along a tilted axis against collinear spin, and reduced meshes against whole ones."""

import warnings

import ase.db
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import InputError
from ase.dft import DOS
from ase.dft.bandgap import bandgap
from ase.dft.stm import STM
from ase.io import read
from ase.spectrum.band_structure import calculate_band_structure
from numpy.testing import assert_allclose

from ase_adaptive.numerics.pauli import PAULI
from ase_adaptive.warnings import ReducedKPointsWarning, SpinorsCountedTwiceWarning
from tests.relativistic_upf import write_relativistic_upf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:ecut=")]
AXIS = np.array([2, -1, 2]) / 3
WINDOW = {"width": 0.3, "window": (-14, 0.5), "npts": 60}


def dimer(moments):
    return Atoms("Si2", [(0, 0, 0), (0, 0, 2.3)], cell=(5, 5, 6.5), pbc=True, magmoms=moments)


@pytest.fixture(scope="module")
def pair(solve):
    keywords = {"pseudopotentials": "gpaw", "ecut": 90, "kpts": (1, 1, 1), "hubbard": {"Si": {"3p": 2}}}
    return [solve(dimer([m, m]), convergence={"energy": 1e-11}, **keywords) for m in (1, AXIS)]


@pytest.fixture(scope="module")
def triangle(solve):
    """Its moments are at 120°, so the operations exchange atoms and turn their spins."""
    spokes = np.array([(np.cos(angle), np.sin(angle), 0) for angle in 2 * np.pi * np.arange(3) / 3])
    atoms = Atoms("H3", 1.2 * spokes, cell=[4.6, 4.6, 4, 90, 90, 120], pbc=True, magmoms=spokes)
    return solve(atoms, kpts=(3, 3, 1), ecut=100, convergence={"energy": 1e-9})


@pytest.fixture(scope="module")
def polar(solve, tmp_path_factory):
    """Without inversion or moments, the coupling splits its bands."""
    path = write_relativistic_upf(tmp_path_factory.mktemp("polar") / "Si.upf", ("Si", "GTH-PBE-q4"), 0.5)
    atoms = Atoms("SiH2", [(0, 0, 0), (1.5, 0, 0.7), (0, 1.5, 0.7)], cell=(3, 3, 5), pbc=True)
    calc = solve(atoms, pseudopotentials={"Si": str(path), "H": "gth"}, spinorbit=False, kpts=(3, 3, 1), ecut=80)
    return calc.fixed_density(spinorbit=True)


def test_bands_hold_one_electron_each(pair):
    collinear, spinors = pair
    assert spinors.get_number_of_spins() == 1
    assert_allclose(spinors.get_occupation_numbers()[:9], [1] * 8 + [0], atol=1e-4)
    assert_allclose(spinors.fixed_density(kpts=[[0, 0, 0]]).get_occupation_numbers()[:9], [1] * 8 + [0], atol=1e-4)
    assert_allclose(spinors.get_fermi_levels(), collinear.get_fermi_levels(), atol=1e-4)
    assert bandgap(spinors)[0] == pytest.approx(bandgap(collinear)[0], abs=1e-4)
    path = dimer(None).cell.bandpath("GZ", npoints=2)
    both, merged = (calculate_band_structure(calc.fixed_density().get_atoms(), path).energies for calc in pair)
    assert_allclose(merged[0, :, :10], np.sort(np.hstack(both))[:, :10], atol=1e-4)


def test_moments_and_fields_lie_along_the_axis(pair):
    collinear, spinors = pair
    for name in ("magnetic_moment", "magnetic_moments", "lowdin_moments"):
        expected = np.multiply.outer(getattr(collinear, f"get_{name}")(), AXIS)
        assert_allclose(getattr(spinors, f"get_{name}")(), expected, atol=1e-5, strict=True)
    assert_allclose(spinors.get_lowdin_charges(), collinear.get_lowdin_charges(), atol=1e-5)
    assert_allclose(spinors.get_spin_density(), np.multiply.outer(AXIS, collinear.get_spin_density()), atol=1e-5)
    share = (1 + AXIS[2]) / 2
    for name, tolerance in ("pseudo_density", 1e-5), ("all_electron_density", 1e-4), ("effective_potential", 2e-3):
        up, down = (getattr(collinear, f"get_{name}")(spin) for spin in (0, 1))
        assert_allclose(getattr(spinors, f"get_{name}")(1), share * down + (1 - share) * up, atol=tolerance)


def test_hubbard_occupations_are_matrices_in_spin_too(pair):
    (up, down), (matrix,) = (calc.get_hubbard_occupations()[0, "3p"] for calc in pair)
    expected = np.kron(up + down, np.eye(2)) + np.kron(up - down, np.tensordot(AXIS, PAULI, 1))
    assert_allclose(matrix, expected / 2, atol=1e-5)


def test_each_band_has_the_spin_of_its_channel(pair, silicon):
    collinear, spinors = pair
    order = np.argsort(np.concatenate([collinear.get_eigenvalues(0, spin) for spin in (0, 1)]))[:10]
    signs = collinear.get_spin_expectations().reshape(-1, 3)[order, 2]
    assert signs[:8].sum() == 2
    assert_allclose(spinors.get_spin_expectations()[0, 0, :10], np.outer(signs, AXIS), atol=1e-5)
    assert not silicon.get_spin_expectations().any()


def test_the_dos_is_split_along_an_axis(pair):
    collinear, spinors = pair
    expected, along = (calc.get_projected_dos(**WINDOW) for calc in pair)
    against, across = (spinors.get_projected_dos(**WINDOW, spin_axis=axis) for axis in (-AXIS, (1, 2, 0)))
    for part in ({}, {"atoms": 0, "l": "p"}):
        for spin in (0, 1):
            assert_allclose(along.get_dos(**part, spin=spin), expected.get_dos(**part, spin=spin), atol=2e-3)
            assert_allclose(against.get_dos(**part, spin=spin), expected.get_dos(**part, spin=1 - spin), atol=2e-3)
            assert_allclose(across.get_dos(**part, spin=spin), expected.get_dos(**part) / 2, atol=2e-3)
    with pytest.raises(InputError, match="has none"):
        collinear.get_projected_dos(spin_axis="x")


def test_ases_dos_is_told_how_to_count(pair):
    with pytest.warns(SpinorsCountedTwiceWarning) as caught:
        dos = DOS(pair[1], **WINDOW)
    assert caught[0].filename == __file__
    assert_allclose(dos.get_dos(spin=0), pair[1].get_projected_dos(**WINDOW).get_dos(), atol=1e-10)


def test_stm_sums_both_components(pair):
    collinear, spinors = (STM(calc.fixed_density().get_atoms()) for calc in pair)
    for stm in collinear, spinors:
        stm.calculate_ldos(-4.0)
    assert collinear.ldos.max() > 0.05
    assert_allclose(spinors.ldos, collinear.ldos, atol=1e-4, strict=True)


def test_stm_cannot_count_on_time_reversal_in_a_magnet(solve):
    """Inversion alone reduces this mesh, and it does not keep |ψ|²."""
    calc = solve(dimer([1, 1]), pseudopotentials="gpaw", ecut=80, kpts=(1, 1, 1), convergence={"energy": 0.1})
    reduced, whole = (calc.fixed_density(spinorbit=True, kpts=(1, 1, 2), symmetry=flag) for flag in (True, False))
    with pytest.warns(ReducedKPointsWarning):
        STM(reduced.get_atoms()).calculate_ldos(-1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ReducedKPointsWarning)
        STM(whole.get_atoms()).calculate_ldos(-1.0)


def test_files_keep_the_vectors_as_far_as_ase_can(pair, tmp_path):
    atoms = pair[1].get_atoms()
    for name in ("a.traj", "a.json", "a.extxyz"):
        atoms.write(tmp_path / name)
        saved = read(tmp_path / name)
        assert_allclose(saved.get_magnetic_moment(), 2 * AXIS, atol=1e-4)
        assert_allclose(saved.get_magnetic_moments(), atoms.get_magnetic_moments(), atol=1e-7, strict=True)
    database = ase.db.connect(tmp_path / "a.db")
    database.write(atoms)
    assert database.get("magmom>1.9").magmom == pytest.approx(2, abs=1e-4)
    assert atoms.get_properties(["energy", "forces"])["energy"] == atoms.get_potential_energy()


def test_spins_are_those_of_the_wave_functions_and_reverse_with_k(polar):
    calc = polar.fixed_density(kpts=[[0.2, 0.1, 0], [-0.2, -0.1, 0], [0, 0, 0]], nbands=6)
    spins = calc.get_spin_expectations()[0]
    psi = calc.get_pseudo_wave_function(band=3)
    assert psi.shape == (2, *calc.get_number_of_grid_points())
    matrix = np.einsum("axyz,bxyz->ab", psi.conj(), psi) * calc.get_atoms().get_volume() / psi[0].size
    assert matrix.trace() == pytest.approx(1)
    assert_allclose(spins[0, 3], np.einsum("ab,xab->x", matrix, PAULI).real, atol=1e-8)
    assert np.linalg.norm(spins[0, 3]) > 0.5
    assert_allclose(spins[1], -spins[0], atol=2e-3)
    assert_allclose(spins[2], 0, atol=1e-4)


def test_time_reversal_leaves_no_spin_in_the_dos(polar):
    dos = polar.get_projected_dos(**WINDOW, spin_axis=(1, 0.3, 0))
    assert abs(polar.get_spin_expectations()[..., 0]).max() > 0.5
    assert_allclose(dos.total[0], dos.total[1], atol=1e-10)
    assert_allclose(dos.projected[0], dos.projected[1], atol=1e-10)
    assert not polar.get_spin_density().any()


def test_a_reduced_mesh_gives_each_atom_its_own_spin(triangle):
    whole = triangle.fixed_density(symmetry=False)
    assert len(triangle.get_ibz_k_points()) < len(whole.get_ibz_k_points()) == 9
    reduced, expected = (calc.get_projected_dos(**WINDOW, spin_axis=(1, 0.3, 0.2)) for calc in (triangle, whole))
    assert abs(expected.get_dos(0, spin=0) - expected.get_dos(0, spin=1)).max() > 0.2
    assert_allclose(reduced.projected, expected.projected, atol=1e-4)
    assert_allclose(reduced.total, expected.total, atol=1e-4)
    moments, spokes = triangle.get_lowdin_moments(), triangle.get_atoms().get_initial_magnetic_moments()
    assert moments[0, 0] > 0.3
    assert_allclose(moments, moments[0, 0] * spokes, atol=1e-8)
