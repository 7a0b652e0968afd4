"""What a batch writes, skips and refuses."""

import os
import shutil
import tracemalloc
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import InputError
from ase.constraints import FixAtoms
from ase.db import connect
from ase.io import read, write

from ase_adaptive import AdaptiveDFT, export_batch, run_batch
from ase_adaptive.batch import references
from ase_adaptive.batch.inputs import Inputs
from ase_adaptive.batch.recipe import make_recipe
from ase_adaptive.batch.records import Outcome
from ase_adaptive.jobs.formats.lines import lines_of
from ase_adaptive.jobs.status import Status
from ase_adaptive.jobs.structure import Changes
from ase_adaptive.warnings import MixedCutoffsWarning
from tests.batches import CHEAP, alone, molecule, molecules, rows
from tests.calculations import WHOLE_CALCULATIONS
from tests.pseudo_files import write_upf

pytestmark = WHOLE_CALCULATIONS


def entries(structures, **changes):
    return list(Inputs(structures, None, Changes(**changes)).entries({}, Path.cwd()))


def test_a_row_has_the_results_of_a_single_run_and_repeats_them(batch):
    info = {"label": "a", "code": "007", "status": "mine", "energy": 1.0, "H": 2, "list": [1, 2], "object": object()}
    atoms = molecule(1.5, magmoms=[1, 1], constraint=FixAtoms([0]), info=info)
    batch([atoms], fixmagmom=2)
    (row,), single = rows(), alone(atoms, fixmagmom=2)
    assert row.stress == pytest.approx(single.get_stress(), abs=1e-9)
    assert row.energy == pytest.approx(single.get_potential_energy(), abs=1e-9)
    assert row.forces == pytest.approx(single.get_forces(apply_constraint=False), abs=1e-9)
    assert (row.magmom, *row.magmoms) == pytest.approx([2, *single.get_magnetic_moments()])
    assert (row.status, row.source, row.task, row.ecut, row.label) == ("ok", "structures[0]", "run", 100, "a")
    assert "far below" in row.warnings and row.time > 0
    assert row.data.info == {key: value for key, value in info.items() if key != "object"}
    again = row.toatoms()
    again.calc = AdaptiveDFT.repeating(row, txt=None)
    assert again.get_potential_energy() == pytest.approx(row.energy, abs=1e-5)
    assert atoms.calc is None and os.listdir("results.db.work") == ["claims"]


def test_each_structure_has_one_row_whatever_its_order_and_file(batch):
    structures = [*molecules(2), molecule(0.8)]
    assert batch(structures).orders == 3
    write("frames.xyz", structures[::-1])
    summary = batch(["./frames.xyz", molecule(1.0)])
    assert (summary.orders, summary.calculated, summary.counts, len(rows())) == (1, 1, {"ok": 4}, 4)


def test_a_failure_has_its_reason_and_is_retried_on_request(batch):
    structures = [molecule(), molecule(0.01), molecule(np.nan), Atoms(numbers=[200], cell=[3] * 3), 5]
    summary = batch(structures, maxiter=1)
    assert [row.status for row in rows()] == ["scf_not_converged", *["bad_input"] * 4]
    for row, reason in zip(rows(), ["maxiter=1", "overlap", "NaN", "", "not Atoms"], strict=True):
        assert reason in row.message and "energy" not in row
    assert "maxiter=1" in Path(rows()[0].log).read_text() and "structures[1]: bad_input" in str(summary)
    assert batch(structures).orders == 0
    numbers = [row.id for row in rows()]
    assert batch(structures, retry=True).counts == {"ok": 1, "bad_input": 4}
    assert [row.id for row in rows()] == numbers


def test_a_mended_file_takes_over_its_row(batch):
    Path("a.xyz").write_text("2\n\nH 0 0 0\n")
    assert "lists 1 below" in batch("a.xyz").failures[0]["message"]
    molecule().write("a.xyz")
    batch(Path("a.xyz").absolute())
    assert [row.status for row in rows()] == ["ok"]


@pytest.mark.parametrize("task", ["relax", "relax-cell"])
def test_a_relaxation_goes_on_as_if_it_had_not_stopped(batch, task):
    atoms = bulk("Si", a=5.6) if task == "relax-cell" else molecule(1.1)
    keywords = {"fmax": 1e-3, "ecut": 60} if task == "relax-cell" else {"fmax": 0.01}
    assert batch([atoms], task, steps=3, keep_files=True, **keywords).total == 1
    (whole,) = rows()
    os.remove("results.db")
    shutil.rmtree("results.db.work")
    assert batch([atoms], task, steps=2, **keywords).counts == {"goal_not_reached": 1}
    batch([atoms], task, steps=1, retry=True, **keywords)
    (row,) = rows()
    assert row.steps == whole.steps == 3
    assert np.vstack([row.positions, row.cell]) == pytest.approx(np.vstack([whole.positions, whole.cell]), abs=1e-3)
    assert abs(row.positions - atoms.positions).max() > 0.01
    assert row.data.initial["positions"] == pytest.approx(atoms.positions)


