"""Whole calculations on the compiled kernels, which small jobs would not use, against those on numpy alone."""

import numpy as np
import pytest
from ase.build import bulk

from tests.builders import needs_compiler
from tests.calculations import TIGHT, WHOLE_CALCULATIONS, aluminium, calculator, silicon

pytestmark = [*WHOLE_CALCULATIONS, needs_compiler]


def magnet(**keywords):
    atoms = bulk("Fe", cubic=True)
    atoms.set_initial_magnetic_moments([2.5, 2.5])
    atoms.positions[1] += 0.04, 0, 0
    atoms.calc = calculator(pseudopotentials="gpaw", ecut=250, **keywords)
    return atoms


@pytest.mark.parametrize("system", [silicon, aluminium, magnet])
def test_results_and_effort_are_the_same(system, monkeypatch):
    plain, compiled = (system(xc="PBE", convergence=TIGHT) for _ in range(2))
    monkeypatch.setenv("ASE_ADAPTIVE_COMPILE", "0")
    plain.get_stress()
    monkeypatch.delenv("ASE_ADAPTIVE_COMPILE")
    for name in (
        "tuning.WORTH_COMPILING",
        "grid.WORTH_COMPILING",
        "projectors_on_grid.POINT_COST",
        "projectors_on_grid.PRODUCT_COST",
    ):
        monkeypatch.setattr(f"ase_adaptive.basis.{name}", 0)
    np.testing.assert_allclose(compiled.get_stress(), plain.get_stress(), atol=2e-6)
    np.testing.assert_allclose(compiled.get_forces(), plain.get_forces(), atol=2e-5)
    assert compiled.get_potential_energy() == pytest.approx(plain.get_potential_energy(), abs=1e-5)
    assert len(compiled.calc.scf_history) <= len(plain.calc.scf_history) + 2
