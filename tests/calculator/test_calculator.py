"""What ASE expects of a calculator, and what a user expects of this one."""

import copy
import io
import json
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import (
    CalculationFailed,
    CalculatorSetupError,
    InputError,
    PropertyNotImplementedError,
    PropertyNotPresent,
    SCFError,
    get_calculator_class,
)
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from ase.io.jsonio import decode, encode

import ase_adaptive
from ase_adaptive import AdaptiveDFT, SCFRecord, recommended_ecut
from ase_adaptive.errors import NumericalFailure
from ase_adaptive.model import Model
from tests.calculations import (
    TIGHT,
    WHOLE_CALCULATIONS,
    aluminium,
    applications,
    assert_as_fresh,
    calculator,
    hydrogen,
    run_script,
    silicon,
)

pytestmark = WHOLE_CALCULATIONS


def watched(atoms: Atoms) -> list[SCFRecord]:
    records: list[SCFRecord] = []
    atoms.calc.attach(records.append)
    return records


def test_one_scf_serves_all_properties_and_results_are_copies() -> None:
    atoms = silicon()
    records = watched(atoms)
    atoms.get_potential_energy()
    assert records == atoms.calc.scf_history and "forces" in atoms.calc.results
    forces, stress = atoms.get_forces(), atoms.get_stress()
    atoms.get_forces()[:] = 7
    atoms.calc.results["forces"][:] = 7
    atoms.calc.scf_history.clear()
    atoms.calc.resolved_parameters["gpts"].clear()
    properties = atoms.get_properties(["energy", "forces", "magmoms", "eigenvalues"])
    assert np.array_equal(properties["forces"], forces) and np.array_equal(atoms.get_stress(), stress)
    assert records == atoms.calc.scf_history and len(atoms.calc.resolved_parameters["gpts"]) == 3
    assert (stress.shape, stress.dtype, forces.dtype) == ((6,), np.float64, np.float64)
    assert atoms.get_magnetic_moment() == 0 and not atoms.get_magnetic_moments().any()
    with pytest.raises(PropertyNotImplementedError):
        atoms.get_dipole_moment()


def test_no_result_survives_a_move() -> None:
    atoms = silicon()
    atoms.get_stress()
    before = atoms.get_forces()
    atoms.positions[0, 0] += 0.05
    properties = atoms.get_properties(["energy"])
    assert "stress" not in properties and abs(properties["forces"] - before).max() > 0.1


def test_a_probe_of_the_cache_costs_no_scf() -> None:
    atoms = silicon()
    energy, records = atoms.get_potential_energy(), watched(atoms)
    moved = atoms.copy()
    moved.positions[0, 0] += 0.1
    assert atoms.calc.get_property("energy", moved, allow_calculation=False) is None
    assert "resolved" not in atoms.calc.todict()
    atoms.set_initial_magnetic_moments([0, 0])
    atoms.set_initial_charges([0.5, -0.5])
    assert atoms.get_potential_energy() == energy and not records


def test_set_returns_changes_and_stores_nothing_after_an_error() -> None:
    calc = calculator()
    assert calc.set(xc="lda", kpts=np.array([2, 1, 1]), convergence={"energy": 1e-6}) == {}
    assert calc.set(convergence={"forces": 1e-4}) == {"convergence": {"energy": 1e-6, "forces": 1e-4, "stress": 1e-4}}
    assert list(calc.set(fixmagmom=0)) == ["fixmagmom"] and "fixmagmom" in calc.todict()
    assert list(calc.set(fixmagmom=False)) == ["fixmagmom"] and "fixmagmom" not in calc.todict()
    before = copy.deepcopy(calc.parameters)
    for wrong in {"ecutt": 300}, {"smearing": "wide"}, {"spinpol": False, "fixmagmom": 2}, {"directory": "x"}:
        with pytest.raises(InputError):
            calc.set(nbands=12, **wrong)
    assert calc.parameters == before
    assert AdaptiveDFT().parameters["convergence"]["forces"] == 1e-3