def test_other_settings_are_refused_once_there_is_a_result(batch):
    batch([molecule()], nbands=1, charge=-2)  # too few bands for any
    assert batch([molecule()]).counts == {"ok": 1} and len(rows()) == 1
    for change in {"ecut": 120}, {"task": "relax"}, {"convergence": {"energy": 1e-3}}, {"smearing": None}:
        with pytest.raises(InputError, match=f"other settings: {next(iter(change))} is"):
            batch([molecule(1.0)], **change)
    assert batch([molecule()], xc="lda", kpts=[1, 1, 1], charge=0, maxiter=50, damping=0.5).orders == 0


def test_pseudopotentials_may_move_but_not_change(batch):
    os.mkdir("here")
    path = write_upf(Path("here/H.upf"), ("H", "GTH-PADE-q1"))
    batch([molecule()], pseudopotentials="here")
    shutil.copytree("here", "there")
    assert batch([molecule(1.0)], pseudopotentials="there").counts == {"ok": 1}
    Path("here/H.upf").write_text(Path(path).read_text() + "\n")
    with pytest.raises(InputError, match="pseudopotential of H has another checksum"):
        batch([molecule(1.1)], pseudopotentials="here")
    assert len(rows()) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"structures": "missing.cif"}, "does not exist"),
        ({"structures": "in.db@1"}, "names no frame"),
        ({"database": "in.db"}, "rows that no batch wrote"),
        ({"database": "text.db"}, "not a database"),
        ({"database": "results.json"}, "must end in .db"),
        ({"task": "md"}, "is one of"),
        ({"fmax": 0.1}, "makes no use of fmax"),
        ({"task": "relax", "steps": 0}, "needs a positive"),
        ({"ecutt": 300}, "ecut"),
        ({"checkpoint": "a.npz"}, "cannot share"),
        ({"pseudopotentials": "dojo"}, "is no table"),
        ({"workers": 0}, "whole number"),
        ({"structures": "in.xyz", "export": "in.xyz"}, "would replace"),
    ],
)
def test_bad_input_is_refused_before_any_file_changes(change, message):
    write("in.db", molecule())
    write("in.xyz", molecule())
    Path("text.db").write_text("notes\n" * 100)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=message):
        run_batch(**{"structures": [molecule()], "database": "results.db"} | change)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("name", ["a.xyz", "a.xyz.gz", "a.traj", "a.db", "a.json", "a.cif", "XDATCAR"])
def test_every_frame_of_a_file_is_read(name, monkeypatch):
    monkeypatch.setattr("ase_adaptive.jobs.formats.frames.PAGE", 2)
    write(name, molecules(5))
    assert [entry.atoms.get_distance(0, 1) for entry in entries(name)] == pytest.approx(0.8 + 0.02 * np.arange(5))
    assert [entry.source for entry in entries([f"{name}@1::2", f"{name}@-1"])] == [f"{name}@{n}" for n in (1, 3, 4)]


def test_a_bad_frame_costs_only_itself_and_a_broken_file_only_its_rest():
    Path("a.xyz").write_text("1\n\nH 0 0 0\n1\n\nH 0 x 0\n1\ncharge=1\nHe 0 0 0\nend\n1\n\nH 0 0 0\n")
    found = entries("a.xyz", vacuum=2)
    assert [bool(entry.refusal) for entry in found] == [False, True, False, True]
    assert found[2].keywords == {"charge": 1} and "line 10" in found[3].refusal


@pytest.mark.parametrize(("end", "encoding"), [("\r\n", "utf-8-sig"), ("\r\r\n", "utf-16"), ("\r", "utf-8")])
def test_a_line_end_or_a_letter_may_straddle_two_blocks(end, encoding, monkeypatch):
    lines = ["1", "", "H 0 0 −1", "", "1", "Å", "He 0 0 0"]
    Path("a.xyz").write_bytes((end.join(lines) + end).encode(encoding))
    for size in range(2, 8):
        monkeypatch.setattr("ase_adaptive.jobs.formats.lines.BLOCK", size)
        assert list(lines_of("a.xyz")) == [line.replace("−", "-") for line in lines]


def test_options_pass_over_the_structures_that_they_cannot_suit():
    write("a.xyz", [bulk("Ni", cubic=True), Atoms("O")])
    nickel, oxygen = (entry.atoms for entry in entries("a.xyz", vacuum=4, primitive=True, magmoms={"Ni": 1, "O": 2}))
    assert (*nickel.get_initial_magnetic_moments(), *oxygen.get_initial_magnetic_moments()) == (1, 2)
    assert oxygen.cell.lengths() == pytest.approx([8] * 3)


