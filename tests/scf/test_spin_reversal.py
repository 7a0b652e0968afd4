"""An SCF that ends with all moments reversed gives them the user's signs again."""

import pytest
from ase import Atoms

from ase_adaptive.model import Model
from ase_adaptive.scf.spin_reversal import reversed_spins
from tests.calculations import WHOLE_CALCULATIONS, calculator

pytestmark = WHOLE_CALCULATIONS


@pytest.mark.parametrize(
    "keywords", [{}, {"pseudopotentials": "gpaw", "hubbard": {"N": {"2p": 2}}}], ids=["plain", "PAW and U"]
)
@pytest.mark.parametrize("moment", [2, -2])
def test_moments_that_turn_over_at_the_first_step_end_with_their_own_sign(monkeypatch, moment, keywords):
    def nitrogen():
        atom = Atoms("N", cell=(4, 4, 4), magmoms=[moment], pbc=True)
        atom.calc = calculator(kpts=(1, 1, 1), **keywords)
        atom.get_potential_energy()
        return atom

    def turning(model, v, near, *arguments, **more):
        monkeypatch.undo()
        return model.evaluate(reversed_spins(model, v), near, *arguments, **more)

    straight = nitrogen()
    monkeypatch.setattr(Model, "evaluate", turning)
    turned = nitrogen()
    history = turned.calc.scf_history
    assert history[0].magmom * moment < 0
    assert turned.get_magnetic_moment() == pytest.approx(1.5 * moment, abs=1e-3)
    assert turned.get_potential_energy() == pytest.approx(straight.get_potential_energy(), abs=1e-5)
    assert len(history) <= len(straight.calc.scf_history) + 2