def test_only_a_change_of_physics_or_tolerance_empties_the_results() -> None:
    atoms = silicon()
    calc, energy = atoms.calc, atoms.get_potential_energy()
    calc.set(txt=io.StringIO(), threads=2, maxiter=50, bandpath=atoms.cell.bandpath(npoints=3))
    assert calc.results["energy"] == energy
    calc.set(convergence=TIGHT)
    assert calc.results == {} and calc.resolved_parameters == {} and calc.atoms == atoms
    with pytest.raises(PropertyNotPresent):
        calc.get_fermi_level()
    records = watched(atoms)
    assert calc.get_potential_energy() == pytest.approx(energy, abs=2e-6) and records


def test_a_band_path_never_feeds_a_density() -> None:
    atoms = silicon()
    path = atoms.cell.bandpath("GX", npoints=3)
    energy, records = atoms.get_potential_energy(), watched(atoms)
    atoms.calc.set(kpts=path)
    assert atoms.get_potential_energy() == energy and not records
    assert atoms.calc.get_ibz_k_points() == pytest.approx(path.kpts)
    assert AdaptiveDFT(**decode(encode(atoms.calc.todict()))).parameters["kpts"] == atoms.calc.parameters["kpts"]
    atoms.calc.set(kpts=(2, 1, 1))
    assert atoms.get_potential_energy() == energy and not records

    unsolved = silicon()
    unsolved.calc.set(kpts=path)
    assert unsolved.get_potential_energy() == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize("through_json", [lambda d: json.loads(json.dumps(d)), lambda d: decode(encode(d))])
def test_todict_survives_json(through_json: Any, tmp_path: Path) -> None:
    calc = calculator(
        kpts=np.array([[0, 0, 0], [0.5, 0, 0]]),
        smearing=("MP", 0.2, 2),
        fixmagmom=0,
        hubbard={0: {"3p": 1.0}},
        pseudopotentials={"Si": tmp_path / "Si.upf", 1: "gth"},
        gpts=(16, 16, 16),
        txt=io.StringIO(),
        checkpoint=tmp_path / "state",
    )
    assert not {"txt", "threads", "checkpoint", "charge"} & calc.todict().keys()
    assert AdaptiveDFT(**through_json(calc.todict())).todict() == calc.todict()
    assert calc.todict(skip_default=False)["charge"] == 0


def test_resolved_parameters_repeat_the_calculation() -> None:
    atoms = bulk("Al")
    atoms.calc = AdaptiveDFT(kpts={"density": 1.0, "gamma": True}, txt=None, threads=1)
    assert atoms.calc.resolved_parameters == {}
    energy, resolved = atoms.get_potential_energy(), atoms.calc.resolved_parameters
    assert resolved["ecut"] == recommended_ecut("Al") and resolved["kpts"] == {"size": [3, 3, 3], "gamma": True}
    assert resolved["pseudopotentials"]["Al"]["name"] == "GTH-PBE-q3"
    assert len(resolved["pseudopotentials"]["Al"]["sha256"]) == 64
    saved = json.loads(json.dumps(atoms.calc.todict()))
    assert saved["resolved"]["ecut"] == resolved["ecut"] and AdaptiveDFT(**saved).parameters["ecut"] is None
    atoms.calc = AdaptiveDFT(**{name: resolved[name] for name in ("ecut", "kpts", "gpts")}, txt=None, threads=1)
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize("kpts", [(2, 3, 1), {"size": (2, 3, 1), "gamma": True}, {"size": (2, 3, 1), "gamma": False}])
def test_a_resolved_mesh_is_the_keyword_that_gives_it(kpts: Any) -> None:
    expected = {"size": [2, 3, 1]} | ({"gamma": kpts["gamma"]} if isinstance(kpts, dict) else {})
    assert calculator(kpts=kpts).describe(bulk("Si"))["kpts"] == expected


def test_recommended_ecut() -> None:
    assert recommended_ecut("SiO2") == recommended_ecut(["O"]) == recommended_ecut(molecule("O2"), "gth")
    assert recommended_ecut("SiO2") > recommended_ecut("Si") > 100
    for wrong in "Xy", [], ["Si", "Qq"], 14:
        with pytest.raises(InputError):
            recommended_ecut(wrong)


