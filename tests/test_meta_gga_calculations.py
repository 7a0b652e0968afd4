"""Whole calculations with meta-GGAs: against other codes and finite differences, and all that follows an SCF."""

import gzip
import pickle
import re
from pathlib import Path

import gpaw_data
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import InputError, ReadError
from numpy.testing import assert_allclose

from ase_adaptive import AdaptiveDFT
from ase_adaptive.restart.archive import read_archive, write_archive
from ase_adaptive.terms.one_centre import one_centre
from tests.calculations import WHOLE_CALCULATIONS, assert_as_fresh, calculator, silicon
from tests.comparisons import TIGHT, assert_same, attached, calculate, gamma_centred
from tests.planning.test_memory import peak_over_estimate
from tests.pseudo_files import write_upf
from tests.runtime.test_mpi import mpiexec  # noqa: F401
from tests.runtime.test_shared_blocks import on_ranks, polar
from tests.test_accuracy import ABINIT, read_case
from tests.xc.conftest import pylibxc  # noqa: F401

pytestmark = [*WHOLE_CALCULATIONS, pytest.mark.filterwarnings("error::ase_adaptive.warnings.FunctionalMismatchWarning")]
STORED = Path(__file__).parent / "data" / "restart-meta-gga.npz"
QUIET = {"txt": None, "threads": 1}


def radical(**keywords):
    """PAW with a core, spin and U, and no symmetry. The stored file was written of it with GTH in place of PAW."""
    atoms = Atoms("BH", [(0, 0, 0), (0.3, 0.2, 1.1)], cell=(2.6, 2.7, 3.0), pbc=True, magmoms=(1, 1))
    physics = {"xc": "r2SCAN", "pseudopotentials": "gpaw", "ecut": 150, "hubbard": {"B": {"2p": 2.0}}, "fixmagmom": 2}
    atoms.calc = calculator(**physics | {"kpts": (1, 1, 1), "smearing": ("gaussian", 0.2)} | keywords)
    return atoms


@pytest.fixture(scope="module")
def solved():
    atoms = radical()
    atoms.get_forces()
    return atoms


@pytest.mark.parametrize("xc", ["r2SCAN", "MGGA_X_R2SCAN+MGGA_C_R2SCAN"])
def test_r2scan_with_spin_matches_eminus(xc, request):
    if "+" in xc:
        request.getfixturevalue("pylibxc")
    case = read_case("ph_triplet_r2scan")
    atoms = attached(Atoms(**case["atoms"]), **case["parameters"] | {"xc": xc}, convergence={})
    assert atoms.get_potential_energy() == pytest.approx(case["expected"]["free_energy"], abs=2e-6)


@pytest.mark.usefixtures("pylibxc")
def test_scan_with_spin_matches_abinit():
    case = read_case("sip_spin_scan")
    atoms = attached(Atoms(**case["atoms"]), **case["parameters"], convergence={"energy": 1e-8, "forces": 5e-5})
    assert atoms.get_potential_energy(True) == pytest.approx(case["expected"]["free_energy"], abs=ABINIT["free_energy"])
    assert_allclose(atoms.get_forces(), case["expected"]["forces"], atol=ABINIT["forces"])
    assert atoms.get_magnetic_moment() == pytest.approx(case["expected"]["magmom"], abs=ABINIT["magmom"])


def test_r2scan_with_paw_matches_gpaw(monkeypatch):
    """With GPAW's 50 angles in the spheres, which alone put its forces 15 meV/Å from converged ones."""
    monkeypatch.setattr("ase_adaptive.terms.one_centre_xc.ANGULAR_DEGREES", (11,) * 4)
    monkeypatch.setattr("ase_adaptive.terms.augmentation.one_centre", one_centre.__wrapped__)
    case = read_case("fe2_gpaw_r2scan")
    atoms, expected = attached(Atoms(**case["atoms"]), **case["parameters"], convergence={}), case["expected"]
    assert_allclose(atoms.get_forces(), expected["forces"], atol=2.5e-3)
    assert_allclose(atoms.get_stress(), expected["stress"], atol=1e-3)
    assert atoms.get_magnetic_moment() == pytest.approx(expected["magmom"], abs=1e-3)


@pytest.mark.parametrize("kind", ["PAW", "core correction"])
def test_forces_and_stress_are_derivatives_of_the_free_energy(kind, tmp_path):
    keywords = {"convergence": TIGHT, "ecut_smoothing": 40}
    if kind == "PAW":
        atoms = radical(**keywords)
    else:
        path = write_upf(tmp_path / "Si.upf", ("Si", "GTH-PBE-q4"), core=True)
        atoms = silicon(xc="r2SCAN", pseudopotentials=path, ecut=140, smearing=("gaussian", 0.3), **keywords)
    forces, stress, cell = atoms.get_forces(), atoms.get_stress(voigt=False), atoms.cell.array.copy()
    # The move has no mean, since the net force comes from the grid alone and is taken out of the results.
    move, positions, energies = np.outer([1, -1], [0.2, -0.3, 0.5]), atoms.get_positions(), []
    for step in 5e-4, -5e-4:
        atoms.positions = positions + step * move
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert np.vdot(forces, move) == pytest.approx((energies[1] - energies[0]) / 1e-3, abs=1e-4)
    atoms.positions = positions
    strain, energies = np.array([[1, 0.3, 0], [0.3, -0.5, 0.4], [0, 0.4, 0.7]]), []
    for step in 1e-5, -1e-5:
        atoms.set_cell(cell @ (np.eye(3) + step * strain), scale_atoms=True)
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert np.vdot(stress, strain) == pytest.approx((energies[0] - energies[1]) / 2e-5 / atoms.get_volume(), abs=2e-5)


