"""Against ABINIT, with the same pseudopotentials, cutoff, grid and mesh. Each case file names its source."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms

from tests.comparisons import attached

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:ecut=.* is far below")]


@pytest.mark.parametrize("name", ["si2_lda", "si2_even_mesh", "al4_fermi_dirac", "sic_left_handed"])
def test_matches_abinit(name: str) -> None:
    case = json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text(encoding="utf-8"))
    atoms, expected = attached(Atoms(**case["atoms"]), **case["parameters"]), case["expected"]
    free_energy, count = expected["free_energy"], len(atoms)
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(free_energy, abs=2e-6 * count)
    assert atoms.get_potential_energy() == pytest.approx(free_energy - expected["minus_ts"] / 2, abs=5e-5 * count)
    np.testing.assert_allclose(atoms.get_forces(), expected["forces"], atol=1e-4, rtol=0)
    np.testing.assert_allclose(atoms.get_stress(), expected["stress"], atol=2e-5, rtol=0)