def test_describe_is_a_dry_run(tmp_path: Path) -> None:
    calc = calculator(kpts=(1, 1, 1), directory=tmp_path / "new", txt="log", max_memory=0.5)
    description = calc.describe(bulk("Si", cubic=True).repeat(4))
    assert description["electrons"] == 2048 and description["memory"] > description["memory_limit"] == 0.5
    assert "far below" in description["warnings"][0] and "Si512" in description["summary"]
    json.dumps(description)
    assert calc.atoms is None and calc.resolved_parameters == {} and not (tmp_path / "new").exists()


def test_an_automatic_mesh_is_held_until_reset_or_other_atoms() -> None:
    atoms = silicon(0, kpts={"density": 1.0})
    atoms.set_cell(atoms.cell * 1.02, scale_atoms=True)
    atoms.get_potential_energy()
    atoms.set_cell(atoms.cell / 1.04, scale_atoms=True)
    atoms.get_potential_energy()
    assert atoms.calc.resolved_parameters["kpts"]["size"] == [2, 2, 2]
    squeezed, other = atoms.copy(), atoms.copy()
    squeezed.set_cell(atoms.cell * 0.93, scale_atoms=True)
    other.symbols[0] = "Ge"
    assert atoms.calc.describe(squeezed)["kpts"]["size"] == atoms.calc.describe(other)["kpts"]["size"] == [3, 3, 3]
    atoms.calc.reset()
    assert atoms.calc.results == {} and atoms.calc.scf_history == []
    assert atoms.calc.describe(atoms)["kpts"]["size"] == [3, 3, 3]


def test_files_lie_in_the_directory(tmp_path: Path) -> None:
    atoms = bulk("Si")
    calc = calculator(label=tmp_path / "a" / "b" / "si", atoms=atoms, txt="log.txt", checkpoint="state.npz")
    atoms.get_potential_energy()
    assert atoms.calc is calc and calc.prefix == "si"
    assert sorted(path.name for path in (tmp_path / "a" / "b").iterdir()) == ["log.txt", "state.npz"]


@pytest.mark.parametrize(
    "keywords",
    [{"txt": "no/log"}, {"checkpoint": "no/state"}, {"txt": "."}, {"checkpoint": "."}, {"txt": "a", "checkpoint": "a"}],
)
def test_a_path_that_cannot_be_written_is_refused_before_the_scf(keywords: dict[str, str], tmp_path: Path) -> None:
    atoms = silicon(directory=tmp_path, **keywords)
    with pytest.raises(InputError, match=next(iter(keywords))):
        atoms.get_potential_energy()
    assert atoms.calc.scf_history == []


def test_name_and_public_surface() -> None:
    assert get_calculator_class(AdaptiveDFT().name) is AdaptiveDFT and AdaptiveDFT().name == "adaptivedft"
    assert len({AdaptiveDFT(), AdaptiveDFT()}) == 2
    assert all(hasattr(ase_adaptive, name) for name in ase_adaptive.__all__)


