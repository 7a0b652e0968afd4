"""A first step that erases the initial moments is taken back."""

from dataclasses import replace

import pytest
from ase import Atoms
from ase.build import bulk

from ase_adaptive.model import Model
from ase_adaptive.scf.spin_reversal import reversed_spins
from tests.calculations import WHOLE_CALCULATIONS, calculator

pytestmark = WHOLE_CALCULATIONS


@pytest.mark.parametrize("moments", [[3], [3, -3]], ids=["ferromagnet", "antiferromagnet"])
def test_moments_outlast_a_first_step_that_erases_them_and_lowers_the_energy(monkeypatch, moments):
    def nitrogen():
        atoms = Atoms("N", cell=(3, 3, 3), pbc=True) * (len(moments), 1, 1)
        atoms.set_initial_magnetic_moments(moments)
        atoms.calc = calculator(kpts=(1, 1, 1))
        atoms.get_potential_energy()
        return atoms

    def poor_start(model, *arguments, **more):
        state = evaluate(model, *arguments, **more)
        monkeypatch.setattr(Model, "evaluate", erasing)
        return replace(state, energies=state.energies | {"poor start": 1.0})

    def erasing(model, v, *arguments, **more):
        monkeypatch.undo()
        return evaluate(model, (v + reversed_spins(model, v)) / 2, *arguments, **more)

    straight, evaluate = nitrogen(), Model.evaluate
    monkeypatch.setattr(Model, "evaluate", poor_start)
    atoms = nitrogen()
    start, erased, *_ = atoms.calc.scf_history
    assert erased.free_energy < start.free_energy and not erased.accepted
    assert atoms.get_magnetic_moments() == pytest.approx(straight.get_magnetic_moments(), abs=0.01)
    assert atoms.get_potential_energy() == pytest.approx(straight.get_potential_energy(), abs=1e-4)


def test_moments_that_do_not_belong_still_vanish():
    energies = []
    for moment in 0, 1:
        atoms = bulk("Si")
        atoms.set_initial_magnetic_moments([moment, moment])
        atoms.calc = calculator(kpts=(2, 2, 2))
        energies.append(atoms.get_potential_energy())
    assert atoms.get_magnetic_moment() == pytest.approx(0, abs=1e-4)
    assert energies[1] == pytest.approx(energies[0], abs=1e-4)
