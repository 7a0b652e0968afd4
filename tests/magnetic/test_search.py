"""Whole searches on H₂, whose singlet breaks into opposite spins when the bond is stretched."""

import json
import warnings

import numpy as np
import pytest
from ase.calculators.calculator import SCFError
from ase.io import read

from ase_adaptive import AdaptiveDFT, search_magnetic_states
from ase_adaptive.cli.main import main
from ase_adaptive.warnings import FailedStartWarning, FractionalOccupationWarning, LowCutoffWarning
from tests.calculations import WHOLE_CALCULATIONS, hydrogen
from tests.runtime.test_mpi import mpiexec, reports  # noqa: F401

pytestmark = WHOLE_CALCULATIONS
CHEAP = {"xc": "LDA", "ecut": 80, "kpts": (1, 1, 1), "txt": None, "threads": 1}
OPTIONS = "--xc LDA --ecut 80 --kpts 1x1x1 --threads 1"
ORDERS = ["antiferromagnetic", "non-magnetic", "ferromagnetic"]


def free_energy(atoms):
    return atoms.get_potential_energy(force_consistent=True)


def fail_for(monkeypatch, is_doomed, error):
    calculate = AdaptiveDFT.calculate

    def calculating(self, atoms, *arguments):
        if is_doomed(atoms.get_initial_magnetic_moments()):
            raise error
        calculate(self, atoms, *arguments)

    monkeypatch.setattr(AdaptiveDFT, "calculate", calculating)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hydrogen(2.6).copy().write("h2.extxyz")

    def run(options="", code=0):
        assert main(f"magnetic h2.extxyz {OPTIONS} {options}".split()) == code
        output = capsys.readouterr().out
        return json.loads(output) if "--json" in options else output

    return run


def test_states_are_ranked_and_their_moments_reproduce_them():
    atoms = hydrogen(2.6)
    with warnings.catch_warnings(record=True, action="always") as caught:
        states = search_magnetic_states(atoms, **CHEAP)
    assert [warning.category for warning in caught] == [LowCutoffWarning]
    assert not atoms.get_initial_magnetic_moments().any() and not atoms.calc.results
    assert {state.info["magnetic_order"] for state in states[1:]} == set(ORDERS[1:])
    assert states[0].info["magnetic_order"] == ORDERS[0] and (np.diff([free_energy(s) for s in states]) > 0).all()
    for state in states:
        again = state.copy()
        again.calc = AdaptiveDFT.repeating(state, txt=None, threads=1)
        assert free_energy(again) == pytest.approx(free_energy(state), abs=1e-5)
        assert again.get_magnetic_moments() == pytest.approx(state.get_magnetic_moments(), abs=1e-3)


def test_starts_that_end_alike_are_one_state():
    (state,) = search_magnetic_states(hydrogen(0.75, (-0.5, 0.3)), sizes={"H": 0.2}, **CHEAP)
    assert state.info["magnetic_starts"] == ["non-magnetic", "as given", "ferromagnetic", "antiferromagnetic"]
    assert state.info["magnetic_order"] == "non-magnetic" and not state.get_initial_magnetic_moments().any()
    lowest, *_ = search_magnetic_states(hydrogen(2.6, (-0.7, 0.7)), **CHEAP)  # the same but for the sign
    assert lowest.info["magnetic_starts"] == ["as given", "antiferromagnetic"]


def test_the_half_filled_shell_of_a_non_magnetic_state_warns_only_if_that_is_lowest():
    atom = hydrogen()[:1]
    atom.cell, atom.pbc = (6.1, 6.1, 6.1), False
    with warnings.catch_warnings(action="error", category=FractionalOccupationWarning):
        assert len(search_magnetic_states(atom, **CHEAP)) == 2
    with pytest.warns(FractionalOccupationWarning, match="^State 0 of the search"):
        search_magnetic_states(atom, fixmagmom=0, **CHEAP)


def test_a_start_that_fails_costs_only_itself(monkeypatch):
    fail_for(monkeypatch, lambda moments: moments.sum() > 1, SCFError("It stalls."))
    with pytest.warns(FailedStartWarning, match="1 of 3 .*: ferromagnetic. The last: It stalls."):
        states = search_magnetic_states(hydrogen(2.6), **CHEAP)
    assert [state.info["magnetic_order"] for state in states] == ORDERS[:2]


def test_the_command_ranks_saves_and_resumes(command):
    first = command("--json --checkpoint saved.npz")
    assert first["states"][0]["order"] == ORDERS[0] and first["starts"][2]["state"] == 0 and not first["capped"]
    assert first["parameters"]["ecut"] == 80 and len(first["files"]) == 3
    assert [free_energy(atoms) for atoms in read("h2-magnetic.traj", ":")] == [
        s["free_energy"] for s in first["states"]
    ]
    assert read("h2-magnetic.extxyz").get_initial_magnetic_moments().tolist() == [1, -1]
    second = command("--json --checkpoint saved.npz")
    assert all(new["steps"] < old["steps"] for new, old in zip(second["starts"], first["starts"], strict=True))
    table = command("--max-starts 2 --sizes H=1/0.5")
    assert "need not be the ground state" in table and "Raise --max-starts" in table and ORDERS[0] not in table


def test_the_command_when_things_go_wrong(command, monkeypatch):
    failed = command("--json --maxiter 1", code=3)
    assert "Every start" in failed["message"] and [start["state"] for start in failed["starts"]] == [None] * 3
    assert "no element" in command("--json --sizes X1=2", code=2)["message"]
    assert command("--json --dry-run")["parameters"]["spinpol"]
    fail_for(monkeypatch, lambda moments: moments.min() < 0, KeyboardInterrupt())
    assert len(command("--json", code=130)["states"]) == len(read("h2-magnetic.traj", ":")) == 2


def test_ranks_agree_with_one_process(mpiexec, tmp_path):  # noqa: F811
    script = f"""
from ase_adaptive import search_magnetic_states
from ase_adaptive.cli.main import main
states = search_magnetic_states(hydrogen(2.6), **{CHEAP})
hydrogen(2.6).copy().write("h2.extxyz")
codes = [main(f"magnetic h2.extxyz {OPTIONS} --maxiter {{most}}".split()) for most in (1, 50)]
report(energies=[state.get_potential_energy() for state in states], codes=codes)
"""
    first, second = reports(script, tmp_path, mpiexec)
    serial = [state.get_potential_energy() for state in search_magnetic_states(hydrogen(2.6), **CHEAP)]
    assert first == second == {"energies": pytest.approx(serial, abs=1e-5), "codes": [3, 0]}
    assert len(read(tmp_path / "h2-magnetic.traj", ":")) == 3
