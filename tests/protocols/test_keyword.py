"""What a protocol fixes, and that a keyword which is given wins over it wherever a calculation is kept."""

import copy
import json
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.calculator import InputError
from ase.db import connect
from ase.io import read
from ase.units import GPa

from ase_adaptive import AdaptiveDFT, run_batch
from ase_adaptive.cli.main import main
from ase_adaptive.parameters import DEFAULTS, completed, normalise
from tests.batches import Inline, rows
from tests.calculations import WHOLE_CALCULATIONS

pytestmark = WHOLE_CALCULATIONS
# Each is the default without a protocol, but for the last, which is the protocol's own.
GIVEN = {"ground_state": False, "ecut_taper": 0.0, "spinpol": None, "smearing": ["gaussian", 0.1]}
CHEAP = {"ecut": 150.0, "kpts": [1, 1, 1]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hydrogen(**keywords):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.8)], cell=(3, 3, 3.5), pbc=True)
    atoms.calc = AdaptiveDFT(**{"protocol": "fast", "txt": None, "threads": 1} | keywords)
    return atoms


def plan_of(atoms, **keywords):
    calc = AdaptiveDFT(protocol="fast", **keywords)
    return calc._state.plan(atoms, calc._keywords)


def boxed(atoms):
    atoms.set_initial_magnetic_moments(None)
    atoms.center(vacuum=4)
    return atoms


@pytest.mark.parametrize(
    ("word", "cutoffs", "spacing", "convergence"),
    [
        ("fast", [550, 2200, 2600], 0.25, [1e-5, 5e-3, 5e-4]),
        ("balanced", [700, 3500, 4400], 0.2, [1e-6, 1e-3, 1e-4]),
        ("precise", [1250, 6000, 8000], 0.15, [1e-6, 3e-4, 5e-5]),
    ],
)
def test_a_released_protocol_never_changes(word, cutoffs, spacing, convergence):
    parameters = dict(AdaptiveDFT(protocol=word.upper()).parameters)
    assert parameters == normalise(parameters) == AdaptiveDFT(protocol=f"{word}-1").parameters
    assert parameters == DEFAULTS | dict(zip(("ecut", "ecut_density", "ecut_xc"), cutoffs, strict=True)) | {
        "protocol": f"{word}-1",
        "pseudopotentials": f"protocol:{word}-1",
        "ecut_taper": 40,
        "kpts": {"spacing": spacing},
        "smearing": ["gaussian", 0.1],
        "spinpol": "auto",
        "ground_state": "auto",
        "convergence": dict(zip(("energy", "forces", "stress"), convergence, strict=True)),
    }


@pytest.mark.parametrize("value", ["fats", "fast-2", 1])
def test_an_unknown_protocol_names_the_known_ones(value):
    with pytest.raises(InputError, match="'fast', 'balanced', 'precise'"):
        AdaptiveDFT(protocol=value)


def test_what_is_given_wins_in_any_order_and_the_rest_follows_the_protocol():
    calc = AdaptiveDFT(ground_state=False)
    assert calc.set(protocol="fast")["ecut"] == 550
    assert calc.set(ecut=550) == {}
    calc.parameters["kpts"] = (2, 2, 2)
    calc.set(protocol="precise")
    assert calc.todict() == {"protocol": "precise-1", "ecut": 550, "kpts": [2, 2, 2], "ground_state": False}
    assert (calc.parameters["ecut_density"], calc.parameters["ecut_xc"]) == pytest.approx((2640, 3520))
    calc.set(protocol=None)
    assert calc.parameters == DEFAULTS | {"ecut": 550, "kpts": [2, 2, 2]}
    assert completed({"protocol": "fast-1", "ecut": None})["ecut_density"] is None


def test_a_band_path_leaves_the_mesh_to_the_protocol():
    calc = AdaptiveDFT(protocol="balanced", kpts={"path": "GX", "npoints": 3})
    calc.set(protocol="fast")
    assert calc.describe(bulk("Si"))["kpts"] == {"size": [9, 9, 9], "gamma": True}


