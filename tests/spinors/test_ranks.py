"""Spinors whose plane waves are divided among ranks, under a real mpiexec."""

import numpy as np
import pytest

from ase_adaptive import AdaptiveDFT
from tests.calculations import WHOLE_CALCULATIONS, applications
from tests.runtime.test_mpi import mpiexec  # noqa: F401
from tests.runtime.test_shared_blocks import on_ranks
from tests.spinor_systems import AXIS, HUBBARD, triplet, with_moments

pytestmark = WHOLE_CALCULATIONS


def from_collinear_and_moved():
    """The atoms, and the first residual of each SCF with spinors."""
    atoms, residuals = triplet((2, 0), xc="LDA", pseudopotentials="gpaw", hubbard=HUBBARD, ecut=180, kpts=(1, 1, 1)), []
    atoms.get_potential_energy()
    with_moments(atoms, np.outer([2, 0], AXIS)).calc.set(spinorbit=True)
    for _ in range(2):
        atoms.positions[0] += 0.002 * AXIS
        atoms.get_forces()
        residuals.append(atoms.calc.scf_history[0].residual)
    return atoms, residuals


def test_warm_starts_results_and_restart_files_are_the_serial_ones(mpiexec, tmp_path):  # noqa: F811
    script = """
from tests.spinors.test_ranks import from_collinear_and_moved
atoms, residuals = from_collinear_and_moved()
atoms.calc.write("restart", orbitals=True)
bands = atoms.calc._solved.state.bands
held = next(iter(bands.orbitals.values())).shape[1] / bands.basis.whole_spheres[0].width
report(results=atoms.calc.results, residuals=residuals, work=applications(atoms), share=held)
"""
    first, second = on_ranks(script, tmp_path, mpiexec, 2)
    atoms, residuals = from_collinear_and_moved()
    assert first["results"] == second["results"] and first["share"] < 0.55
    assert first["residuals"] == pytest.approx(residuals, rel=0.05)
    assert first["work"] < 1.5 * applications(atoms)
    atoms.get_stress()
    for name, tolerance in {"free_energy": 2e-9, "forces": 2e-5, "stress": 2e-6, "magmoms": 2e-4}.items():
        np.testing.assert_allclose(first["results"][name], atoms.calc.results[name], atol=tolerance, err_msg=name)
    restored = AdaptiveDFT(tmp_path / "restart", txt=None, threads=1)
    levels = [calc.get_eigenvalues()[:6] for calc in (restored, atoms.calc)]
    assert restored._solved.has_orbitals and levels[0] == pytest.approx(levels[1], abs=1e-4)
