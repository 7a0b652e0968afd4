import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotPresent
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.dft.kpoints import monkhorst_pack
from ase.units import Hartree
from numpy.testing import assert_allclose

from ase_adaptive import AdaptiveDFT
from ase_adaptive.basis.basis import Block
from ase_adaptive.calculator.getters import DFTGetters
from ase_adaptive.properties import spectrum

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:ecut=")]
GAMMA_2 = {"size": (2, 2, 2), "gamma": True}
GETTERS = [name for name in dir(DFTGetters) if name.startswith("get_") and name != "get_xc_functional"]


def table(getter):
    calc = getter.__self__
    points = range(len(calc.get_ibz_k_points()))
    return np.array([[getter(k, spin) for k in points] for spin in range(calc.get_number_of_spins())])


@pytest.mark.parametrize("name", [*GETTERS, "band_structure", "fixed_density"])
def test_no_getter_starts_an_scf(name):
    with pytest.raises(PropertyNotPresent):
        getattr(AdaptiveDFT(atoms=bulk("Si")), name)()


def test_every_band_is_that_of_a_dense_diagonalisation(silicon):
    model, state = silicon._solved.model, silicon._solved.state
    for k, sphere in enumerate(model.basis.spheres):
        unit = np.eye(len(sphere), dtype=sphere.dtype(False))
        matrix = np.empty_like(unit)
        model.solver(state.v_in).hamiltonian(Block(0, k), model.basis.team).apply(unit, matrix)
        exact = np.linalg.eigvalsh(matrix)[: silicon.get_number_of_bands()] * Hartree
        assert_allclose(silicon.get_eigenvalues(k), exact, atol=1e-6)


def test_getters_return_copies(silicon):
    for name in GETTERS:
        refused = any(word in name for word in ("work", "vacuum", "all_electron"))  # for a norm-conserving crystal
        if not refused and isinstance(first := getattr(silicon, name)(), np.ndarray):
            saved = first.copy()
            first += 1
            assert_allclose(getattr(silicon, name)(), saved, err_msg=name)


def test_occupations_hold_the_electrons_and_no_weight(aluminium, triplet):
    weights, filled = aluminium.get_k_point_weights(), table(aluminium.get_occupation_numbers)
    assert weights.sum() == pytest.approx(1)
    assert weights @ filled[0].sum(axis=1) == pytest.approx(3) == aluminium.get_number_of_electrons()
    heights = table(aluminium.get_eigenvalues) - aluminium.get_fermi_level()
    assert_allclose(filled, 2 / (1 + np.exp(heights / 0.2)), atol=1e-5)
    assert table(triplet.get_occupation_numbers).sum(axis=(1, 2)).tolist() == [5, 3]
    assert triplet.get_spin_polarized() and not aluminium.get_spin_polarized()


def test_the_full_mesh_is_in_ases_order(silicon, aluminium):
    assert_allclose(aluminium.get_bz_k_points(), monkhorst_pack((4, 4, 4)))
    to_ibz = silicon.get_bz_to_ibz_map()
    assert_allclose(np.bincount(to_ibz) / 27, silicon.get_k_point_weights())
    everywhere = silicon.fixed_density(kpts=monkhorst_pack((3, 3, 3)))
    assert_allclose(table(everywhere.get_eigenvalues), table(silicon.get_eigenvalues)[:, to_ibz], atol=1e-5)


@pytest.mark.parametrize("width", [0.2, 0.0])
def test_ases_dos_counts_the_valence_electrons(silicon, width):
    dos = DOS(silicon.fixed_density(kpts=(7, 7, 7), nbands=5), width=width, window=(-14, 0), npts=1500)
    assert np.trapezoid(dos.get_dos(), dos.get_energies()) == pytest.approx(8, abs=0.05)


@pytest.mark.parametrize("smearing", [None, ("gaussian", 0.1), ("marzari-vanderbilt", 0.1)])
def test_the_fermi_level_of_an_insulator_is_mid_gap(solve, smearing):
    calc = solve(bulk("Si"), kpts=GAMMA_2, smearing=smearing)
    energies = table(calc.get_eigenvalues)
    top, bottom = energies[..., 3].max(), energies[..., 4].min()
    assert calc.get_fermi_level() == pytest.approx((top + bottom) / 2, abs=1e-9) == calc.results["fermi_level"]
    assert bandgap(calc)[0] == pytest.approx(bottom - top)