def test_what_is_given_wins_wherever_it_is_stored(capsys):
    atoms = hydrogen(**GIVEN, **CHEAP, checkpoint="checkpoint.npz")
    energy = atoms.get_potential_energy()
    atoms.calc.write("state.npz")
    atoms.write("frame.traj")
    row = connect("rows.db").get(connect("rows.db").write(atoms))
    assert row.calculator_parameters["resolved"]["protocol"] == "fast-1"
    stored = [
        AdaptiveDFT(**json.loads(json.dumps(atoms.calc.todict()))),
        AdaptiveDFT(restart="state.npz"),
        AdaptiveDFT(restart="checkpoint.npz"),
        pickle.loads(pickle.dumps(atoms.calc)),
        copy.deepcopy(atoms.calc),
        AdaptiveDFT.repeating(row),
        AdaptiveDFT.repeating(read("frame.traj")),
    ]
    assert stored[1].get_potential_energy() == energy
    for calc in stored:
        calc.set(protocol="precise")
        assert calc.todict().items() >= GIVEN.items()
        assert calc.parameters["pseudopotentials"] == "protocol:precise-1"
    assert main(["run", "frame.traj", "--protocol", "fast", "--json", "--threads", "1"]) == 0
    assert json.loads(capsys.readouterr().out)["energy"] == pytest.approx(energy, abs=1e-4)


def test_the_option_wins_over_the_settings_of_a_file(capsys):
    atoms = hydrogen(protocol=None, pseudopotentials="gpaw", **CHEAP)
    atoms.get_potential_energy()
    atoms.write("frame.traj")
    assert main(["relax", "frame.traj", "--cell", "--protocol", "fast", "--dry-run", "--json"]) == 0
    chosen = json.loads(capsys.readouterr().out)["parameters"]
    assert (chosen["protocol"], chosen["ecut"], chosen["kpts"]["size"]) == ("fast-1", 550, [9, 9, 8])


def test_a_batch_keeps_protocols_and_their_overrides_apart():
    def batch(**keywords):
        structures = [hydrogen().copy(), bulk("Al")]
        return run_batch(structures, "results.db", executor=Inline(), quiet=True, **CHEAP | keywords)

    assert batch(protocol="fast").counts == {"ok": 2}
    assert rows()[0].energy == pytest.approx(hydrogen(**CHEAP).get_potential_energy(), abs=1e-6)
    assert batch(protocol="fast-1", ground_state="auto").calculated == 0
    for other in {"protocol": "fast", "ground_state": False}, {"protocol": "balanced"}, {"pseudopotentials": "gpaw"}:
        with pytest.raises(InputError, match=list(other)[-1]):
            batch(**other)


def test_all_elements_get_one_cutoff_and_no_warning():
    for atoms in bulk("Si"), bulk("NaF", "rocksalt", a=4.6), boxed(molecule("N2")), fcc111("Ni", (1, 1, 2), vacuum=6):
        chosen = AdaptiveDFT(protocol="fast").describe(atoms)
        assert (chosen["ecut"], chosen["ecut_density"], chosen["kpts"]["gamma"]) == (550, 2200, True)
        assert chosen["warnings"] == []