def test_symmetry_and_threads_change_nothing():
    atoms = bulk("Si")
    atoms.positions[0] += 0.03  # this keeps a centre of inversion, and so real orbitals at every k
    keywords = {"xc": "r2SCAN", "ecut": 90, "kpts": gamma_centred(3, 3, 3), "smearing": ("gaussian", 0.3)}
    assert_same(calculate(atoms, **keywords), calculate(atoms, **keywords, symmetry=False, threads=2))


def test_ranks_that_share_a_block_give_the_serial_results(mpiexec, tmp_path):  # noqa: F811
    script = """
atoms = polar(xc="r2SCAN", convergence={"forces": 1e-5, "stress": 1e-6})
report(stress=atoms.get_stress(), forces=atoms.get_forces(), share=share(atoms))
"""
    serial = polar(xc="r2SCAN", convergence=TIGHT)
    for found in on_ranks(script, tmp_path, mpiexec, 2):
        assert found["share"] < 0.55
        assert_allclose(found["forces"], serial.get_forces(), atol=2e-5)
        assert_allclose(found["stress"], serial.get_stress(), atol=2e-6)


@pytest.mark.parametrize("how", ["stored file", "file", "pickle"])
def test_what_is_stored_gives_the_bands_and_goes_on_warm(how, solved, tmp_path):
    solved.calc.write(tmp_path / "new.npz")
    path = STORED if how == "stored file" else tmp_path / "new.npz"
    atoms = pickle.loads(pickle.dumps(solved)) if how == "pickle" else AdaptiveDFT(path, **QUIET).get_atoms()
    bands = atoms.calc.fixed_density(kpts=[[0, 0, 0], [0.1, 0.2, 0]])
    assert_allclose(bands.get_eigenvalues(0, 1)[:3], atoms.calc.get_eigenvalues(0, 1)[:3], atol=1e-4)
    atoms.set_cell(atoms.cell * 1.001, scale_atoms=True)
    atoms.get_forces()
    assert atoms.calc.scf_history[0].residual < solved.calc.scf_history[0].residual / 10
    if how == "file":
        assert_as_fresh(atoms)


def test_a_file_that_lacks_tau_is_damaged(tmp_path):
    header, arrays = read_archive(STORED)
    write_archive(tmp_path / "cut.npz", header, [item for item in arrays.items() if item[0] != "state/v_in_tau"])
    with pytest.raises(ReadError, match="damaged"):
        AdaptiveDFT(tmp_path / "cut.npz", **QUIET).get_pseudo_density()


def test_a_change_of_the_functional_may_add_tau_or_drop_it():
    atoms = silicon(xc="PBE")
    atoms.calc.set(gpts=(16, 16, 16))  # so that the grid lasts, and with it what the SCF has learnt
    for xc in "PBE", "r2SCAN", "LDA":
        atoms.calc.set(xc=xc)
        assert atoms.get_potential_energy() == pytest.approx(
            silicon(xc=xc, gpts=(16, 16, 16)).get_potential_energy(), abs=4e-6
        )


def test_one_displacement_gives_its_images():
    atoms = bulk("Si")
    atoms.calc = calculator(xc="r2SCAN", ecut=80, kpts=gamma_centred(2, 2, 2), smearing=None)
    for move in [0, 0, 0], [0.01, 0, 0], [0, -0.01, 0]:
        atoms.positions[0] = move
        atoms.get_forces()
    assert len(atoms.calc.scf_history) == 1
    assert_as_fresh(atoms)


def test_the_estimate_of_memory_counts_tau_and_the_finer_grid():
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.75)], cell=(8, 8, 8), pbc=True)
    keywords = {"xc": "r2SCAN", "ecut": 150, "kpts": (1, 1, 1), "warm_start": False}
    assert 0.7 < peak_over_estimate(atoms, keywords) < 1.15


def test_the_default_grid_is_finer_and_one_that_aliases_is_refused():
    plain, fine = (np.array(calculator(xc=xc).describe(bulk("Si") * 2)["gpts"]) for xc in ("PBE", "r2SCAN"))
    assert (fine >= 1.4 * plain).all()
    with pytest.raises(InputError, match="too coarse for a meta-GGA"):
        calculator(xc="r2SCAN", gpts=(10, 10, 10)).describe(bulk("Si"))


@pytest.mark.parametrize(("kind", "reason"), [("ultrasoft", "is ultrasoft"), ("upf", "is a PAW file for pw.x")])
def test_files_of_pw_x_are_refused(kind, reason, augmented_source):
    with pytest.raises(InputError, match=rf"{reason}.*Use pseudopotentials='gpaw'"):
        calculator(xc="r2SCAN", pseudopotentials=augmented_source(f"Al {kind}")).describe(bulk("Al"))


@pytest.mark.parametrize("damage", ["absent", "zero"])
def test_paw_without_a_sound_tau_of_the_core_serves_only_ggas(damage, tmp_path):
    text = gzip.decompress((gpaw_data.datapath() / "Al.PBE.gz").read_bytes()).decode()
    tag = r"(?s)(<ae_core_kinetic_energy_density[^>]*>)(.*?)(</ae_core_kinetic_energy_density>)"
    zeros = re.sub(tag, lambda found: found[1] + " 0" * len(found[2].split()) + found[3], text)
    (tmp_path / "Al.xml").write_text(zeros if damage == "zero" else re.sub(tag, "", text))
    assert calculator(xc="PBE", pseudopotentials=tmp_path).describe(bulk("Al"))
    with pytest.raises(InputError, match="has none for its core"):
        calculator(xc="r2SCAN", pseudopotentials=tmp_path).describe(bulk("Al"))