@pytest.mark.parametrize("nbands", [4, 20])
def test_nbands_is_honoured(solve, silicon, nbands):
    calc = solve(bulk("Si"), kpts=silicon.parameters["kpts"], smearing=None, nbands=nbands)
    energies = table(calc.get_eigenvalues)
    assert energies.shape[2] == calc.get_number_of_bands() == len(calc.get_occupation_numbers()) == nbands
    assert_allclose(energies[..., :8], table(silicon.get_eigenvalues)[..., : min(nbands, 8)], atol=5e-3)
    if nbands == 4:
        assert 0 < calc.get_fermi_level() - energies.max() < 0.01


def test_a_fixed_moment_has_a_level_for_each_spin(triplet, silicon):
    up, down = table(triplet.get_eigenvalues)[:, 0]
    assert_allclose(triplet.get_fermi_levels(), [up[4:6].mean(), down[2:4].mean()])
    assert triplet.get_fermi_level() == pytest.approx((max(up[4], down[2]) + min(up[5], down[3])) / 2)
    assert_allclose(silicon.get_fermi_levels(), [silicon.get_fermi_level()] * 2)


def test_an_atom_with_an_empty_spin_channel(solve):
    calc = solve(Atoms("H", cell=[6, 6, 6], magmoms=[1]), smearing=None)
    assert calc.get_eigenvalues(0, 0)[0] < calc.get_fermi_level() < calc.get_eigenvalues(0, 1)[0]


def test_get_properties_takes_our_results(solve):
    atoms = bulk("Si")
    calc = solve(atoms, kpts=GAMMA_2)
    assert "eigenvalues" not in calc.results
    properties = atoms.get_properties(["eigenvalues", "fermi_level"])
    assert_allclose(properties["eigenvalues"], table(calc.get_eigenvalues))
    assert properties["occupations"].shape == properties["eigenvalues"].shape
    assert calc.get_xc_functional() == "PBE"


def test_getters_follow_a_new_geometry(solve):
    atoms = bulk("Si")
    calc = solve(atoms, kpts=GAMMA_2)
    before = calc.get_eigenvalues()
    atoms.positions[0, 0] += 0.1
    atoms.get_potential_energy()
    assert abs(calc.get_eigenvalues() - before).max() > 0.01


def test_copies_and_restart_files_give_the_same_bands(silicon, tmp_path):
    energies, charges = table(silicon.get_eigenvalues), silicon.get_lowdin_charges()
    copy.deepcopy(silicon).write(tmp_path / "restart")
    for other in pickle.loads(pickle.dumps(silicon)), AdaptiveDFT(restart=tmp_path / "restart", threads=1):
        assert_allclose(table(other.get_eigenvalues), energies, atol=1e-5)
        assert_allclose(other.get_lowdin_charges(), charges, atol=1e-4)


def test_orbitals_that_do_not_fit_are_solved_for_again(silicon, monkeypatch):
    kept = silicon.fixed_density(kpts=GAMMA_2, nbands=4).get_projected_dos()
    monkeypatch.setattr(spectrum, "KEPT_BYTES", 0)
    assert_allclose(silicon.fixed_density(kpts=GAMMA_2, nbands=4).get_projected_dos().projected, kept.projected)


def test_an_ordinary_run_pays_nothing_for_the_getters():
    script = """
import sys
from ase import Atoms
from ase_adaptive import AdaptiveDFT
from ase_adaptive.properties.spectrum import Spectrum
Spectrum._converge = None
atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.8)], cell=[7, 7, 7])
atoms.calc = AdaptiveDFT(ecut=100, txt=None, threads=1)
atoms.get_forces()
assert "dipole" in atoms.calc.results and "fermi_level" in atoms.calc.results
heavy = [name for name in sys.modules if name.startswith(("scipy", "matplotlib", "ase.io", "ase.dft", "dftd"))]
assert not heavy, heavy
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
