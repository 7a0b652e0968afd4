"""A dipole that meets its periodic images."""

import re
import warnings

import pytest
from ase import Atoms

from ase_adaptive.warnings import UncorrectedDipoleWarning
from tests.calculations import WHOLE_CALCULATIONS, calculator

pytestmark = WHOLE_CALCULATIONS


def energy_and_warnings(atoms, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        energy = calculator(ecut=80, kpts=(1, 1, 1), **keywords).get_potential_energy(atoms)
    return energy, [str(warning.message) for warning in caught if warning.category is UncorrectedDipoleWarning]


@pytest.mark.parametrize(("cell", "remedy"), [((5, 5, 20), "dipole"), ((10, 10, 10), "isolated")])
def test_the_warning_gives_the_error_and_the_remedy(cell, remedy):
    atoms = Atoms("AlCl", [(0, 0, 0), (0, 0, 2.4)], cell=cell, pbc=True)
    periodic, (message,) = energy_and_warnings(atoms)
    corrected, none = energy_and_warnings(atoms, electrostatics=remedy)
    assert f"electrostatics='{remedy}'" in message and not none
    assert float(re.findall(r"(\d+) meV", message)[0]) / 1000 == pytest.approx(corrected - periodic, rel=0.35)


@pytest.mark.parametrize(("symbols", "keywords"), [("AlCl", {"electrostatics": "periodic"}), ("Cl2", {})])
def test_no_warning_if_it_was_asked_for_or_there_is_no_dipole(symbols, keywords):
    atoms = Atoms(symbols, [(0, 0, 0), (0, 0, 2.4)], cell=(4, 4, 12), pbc=True)
    assert not energy_and_warnings(atoms, **keywords)[1]
