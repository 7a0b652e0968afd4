"""What users stored with each release opens whole. scripts/make_stored_files.py wrote the files with that release."""

import json
import pickle
import pickletools
import shutil
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase.calculators.calculator import ReadError

from ase_adaptive import AdaptiveDFT, SCFRecord
from ase_adaptive.restart.archive import read_archive, write_archive
from scripts.make_stored_files import dimer
from tests.calculations import WHOLE_CALCULATIONS, assert_as_fresh, hydrogen, run_script
from tests.pseudo_files import write_upf

pytestmark = WHOLE_CALCULATIONS
RELEASES = sorted((Path(__file__).parents[1] / "data").glob("release-*"))
QUIET = {"txt": None, "threads": 1}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def expected(request, tmp_path, monkeypatch):
    """The release's results, with its files in the current folder."""
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("expected.json").read_text())


def opened(name):
    return pickle.loads(Path(name).read_bytes()) if name.endswith("pickle") else AdaptiveDFT(name, **QUIET).get_atoms()


def write_its_pseudopotential():
    write_upf(Path("Si.upf"), ("Si", "GTH-PADE-q4"), mesh="log")


@pytest.mark.parametrize(
    ("name", "which"), [("restart.npz", "first"), ("checkpoint.npz", "first"), ("atoms.pickle", "last")]
)
def test_it_opens_with_no_scf_takes_set_and_goes_on_warm(expected, name, which):
    atoms, known, steps = opened(name), expected[which], []
    calc = atoms.calc
    calc.attach(steps.append)
    assert atoms.get_potential_energy(force_consistent=True) == known["free_energy"]
    assert atoms.get_forces().tolist() == known["forces"]
    assert atoms.get_magnetic_moments().tolist() == known["magmoms"]
    assert calc.get_pseudo_density()[0, 0, 0] == pytest.approx(known["density_at_origin"], abs=1e-12)
    assert calc.get_hubbard_occupations()[0, "3p"] == pytest.approx(np.array(known["hubbard"]), abs=1e-12)
    assert not steps

    assert calc.set(maxiter=50, fixmagmom=1) == {"maxiter": 50} and calc.results
    calc.set(convergence={"forces": 5e-4})
    atoms.positions[1, 0] += 0.002
    atoms.get_forces()
    assert steps[0].residual < known["cold_residual"] / 10
    write_its_pseudopotential()
    assert_as_fresh(atoms)


@pytest.mark.parametrize("folder", RELEASES[1:], ids=lambda folder: folder.name)  # the first release had no PAW
def test_its_paw_restart_file_goes_on_warm(folder):
    atoms, known = opened(str(folder / "paw.npz")), json.loads((folder / "expected.json").read_text())["paw"]
    assert atoms.get_forces().tolist() == known["forces"]
    atoms.positions[1, 0] += 0.002
    atoms.get_forces()
    assert atoms.calc.scf_history[0].residual < known["cold_residual"] / 10
    assert_as_fresh(atoms)


def test_its_checkpoint_is_resumed(expected):
    write_its_pseudopotential()
    atoms = dimer(checkpoint="checkpoint.npz")
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(
        expected["first"]["free_energy"], abs=4e-6
    )


def test_the_keywords_of_its_trajectory_and_database_repeat_its_results(expected):
    write_its_pseudopotential()
    row, last = ase.db.connect("results.db").get(1), ase.io.read("geometries.traj")
    for atoms, keywords, which in (
        (row.toatoms(), row.calculator_parameters, "first"),
        (last, last.calc.parameters, "last"),
    ):
        atoms.calc = AdaptiveDFT(**keywords, **QUIET)
        energy = atoms.get_potential_energy(force_consistent=True)
        assert energy == pytest.approx(expected[which]["free_energy"], abs=4e-6)


def test_its_pickled_outputs_open(expected):
    history, populations, dos = opened("outputs.pickle")
    assert type(history[-1]) is SCFRecord and history[-1].free_energy == expected["last"]["free_energy"]
    assert repr(history[-1]).startswith("SCFRecord(free_energy=")
    assert populations.moments.sum() == pytest.approx(1, abs=0.1) and dos.get_dos("Si").shape == (5,)


def test_its_pickles_open_before_the_package_is_imported(expected, tmp_path):
    script = "import pickle\nprint(len(pickle.load(open('outputs.pickle', 'rb'))))"
    assert run_script(script, tmp_path).stdout == "3\n"


def test_a_new_pickle_names_only_the_calculator_and_keeps_its_earlier_geometries():
    atoms = hydrogen(2.8, (1, -1), fixmagmom=0, hubbard={"H": {"1s": 1}})
    for _ in range(3):
        atoms.positions[1, 2] += 0.01
        atoms.get_forces()
    stored = pickle.dumps(atoms, protocol=2)
    names = {name for code, name, _ in pickletools.genops(stored) if code.name == "GLOBAL" and "ase_adaptive" in name}
    assert names == {"ase_adaptive.calculator.adaptive_dft AdaptiveDFT"}
    copy = pickle.loads(stored)
    assert copy.calc.set(fixmagmom=0) == {} and copy.calc.scf_history == atoms.calc.scf_history
    for each in atoms, copy:
        each.positions[1, 2] += 0.01
        each.get_forces()
    assert copy.calc.scf_history[0].residual == pytest.approx(atoms.calc.scf_history[0].residual, rel=0.1)


@pytest.mark.parametrize(("keywords", "release"), [({"novelty": 1}, "0.2.0"), ({"dispersion": "d5"}, "99.0")])
def test_keywords_of_a_newer_release_are_not_called_damage(keywords, release, tmp_path):
    header, arrays = read_archive(RELEASES[0] / "restart.npz")
    header["parameters"] |= keywords
    write_archive(tmp_path / "newer", header | {"written_by": release}, arrays.items())
    with pytest.raises(ReadError, match=rf"newer release.*{next(iter(keywords))}"):
        AdaptiveDFT(tmp_path / "newer")
    state = AdaptiveDFT().__getstate__()
    state["parameters"] |= keywords
    state["_state"]["written_by"] = release
    with pytest.raises(ReadError, match="newer release"):
        object.__new__(AdaptiveDFT).__setstate__(state)
