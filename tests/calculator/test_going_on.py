"""Going on from what was stored or set earlier."""

import shutil
from pathlib import Path

import ase.db
import ase.io
import pytest
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError, InputError

from ase_adaptive import AdaptiveDFT
from ase_adaptive.restart.file import read_restart
from tests.calculations import WHOLE_CALCULATIONS, silicon
from tests.pseudo_files import write_upf

pytestmark = WHOLE_CALCULATIONS
QUIET = {"txt": None, "threads": 1}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored_calculations(database, trajectory):
    row, frame = ase.db.connect(database).get(1), ase.io.read(trajectory)
    return [(row, row.toatoms(), row.free_energy), (frame, frame.copy(), frame.calc.results["free_energy"])]


def test_repeating_has_the_mesh_that_was_held():
    atoms = silicon(0, kpts={"spacing": 0.65})
    atoms.get_forces()
    atoms.set_cell(atoms.cell * 1.05, scale_atoms=True)
    atoms.get_forces()
    ase.db.connect("a.db").write(atoms)
    atoms.write("a.traj")
    for stored, copy, energy in stored_calculations("a.db", "a.traj"):
        copy.calc = AdaptiveDFT.repeating(stored, **QUIET)
        assert copy.get_potential_energy(force_consistent=True) == pytest.approx(energy, abs=4e-6)
    assert abs(AdaptiveDFT(**stored.calc.parameters, **QUIET).get_potential_energy(copy) - energy) > 0.01


def test_repeating_takes_the_files_of_a_release_and_only_its_pseudopotentials():
    shutil.copytree(Path(__file__).parents[1] / "data" / "release-0.2.0", ".", dirs_exist_ok=True)
    Path("moved.upf").write_bytes(read_restart(Path("restart.npz")).snapshot.pseudos[0].text.encode())
    write_upf(Path("Si.upf"), ("Si", "GTH-PBE-q4"), mesh="log")
    for stored, atoms, energy in stored_calculations("results.db", "geometries.traj"):
        with pytest.raises(InputError, match="another pseudopotential for Si"):
            AdaptiveDFT.repeating(stored)
        atoms.calc = AdaptiveDFT.repeating(stored, pseudopotentials={"Si": "moved.upf", "H": "gth"}, **QUIET)
        assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(energy, abs=4e-6)


@pytest.mark.parametrize("stored", [bulk("Si"), silicon(), "a.traj", None])
def test_repeating_needs_a_stored_calculation(stored):
    with pytest.raises(InputError, match="no stored calculation"):
        AdaptiveDFT.repeating(stored)


def test_a_fixed_density_from_a_checkpoint_has_the_stress():
    atoms = silicon(checkpoint="state.npz")
    atoms.get_forces()
    fixed = AdaptiveDFT("state.npz", **QUIET).fixed_density()
    assert fixed.get_stress() == pytest.approx(atoms.get_stress(), abs=1e-4)


def test_max_memory_applies_to_the_grid_of_a_checkpoint(monkeypatch):
    silicon(checkpoint="state.npz", gpts=(40, 40, 40)).get_forces()
    saved = Path("state.npz").read_bytes()
    monkeypatch.setattr(
        "ase_adaptive.planning.plan.LEAST_BYTES_PER_POINT", 1e9 / 30**3
    )  # so that a small grid shows it
    with pytest.raises(CalculatorSetupError, match="checkpoint has too large a grid"):
        silicon(checkpoint="state.npz", max_memory=1).get_forces()
    assert Path("state.npz").read_bytes() == saved


def test_secants_regain_their_length_when_anderson_is_automatic_again():
    atoms, lengths = silicon(), []
    for anderson in 1, "auto":
        atoms.calc.set(anderson=anderson)
        atoms.positions[0, 0] += 0.1
        atoms.get_forces()
        lengths.append(len(atoms.calc._state._warm.response_history.secants.pairs))
    assert lengths == [1, len(atoms.calc.scf_history)] and lengths[1] > 1
