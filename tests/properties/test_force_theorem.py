"""`fixed_density(spinorbit=True)`."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError, InputError, PropertyNotImplementedError
from ase.io import read
from numpy.testing import assert_allclose

from ase_adaptive import AdaptiveDFT
from ase_adaptive.warnings import MissingSpinOrbitWarning
from tests.relativistic_upf import write_relativistic_upf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:ecut=")]
MESH, GAMMA, TIGHT = {"size": (2, 2, 2), "gamma": True}, [[0, 0, 0]], {"energy": 1e-10}


@pytest.fixture(scope="module")
def relativistic(tmp_path_factory):
    """Keywords for silicon with a coupling of this strength."""
    folder = tmp_path_factory.mktemp("relativistic")

    def keywords(k):
        path = write_relativistic_upf(folder / f"Si{k}.upf", ("Si", "GTH-PBE-q4"), k)
        return {"pseudopotentials": {"Si": str(path)}, "spinorbit": False, "convergence": TIGHT}

    return keywords


@pytest.fixture(scope="module")
def crystal(solve):
    return solve(bulk("Si"), pseudopotentials="gpaw", kpts=MESH, convergence=TIGHT)


def dimer(axis=2, moments=(1, 1)):
    return Atoms("Si2", [(0, 0, 0), 2.3 * np.eye(3)[axis]], cell=(5, 5, 5), pbc=True, magmoms=moments)


@pytest.fixture(scope="module")
def magnet(solve, relativistic):
    return solve(dimer(), kpts=(1, 1, 1), ecut=80, smearing=None, **relativistic(0.3))


def energy(calc, **keywords):
    return calc.fixed_density(spinorbit=True, **keywords).get_potential_energy(force_consistent=True)


@pytest.mark.parametrize("moments", [(0, 0), (1, 1), [(0, 0.6, 0.8)] * 2])
def test_a_coupling_of_zero_changes_nothing(solve, relativistic, moments):
    keywords = relativistic(0.0) | {"hubbard": {"Si": {"3p": 2}}, "convergence": {"energy": 1e-7}}
    calc = solve(dimer(moments=moments), kpts=(1, 1, 1), ecut=80, **keywords)
    is_collinear = np.ndim(moments) == 1
    coupled = calc.fixed_density(spinorbit=True, spin_axis=(0, 3, 4) if is_collinear else None)
    levels = [calc.get_eigenvalues(0, spin) for spin in (0, -1)[: 1 + is_collinear]]
    assert_allclose(coupled.get_eigenvalues()[:10], np.sort(np.concatenate(levels))[:10], atol=1e-6)
    assert coupled.get_potential_energy() == pytest.approx(calc.get_potential_energy(), abs=1e-6)
    size = np.linalg.norm(calc.get_magnetic_moment())
    assert_allclose(coupled.get_magnetic_moment(), size * np.array([0, 0.6, 0.8]), atol=1e-8)


def test_paw_silicon_has_its_split_off_band_and_about_the_energy_of_an_scf(solve, crystal):
    coupled = crystal.fixed_density(spinorbit=True)
    levels = coupled.fixed_density(kpts=GAMMA).get_eigenvalues()
    assert np.ptp(levels[2:4]) < 1e-6 and np.ptp(levels[4:8]) < 1e-6
    assert levels[4] - levels[3] == pytest.approx(0.044, abs=0.006)  # as measured
    scf = solve(bulk("Si"), pseudopotentials="gpaw", kpts=MESH, convergence=TIGHT, spinorbit=True)
    gain = scf.get_potential_energy() - crystal.get_potential_energy()
    assert gain < -1e-4
    assert coupled.get_potential_energy() - crystal.get_potential_energy() == pytest.approx(gain, rel=0.01)
    assert coupled.get_fermi_level() == pytest.approx(scf.get_fermi_level(), abs=1e-3)


def test_the_anisotropy_is_the_band_energys_and_turns_with_the_molecule(solve, relativistic, magnet):
    x, z = (magnet.fixed_density(spinorbit=True, spin_axis=axis) for axis in "xz")
    anisotropy = x.get_potential_energy() - z.get_potential_energy()
    assert abs(anisotropy) > 1e-4
    in_bands = [calc.get_eigenvalues() @ calc.get_occupation_numbers() for calc in (x, z)]
    assert anisotropy == pytest.approx(in_bands[0] - in_bands[1], abs=1e-6)
    turned = solve(dimer(axis=0), kpts=(1, 1, 1), ecut=80, smearing=None, **relativistic(0.3))
    assert energy(turned, spin_axis="y") - energy(turned, spin_axis=(-2, 0, 0)) == pytest.approx(anisotropy, abs=1e-6)


def test_a_mesh_gives_its_own_energy_whatever_the_symmetry_and_a_path_keeps_it(magnet):
    reduced, whole = (
        magnet.fixed_density(spinorbit=True, spin_axis="x", kpts=(2, 2, 2), symmetry=flag) for flag in (True, False)
    )
    assert len(reduced.get_ibz_k_points()) < len(whole.get_ibz_k_points()) == 8
    assert reduced.get_potential_energy() == pytest.approx(whole.get_potential_energy(), abs=1e-7)
    assert abs(reduced.get_potential_energy() - energy(magnet, spin_axis="x")) > 0.01
    along = reduced.fixed_density(kpts=dimer().cell.bandpath("GX", npoints=2))
    assert along.get_potential_energy() == reduced.get_potential_energy()
    assert along.band_structure().reference == reduced.get_fermi_level()


def test_keywords_can_be_set_and_taken_back(magnet):
    calc = magnet.fixed_density(nbands=7)
    calc.set(spinorbit=True, spin_axis="x")
    assert calc.get_number_of_bands() == 14
    assert calc.get_potential_energy(force_consistent=True) == pytest.approx(energy(magnet, spin_axis="x"), abs=1e-8)
    calc.set(spinorbit=False)
    assert calc.get_number_of_bands() == 7
    assert calc.get_potential_energy() == magnet.get_potential_energy()
    assert_allclose(calc.get_forces(), magnet.get_forces())


def test_a_restart_without_orbitals_serves(magnet, tmp_path):
    magnet.write(tmp_path / "saved")
    saved = AdaptiveDFT(restart=tmp_path / "saved", txt=None, threads=1)
    assert energy(saved, spin_axis="x") == pytest.approx(energy(magnet, spin_axis="x"), abs=1e-7)


def test_forces_and_stress_are_refused_but_the_atoms_can_be_written(magnet, tmp_path):
    atoms = magnet.fixed_density(spinorbit=True).get_atoms()
    for name in ("forces", "stress"):
        with pytest.raises(PropertyNotImplementedError, match=f"gives no {name}"):
            getattr(atoms, f"get_{name}")()
    for name in ("a.traj", "a.db", "a.extxyz"):
        atoms.write(tmp_path / name)
        results = read(tmp_path / name).calc.results
        assert results["energy"] == pytest.approx(atoms.get_potential_energy()) and "forces" not in results


@pytest.mark.parametrize("axis", ["w", (0, 0, 0), (1, 0), (1, np.nan, 0), 1, ("1", "0", "0"), [1, [0, 0], 0]])
def test_a_bad_axis_is_refused(magnet, axis):
    with pytest.raises(InputError, match="spin_axis must be"):
        magnet.fixed_density(spinorbit=True, spin_axis=axis)


def test_what_cannot_be_coupled_is_refused(solve, silicon, triplet, magnet, relativistic):
    with pytest.raises(InputError, match=r"none of these has it.*pseudodojo-fr.*spinorbit=False"):
        silicon.fixed_density(spinorbit=True)
    with pytest.raises(InputError, match="fixmagmom cannot be combined"):
        triplet.fixed_density(spinorbit=True)
    with pytest.raises(InputError, match="needs spinorbit=True"):
        magnet.fixed_density(spin_axis="x")
    rough = {"spinorbit": True, "convergence": {"energy": 0.1}}
    scf = solve(dimer(), kpts=(1, 1, 1), ecut=80, **relativistic(0.3) | rough)
    with pytest.raises(InputError, match="keeps"):
        scf.fixed_density(spinorbit=False)
    with pytest.raises(InputError, match="has spinors"):
        scf.fixed_density(spinorbit=True, spin_axis="x")


def test_a_mesh_beyond_the_memory_is_refused(solve):
    calc = solve(bulk("Si"), pseudopotentials="gpaw", kpts=(1, 1, 1), max_memory=0.5)
    with pytest.raises(CalculatorSetupError, match="max_memory"):
        calc.fixed_density(spinorbit=True, kpts=(30, 30, 30), symmetry=False)


def test_a_heavier_atom_without_coupling_is_named(solve):
    atoms = bulk("AlP", "zincblende", 5.46)
    calc = solve(atoms, pseudopotentials={"Al": "gpaw", "P": "gth"}, kpts=(1, 1, 1))
    with pytest.warns(MissingSpinOrbitWarning, match="coupling on P "):
        calc.fixed_density(spinorbit=True)
    for sources, expected in ({"Al": "gpaw", "P": "gth"}, 1), ({"Al": "gth", "P": "gpaw"}, 0):
        warned = AdaptiveDFT(pseudopotentials=sources, spinorbit=True).describe(atoms)["warnings"]
        assert sum("no spin-orbit coupling" in text for text in warned) == expected