def test_a_serial_run_imports_nothing_slow(tmp_path: Path) -> None:
    script = """
import sys
from ase import Atoms
from ase_adaptive import AdaptiveDFT
atoms = Atoms("Al", cell=[(0, 2, 2), (2, 0, 2), (2, 2, 0)], pbc=True)
atoms.calc = AdaptiveDFT(ecut=150, kpts=(2, 2, 2), txt="log", checkpoint="state")
atoms.get_stress()
AdaptiveDFT(restart="state").get_atoms().get_forces()
print([name for name in ("scipy", "pyfftw", "llvmlite", "mpi4py", "ase.io", "ase.dft") if name in sys.modules])
"""
    result = run_script(script, tmp_path)
    assert result.stdout.strip() == "[]", result.stderr


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda atoms: pickle.loads(pickle.dumps(atoms))])
def test_a_copy_keeps_results_and_warm_start_and_appends_to_the_log(duplicate: Any, tmp_path: Path) -> None:
    with (tmp_path / "log").open("a", encoding="utf-8") as log:
        atoms = silicon(txt=log)
        original_records = watched(atoms)
        energy, cold = atoms.get_potential_energy(), applications(atoms)
        twin = duplicate(duplicate(atoms))
        records = watched(twin)
        assert twin.get_potential_energy() == energy and twin.calc.scf_history == atoms.calc.scf_history
        assert twin.get_stress() == pytest.approx(atoms.get_stress(), abs=1e-7) and not records
        assert twin.calc.resolved_parameters == atoms.calc.resolved_parameters
        twin.positions[0, 0] += 0.002
        twin.get_forces()
    assert applications(twin) < 0.8 * cold and original_records == atoms.calc.scf_history
    assert atoms.get_potential_energy() == energy
    assert (tmp_path / "log").read_text(encoding="utf-8").count("Converged") == 2
    assert duplicate(calculator(nbands=7)).parameters["nbands"] == 7


def test_forces_and_stress_differentiate_the_free_energy() -> None:
    atoms = aluminium(convergence=TIGHT, ecut_smoothing=20)
    forces, stress = atoms.get_forces(), atoms.get_stress()
    assert abs(atoms.get_potential_energy() - atoms.get_potential_energy(force_consistent=True)) > 1e-3
    numerical = calculate_numerical_forces(atoms, 2e-3, iatoms=[0], icarts=[0], force_consistent=True)
    assert forces[0, 0] == pytest.approx(numerical.item(), abs=3e-4) and abs(forces[0, 0]) > 0.01
    assert stress == pytest.approx(calculate_numerical_stress(atoms, 5e-4), abs=1e-4)


def test_compression_gives_negative_stress_and_whole_occupations_one_energy() -> None:
    atoms = silicon(0, smearing=None, kpts=(2, 2, 2))
    atoms.set_cell(atoms.cell * 0.9, scale_atoms=True)
    assert (atoms.get_stress()[:3] < -0.05).all()
    assert atoms.get_potential_energy() == atoms.get_potential_energy(force_consistent=True)
    assert "free_energy" in SumCalculator([atoms.calc, calculator()]).implemented_properties


def test_the_atoms_are_left_alone_and_constraints_are_not_read() -> None:
    atoms = silicon()
    atoms.positions[1] -= 2 * atoms.cell[0]
    atoms.set_constraint(FixAtoms([0]))
    before = atoms.copy()
    assert not atoms.get_forces()[0].any() and abs(atoms.calc.results["forces"][0]).max() > 0.1
    assert atoms == before and atoms.calc.atoms is not atoms
    assert atoms.calc.results["forces"].sum(axis=0) == pytest.approx(0, abs=1e-12)


def test_moments_sum_to_the_total() -> None:
    atoms = hydrogen(2.8, (1, 1))
    assert atoms.get_magnetic_moment() == pytest.approx(2, abs=1e-3)
    assert atoms.get_magnetic_moments() == pytest.approx([1, 1], abs=0.01)
    assert atoms.get_magnetic_moments().sum() == pytest.approx(atoms.get_magnetic_moment())
    assert atoms.calc.resolved_parameters["spinpol"] is True


def test_atoms_that_cannot_be_treated() -> None:
    atoms = silicon()
    atoms.get_potential_energy()
    vectors = bulk("Si")
    vectors.set_initial_magnetic_moments(np.eye(2))
    for wrong, remedy in (molecule("H2"), "center"), (vectors, "one vector"), (Atoms(), "no atoms"):
        with pytest.raises(CalculatorSetupError, match=remedy):
            atoms.calc.get_potential_energy(wrong)
        with pytest.raises(PropertyNotPresent):
            atoms.calc.get_fermi_level()
    with pytest.raises(CalculatorSetupError, match="no atoms"):
        calculator().get_potential_energy()
    with pytest.raises(InputError, match="no entry for Si"):
        silicon(pseudopotentials={"C": "gth"}).get_potential_energy()