def test_rows_bring_their_charge_and_keys_but_not_their_settings():
    atoms = alone(molecule(), charge=1)
    atoms.get_potential_energy()
    connect("in.db").write(atoms, name="cation")
    for source in "in.db", connect("in.db").select():
        (entry,) = entries(source)
        assert (entry.keywords, entry.atoms.info) == ({"charge": 1}, {"name": "cation"})


def test_the_training_set_has_free_energies_all_forces_and_isolated_atoms(batch, monkeypatch):
    monkeypatch.setattr(references, "BOX", (4, 4.2, 4.4))
    held = molecule(1.4, constraint=FixAtoms([0]), info={"config_type": "long bond", "REF_energy": 3.0})
    batch([held, molecule(0.01), molecule()], smearing=("gaussian", 3), references=True, export="set.xyz")
    atom, first, second = read("set.xyz", ":")
    single = alone(held, smearing=("gaussian", 3))
    free_energy = single.get_potential_energy(force_consistent=True)
    assert first.get_potential_energy() == pytest.approx(free_energy, abs=1e-5)
    assert abs(free_energy - single.get_potential_energy()) > 0.01
    assert first.get_forces() == pytest.approx(single.get_forces(apply_constraint=False), abs=1e-3)
    assert first.get_stress() == pytest.approx(single.get_stress(), abs=1e-4)
    assert (first.info, second.info["source"]) == (
        {"source": "structures[0]", "config_type": "long bond"},
        "structures[2]",
    )
    polarised = alone(Atoms("H", [(2, 2.1, 2.2)], cell=references.BOX, pbc=True, magmoms=[1]), smearing=None)
    assert atom.info["config_type"] == "IsolatedAtom"
    assert atom.get_potential_energy() == pytest.approx(polarised.get_potential_energy(), abs=1e-4)
    Path("set.xyz").write_text("earlier work")
    assert export_batch("results.db", "set.xyz") == 3 and Path("set.1.xyz").read_text() == "earlier work"


def test_isolated_atoms_have_the_spins_of_their_ground_states():
    valences = {"O": 6, "Mg": 2, "Cr": 14, "Fe": 8, "Cu": 11, "Gd": 18}
    data_sets = {s: {"valence": v} for s, v in valences.items()}
    atoms = references.reference_entries({s: [500] for s in valences}, data_sets, make_recipe("run", {}, {}))
    assert [entry.keywords.get("fixmagmom") for entry in atoms] == [2, None, 6, 4, 1, 8]


def test_automatic_cutoffs_do_not_mix_unnoticed(batch):
    crystals = [Atoms(symbol, cell=[2.5] * 3, pbc=True) for symbol in ("Al", "Si")]
    with pytest.warns(MixedCutoffsWarning, match="2 cutoffs"):
        assert len(batch(crystals, ecut=None).cutoffs) == 2


def test_the_driver_keeps_no_structure_that_is_done():
    class Refusing(Executor):
        def submit(self, *arguments):
            future = Future()
            future.set_result(Outcome(Status.FAILED, "A stand-in."))
            return future

    def structures():
        for number in range(30):
            sizes.append(tracemalloc.get_traced_memory()[0])
            yield molecule(1 + number / 100, info={"ballast": "x" * 100_000 + str(number)})

    sizes = []
    tracemalloc.start()
    try:
        assert run_batch(structures(), "results.db", executor=Refusing(), quiet=True).total == 30
    finally:
        tracemalloc.stop()
    assert sizes[-1] - sizes[9] < 20 * 20_000


def test_a_database_of_layout_1_is_still_resumed(batch):
    """The file stands for those that users have, and is never written again."""
    shutil.copy(Path(__file__).parents[1] / "data" / "batch-layout-1.db", "results.db")
    structures = [molecule(), molecule(), molecule(1.0, constraint=FixAtoms([0]), info={"charge": 1}), molecule(0.01)]
    summary = batch(structures, references=True, export="set.xyz")
    assert (summary.orders, summary.counts, summary.exported) == (0, {"ok": 4, "bad_input": 1}, 4)
    with pytest.raises(InputError, match="other settings"):
        batch(structures, **CHEAP | {"xc": "PBE"})


def test_a_molecule_among_crystals_keeps_its_box(batch):
    atoms = molecule(1.1)
    atoms.center(vacuum=3.1)
    atoms.pbc = False
    assert batch([atoms], "relax-cell", ecut=60, fmax=0.5).counts == {"ok": 1}
    (row,) = rows()
    assert np.array_equal(row.cell, atoms.cell) and row.steps > 0
