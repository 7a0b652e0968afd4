"""The estimate of memory, against the arrays that a calculation really makes. benchmarks/memory.py has whole jobs."""

import tracemalloc
from unittest.mock import patch

import pytest
from ase.build import bulk, molecule
from ase.calculators.calculator import CalculatorSetupError

from ase_adaptive.planning.memory import FRAGMENTATION, INTERPRETER, PER_THREAD
from tests.calculations import WHOLE_CALCULATIONS, calculator, silicon

pytestmark = WHOLE_CALCULATIONS


def estimated_arrays(atoms, keywords):
    return (1e9 * calculator(**keywords).describe(atoms)["memory"] - INTERPRETER - PER_THREAD) / FRAGMENTATION


def peak_over_estimate(atoms, keywords):
    """A first run fills the caches of the process, which count as the interpreter's, so earlier tests do not matter.

    It also tells the number of steps. The estimate must guess that, and each step keeps a secant.
    """
    first = calculator(**keywords)
    first.get_stress(atoms)
    with patch("ase_adaptive.planning.memory.USUAL_STEPS", len(first.scf_history) - 1):
        estimate = estimated_arrays(atoms, keywords | {"warm_start": False})
    tracemalloc.start()
    try:
        calculator(**keywords).get_stress(atoms)
        return tracemalloc.get_traced_memory()[1] / estimate
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("moments", "vacuum"), [(None, 5), ([(0, 0.6, 0.8)] * 2, 2.5)], ids=["unpolarised", "spinors"])
def test_the_estimate_counts_the_fields(moments, vacuum):
    atoms = molecule("H2", vacuum=vacuum, pbc=True, magmoms=moments)
    assert 0.7 < peak_over_estimate(atoms, {"xc": "PBE", "ecut": 150, "kpts": (1, 1, 1)}) < 1.15


def test_the_estimate_counts_what_later_geometries_keep():
    """With a fixed number of secants, which the first geometry already reaches."""
    atoms, keywords = silicon(), {"ecut": 400, "kpts": (2, 2, 1), "nbands": 16, "anderson": 2}
    growth = estimated_arrays(atoms, keywords) - estimated_arrays(atoms, keywords | {"warm_start": False})
    atoms.calc = calculator(**keywords)
    for _ in range(7):
        atoms.get_forces()
        atoms.positions[:, 2] += 1e-2, -1e-2  # both, since finite displacements keep more
    kept = atoms.calc._state._warm.geometries
    orbitals = [rows for past in kept if past.orbitals for rows in past.orbitals.orbitals.values()]
    fields = [field.smooth for past in kept for field in (past.potential, past.density, past.excess)]
    assert sum(array.nbytes for array in orbitals + fields) == pytest.approx(growth, rel=0.05)


def test_many_bands_count_for_their_small_matrices():
    """Six matrices over the search space are the least that its diagonalisation holds, beside its long vectors."""
    assert estimated_arrays(bulk("Si"), {"nbands": 400, "ecut": 600, "kpts": (1, 1, 1)}) > 6 * 8 * 1200**2


def test_a_job_that_fits_only_at_its_first_geometry_is_warned_of_and_runs():
    atoms = silicon()
    later = atoms.calc.describe(atoms)["memory"]
    first = calculator(warm_start=False).describe(atoms)["memory"]
    atoms.calc.set(max_memory=(first + later) / 2)
    assert atoms.calc.describe(atoms)["memory"] == first < later
    with pytest.warns(UserWarning, match="One geometry fits"):
        atoms.get_potential_energy()
    with pytest.raises(CalculatorSetupError, match="The calculation needs"):
        silicon(max_memory=0.999 * first).get_potential_energy()