def test_an_unconverged_result_is_never_served() -> None:
    atoms = silicon(maxiter=2, convergence=TIGHT)
    with pytest.raises(PropertyNotPresent):
        atoms.calc.get_unconverged_iterate()
    residuals = []
    for _ in range(2):
        with pytest.raises(SCFError, match="maxiter=2"):
            atoms.get_forces()
        assert atoms.calc.results == {} and len(atoms.calc.scf_history) == 2
        residuals.append(atoms.calc.scf_history[0].residual)
    assert residuals[1] < residuals[0] / 2, "the second attempt goes on from the first"
    with pytest.raises(PropertyNotPresent):
        atoms.calc.get_eigenvalues()

    iterate = atoms.calc.get_unconverged_iterate()
    assert iterate.density.mean() * atoms.get_volume() == pytest.approx(8, abs=1e-4)
    last = [record for record in atoms.calc.scf_history if record.accepted][-1]
    assert iterate.free_energy == last.free_energy
    assert np.sqrt((iterate.residual**2).mean()) == pytest.approx(last.residual)
    atoms.calc.set(maxiter=100)
    assert atoms.get_forces() == pytest.approx(iterate.forces, abs=0.05)
    with pytest.raises(PropertyNotPresent):
        atoms.calc.get_unconverged_iterate()


def test_after_ctrl_c_the_scf_goes_on() -> None:
    atoms = silicon(convergence=TIGHT)
    records = watched(atoms)

    def interrupt(_: SCFRecord) -> None:
        if len(records) == 3:
            raise KeyboardInterrupt

    atoms.calc.attach(interrupt)
    with pytest.raises(KeyboardInterrupt):
        atoms.get_forces()
    assert atoms.calc.results == {}
    assert_as_fresh(atoms)
    assert records[3].residual < records[0].residual / 3


def test_a_breakdown_is_a_failed_calculation(monkeypatch: pytest.MonkeyPatch) -> None:
    def break_down(*_: object, **__: object) -> None:
        raise NumericalFailure("no eigenvalues")

    atoms = silicon()
    with monkeypatch.context() as patch, pytest.raises(CalculationFailed, match="no eigenvalues"):
        patch.setattr(Model, "_solver", break_down)
        atoms.get_forces()
    assert_as_fresh(atoms)


def test_slips_in_the_arguments_are_named(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    atoms = silicon()
    with pytest.raises(InputError, match="restart is the path"):
        AdaptiveDFT(atoms)
    with pytest.raises(CalculatorSetupError, match="one Atoms object"):
        atoms.calc.describe([atoms])
    with pytest.raises(InputError, match="Expected a formula"):
        recommended_ecut([14])
    with pytest.raises(InputError, match="ecut is in eV"):
        calculator(ecut=1e30).describe(atoms)
    assert "holds Cr" in " ".join(calculator(fixmagmom=True).describe(bulk("Cr"))["warnings"])
    assert "Hubbard U       none" in calculator(hubbard={"Ni": 6}).describe(atoms)["summary"]
    atoms.get_potential_energy()
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"missing/saved'"):
        atoms.calc.write("~/missing/saved")
    atoms.calc.write("~/saved")
    assert (tmp_path / "saved").exists() and AdaptiveDFT("~/saved").results["energy"] == atoms.get_potential_energy()


def test_a_pickle_of_another_release_goes_on_without_its_earlier_geometries(monkeypatch: pytest.MonkeyPatch) -> None:
    atoms = silicon()
    energy, cold = atoms.get_potential_energy(), applications(atoms)
    with monkeypatch.context() as patch:
        patch.setattr("ase_adaptive.restart.pickles.__version__", "0.0")
        patch.setattr(atoms.calc._state, "_warm", ("a class that is gone",))
        stored = pickle.dumps(atoms)
    atoms = pickle.loads(stored)
    assert atoms.get_potential_energy() == energy
    atoms.positions[0, 0] += 0.002
    assert_as_fresh(atoms)
    assert applications(atoms) < cold
