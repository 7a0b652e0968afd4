"""Differences of forces over moves as small as those of ASE's dimer method."""

import numpy as np
import pytest

from ase_adaptive.run import converge
from tests.calculations import TIGHT, WHOLE_CALCULATIONS, aluminium, assert_as_fresh

pytestmark = WHOLE_CALCULATIONS


def curvatures(separation, **keywords):
    """As the dimer takes them: the centre once, then one end in each direction."""
    atoms = aluminium(0.2, **keywords)
    centre, forces, found = atoms.get_positions(), atoms.get_forces(), []
    for direction in np.eye(3):
        atoms.positions[0] = centre[0] + separation * direction
        found.append((forces - atoms.get_forces())[0] / separation)
    return np.array(found), atoms


def test_curvatures_at_the_dimers_separation_are_those_of_a_tight_calculation():
    found, atoms = curvatures(1e-4)
    assert found == pytest.approx(curvatures(1e-3, convergence=TIGHT | {"forces": 1e-6})[0], abs=0.05)
    assert_as_fresh(atoms)


def test_a_sharper_bound_that_is_out_of_reach_is_no_failure(monkeypatch):
    monkeypatch.setattr("ase_adaptive.run.small_moves.CURVATURE_ERROR", 1e-20)
    monkeypatch.setattr(converge, "MOST_EXTRA_STEPS", 3)
    atoms = aluminium(0.2)
    atoms.get_forces()
    atoms.positions[0, 0] += 1e-4
    assert_as_fresh(atoms)
    assert 3 < len(atoms.calc.scf_history) < 8
