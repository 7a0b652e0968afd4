"""Whole calculations with HSE06 and PBE0. Their cutoffs and meshes are far too low for real use."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError, InputError, SCFError
from ase.units import Hartree

from ase_adaptive import AdaptiveDFT
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.terms.exact_exchange import ExactExchange
from ase_adaptive.terms.one_centre_exchange import OneCentreExchange
from tests.calculations import WHOLE_CALCULATIONS, aluminium, calculator, silicon
from tests.runtime.test_mpi import mpiexec  # noqa: F401
from tests.runtime.test_shared_blocks import on_ranks
from tests.test_accuracy import read_case

pytestmark = WHOLE_CALCULATIONS
SHARP = {"energy": 1e-8, "forces": 1e-4, "stress": 1e-5}
CENTRED = {"size": (2, 2, 2), "gamma": True}


@pytest.mark.parametrize("name", ["sic_pbe0", "sih3_pbe0"])
def test_pbe0_matches_pw_x(name):
    case = read_case(name)
    atoms, expected = Atoms(**case["atoms"]), case["expected"]
    atoms.calc = calculator(**case["parameters"])
    assert atoms.get_potential_energy(True) == pytest.approx(expected["free_energy"], abs=5e-5 * len(atoms))
    assert atoms.get_forces() == pytest.approx(np.array(expected["forces"]), abs=1e-3)


def lithium_hydride(**keywords):
    atoms = bulk("LiH", "rocksalt", a=4.0)
    atoms.positions[0] += 0.1, 0.05, -0.07
    atoms.calc = calculator(pseudopotentials="gpaw", ecut=200, **keywords)
    return atoms


@pytest.mark.parametrize("build, xc", [(partial(aluminium, 0.3), "HSE06"), (lithium_hydride, "PBE0")])
def test_forces_and_stress_are_the_slope_of_the_free_energy(build, xc):
    atoms = build(xc=xc, convergence=SHARP, ecut_smoothing=20, kpts=(2, 1, 1))
    forces, stress, start = atoms.get_forces(), atoms.get_stress(voigt=False), atoms.copy()
    move, strain = np.outer([1, -1], [0.5, -0.3, 0.4]), np.array([[0.4, 0.1, 0], [0.1, 0.2, -0.2], [0, -0.2, 0.3]])

    def energy(step):
        atoms.set_cell(start.cell @ (np.eye(3) + step * strain))
        atoms.positions = (start.positions + step * move) @ (np.eye(3) + step * strain)
        return atoms.get_potential_energy(True)

    by_forces, by_stress = -np.vdot(forces, move), np.vdot(stress, strain) * start.get_volume()
    assert by_forces + by_stress == pytest.approx((energy(1e-3) - energy(-1e-3)) / 2e-3, abs=5e-4)
    assert min(abs(by_forces), abs(by_stress)) > 0.05


@pytest.fixture(scope="module")
def perfect():
    atoms = silicon(0, xc="HSE06", ecut=80, kpts=CENTRED)
    atoms.get_stress()
    return atoms


def test_symmetry_changes_nothing(perfect):
    plain = silicon(0, xc="HSE06", ecut=80, kpts=CENTRED, symmetry=False)
    assert plain.get_potential_energy() == pytest.approx(perfect.get_potential_energy(), abs=4e-6)
    assert plain.get_stress() == pytest.approx(perfect.get_stress(), abs=1e-4)


def test_bands_elsewhere_are_those_of_the_mesh_and_smooth_beside_it(perfect):
    calc, k = perfect.calc, np.array([0.5, 0.5, 0.0])
    index = calc.get_bz_to_ibz_map()[abs(calc.get_bz_k_points() - k).sum(axis=1).argmin()]
    of_scf = calc._solved.state.bands.eigenvalues[0, index, :4] * Hartree
    elsewhere = calc.fixed_density(kpts=[k, k + np.array([1e-4, 0, 0])], nbands=6)
    assert elsewhere.get_eigenvalues(0)[:4] == pytest.approx(of_scf, abs=2e-3)
    assert elsewhere.get_eigenvalues(0) == pytest.approx(calc.get_eigenvalues(index)[:6], abs=1e-4)
    assert elsewhere.get_eigenvalues(1) == pytest.approx(elsewhere.get_eigenvalues(0), abs=3e-3)


def test_files_and_pickles_keep_the_bands_and_start_the_next_geometry(perfect, tmp_path):
    perfect.calc.write(tmp_path / "si.npz")
    for calc in AdaptiveDFT(restart=tmp_path / "si.npz", txt=None), pickle.loads(pickle.dumps(perfect.calc)):
        bands = calc.fixed_density(kpts=[(0, 0, 0)], nbands=5).get_eigenvalues()
        assert bands == pytest.approx(perfect.calc.get_eigenvalues(perfect.calc.get_bz_to_ibz_map()[0])[:5], abs=1e-4)
    moved = calc.get_atoms()
    moved.set_cell(moved.cell * 1.001, scale_atoms=True)
    moved.get_potential_energy()
    assert len(moved.calc.scf_history) < len(perfect.calc.scf_history)


def test_a_checkpoint_resumes_from_its_orbitals(tmp_path):
    def atom(**keywords):
        """One spin has no electrons."""
        calc = calculator(xc="PBE0", exchange={"fraction": 0.4}, kpts=(1, 1, 1), **keywords)
        return Atoms("H", cell=(4, 4, 4), pbc=True, magmoms=[1], calculator=calc)

    whole = atom()
    energy, steps = whole.get_potential_energy(), len(whole.calc.scf_history)
    with pytest.raises(SCFError):
        atom(checkpoint=tmp_path / "h.npz", maxiter=steps - 1).get_potential_energy()
    resumed = atom(checkpoint=tmp_path / "h.npz")
    assert resumed.get_potential_energy() == pytest.approx(energy, abs=4e-6)
    assert len(resumed.calc.scf_history) < steps - 2


def test_what_is_not_built_is_refused_before_any_work(augmented_source):
    for keywords, message in [
        ({"kpts": [(0, 0, 0), (0.5, 0, 0)]}, "needs a mesh and not a list"),
        ({"exchange": {"qpts": (1, 2, 1)}}, "is no sub-mesh"),
        ({"exchange": {"ecut": 100}}, "below the orbitals'"),
        ({"xc": "PBE", "exchange": {"fraction": 0.3}}, "exchange is for a hybrid"),
        ({"pseudopotentials": augmented_source("Al ultrasoft")}, "is ultrasoft.*Use pseudopotentials='gpaw'"),
        ({"pseudopotentials": augmented_source("Al upf")}, "lacks the exchange with its core"),
    ]:
        with pytest.raises((InputError, CalculatorSetupError), match=message):
            calculator(**{"xc": "HSE06"} | keywords).describe(bulk("Al"))


def test_the_plan_has_the_exchange_and_its_memory():
    atoms, keywords = bulk("Si", cubic=True), {"ecut": 300, "kpts": (4, 4, 4)}
    plain, hybrid = (calculator(**keywords, xc=xc).describe(atoms) for xc in ("PBE", "HSE06"))
    assert hybrid["memory"] > plain["memory"] + 0.15 and not hybrid["warnings"] and "exchange" not in plain
    assert hybrid["exchange"] == {
        "fraction": 0.25,
        "omega": pytest.approx(0.20787, abs=1e-5),
        "qpts": [4, 4, 4],
        "ecut": pytest.approx(1200),
        "singularity": "extrapolated",
    }
    atoms.calc = calculator(**keywords, xc="HSE06", max_memory=plain["memory"] + 0.1)
    with pytest.raises(CalculatorSetupError, match="max_memory"):
        atoms.get_potential_energy()
    atoms.center(vacuum=5, axis=2)
    assert calculator(xc="PBE0").describe(atoms)["exchange"]["singularity"] == "wigner-seitz"


def radical():
    """Two blocks, so that two of three ranks divide one of them."""
    atoms = Atoms("H3", [(0, 0, 0), (0.2, 0.1, 0.8), (0.9, 0.3, 1.5)], cell=(3, 3, 3.5), pbc=True, magmoms=(0, 0, 1))
    atoms.calc = calculator(xc="HSE06", pseudopotentials="gpaw", kpts=(1, 1, 1))
    others = atoms.get_stress(), atoms.calc.fixed_density(kpts=[(0.2, 0, 0)], nbands=3).get_eigenvalues()
    return np.concatenate([[atoms.get_potential_energy()], atoms.get_forces().ravel(), *others])


def test_ranks_give_the_serial_result(mpiexec, tmp_path):  # noqa: F811
    script = "from tests.test_hybrid_calculations import radical\nreport(results=radical())"
    first, *others = (found["results"] for found in on_ranks(script, tmp_path, mpiexec, 3))
    expected = radical()
    assert others == [first, first] and first == pytest.approx(expected, abs=5e-4)
    assert first[0] == pytest.approx(expected[0], abs=3e-6)


def test_the_exchange_of_all_electrons_is_that_of_gpaw():
    """GPAW's non_self_consistent_energy gives these three parts, for pair densities that end at ecut with no tails."""
    atoms = Atoms("FH", [(0, 0, 0), (0.2, 0.1, 0.9)], cell=[4.5] * 3, pbc=True)
    atoms.calc = calculator(xc="PBE", ecut=500, pseudopotentials="gpaw", smearing=None, kpts=(1, 1, 1))
    atoms.get_potential_energy()
    model, electrons = atoms.calc._solved.model, atoms.calc._solved.state.electrons
    exchange = Exchange(1.0, 0.0, (1, 1, 1), model.basis.ecut, "wigner-seitz")
    smooth = ExactExchange(model.structure, model.symmetry, model.basis, exchange).orbital_energy(electrons.bands)
    in_spheres = OneCentreExchange(model.matrices, replace(exchange, ecut=1e3)).evaluate(electrons.density).energy
    assert (smooth + in_spheres) * Hartree == pytest.approx(-145.4473 - 10.9948 - 125.6677, abs=3e-3)