@pytest.mark.parametrize(
    ("atoms", "keywords", "moments", "is_tested"),
    [
        (bulk("NiO", "rocksalt", a=4.2), {}, [2, 0], False),
        (bulk("NiO", "rocksalt", a=4.2), {"hubbard": {"Ni": 6}}, [2, 0], True),
        (bulk("NiO", "rocksalt", a=4.2), {"hubbard": {"Ni": 6}, "ground_state": False}, [2, 0], False),
        (bulk("NiO", "rocksalt", a=4.2), {"spinpol": False, "hubbard": {"Fe": 4}}, [0, 0], False),
        (bulk("CuO", "rocksalt", a=4.2), {}, [1, 0], False),
        (bulk("Cu"), {}, [0], False),
        (bulk("Fe"), {}, [2.3], False),
        (Atoms("Fe", cell=[2.4] * 3, pbc=True), {}, [4], False),
        (Atoms("Fe", cell=[2.4] * 3, pbc=True, magmoms=[0]), {}, [0], False),
        (boxed(Atoms("C")), {}, [2], True),
        (boxed(molecule("O2")), {}, [1, 1], True),
        (boxed(molecule("OH")), {}, [6 / 7, 1 / 7], True),
        (boxed(molecule("OH")), {"charge": -1}, [0, 0], False),
    ],
)
def test_moments_and_the_search_where_they_matter(atoms, keywords, moments, is_tested):
    plan = plan_of(atoms, **keywords)
    assert plan.choices.moments == pytest.approx(moments)
    assert (plan.choices.spin.channels, plan.settings.ground_state) == (1 + any(moments), is_tested)
    assert plan.atoms.has("initial_magmoms") == atoms.has("initial_magmoms")


def test_moments_of_zero_are_not_the_same_as_none():
    atom = Atoms("H", cell=[6.5] * 3, pbc=True)
    atom.calc = AdaptiveDFT(protocol="fast", ecut=100, txt=None, threads=1)
    assert atom.get_magnetic_moment() == pytest.approx(1)
    atom.set_initial_magnetic_moments([0])
    with pytest.warns(UserWarning) as caught:
        assert atom.get_magnetic_moment() == 0
    assert any("odd number" in str(warning.message) for warning in caught)


def test_the_finer_grid_keeps_the_forces_under_a_shift():
    def change(**keywords):
        atoms = bulk("MgO", "rocksalt", a=4.2)
        atoms.positions[0] += (0.1, 0.05, 0)
        atoms.calc = AdaptiveDFT(protocol="fast", kpts=(1, 1, 1), txt=None, threads=1, **keywords)
        before = atoms.get_forces()
        atoms.positions += np.array([0.04, 0.025, 0.016])
        return abs(atoms.get_forces() - before).max()

    tight = {"convergence": {"forces": 1e-4}}
    assert change(ecut_xc=8000, **tight) < 1e-4 < 5e-4 < change(ecut_xc=None, **tight)


def test_a_hard_default_is_told_what_a_protocol_would_save(capsys):
    assert "18 times fewer" in AdaptiveDFT().describe(boxed(molecule("H2O")))["summary"]
    assert "protocol" not in AdaptiveDFT().describe(bulk("Si"))["summary"]
    Atoms("H2", [(0, 0, 0), (0, 0, 0.8)], cell=(2, 2, 2), pbc=True).write("h2.traj")
    assert main(["run", "h2.traj", "--kpts", "1x1x1", "--threads", "1"]) == 0
    assert "--protocol fast needs 550 eV" in capsys.readouterr().err
    run_batch("h2.traj", "results.db", executor=Inline(), kpts=(1, 1, 1))
    assert "protocol='fast' needs 550 eV" in capsys.readouterr().err


def test_the_taper_makes_the_stress_the_slope_of_the_energy():
    atoms = bulk("MgO", "rocksalt", a=4.25)
    tight = {"energy": 1e-9, "stress": 1e-5}
    atoms.calc = AdaptiveDFT(protocol="fast", kpts=(3, 3, 3), convergence=tight, txt=None, threads=1)
    cell, volume = atoms.cell.copy(), atoms.get_volume()

    def at(ratio):
        atoms.set_cell(cell * np.cbrt(ratio), scale_atoms=True)
        return atoms.get_stress()[0], atoms.get_potential_energy(force_consistent=True)

    (large, high), (middle, _), (small, low) = map(at, (1.03, 1.0, 0.97))
    slope = (high - low) / (0.06 * volume)
    assert (large + 4 * middle + small) / 6 == pytest.approx(slope, abs=0.3 * GPa)
    atoms.calc.set(ecut_taper=0)
    assert at(1.0)[0] - slope > 5 * GPa
