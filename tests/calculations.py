"""Tiny systems, for tests of whole calculations. Their cutoffs and meshes are far too low for real use."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from ase_adaptive import AdaptiveDFT

TIGHT = {"energy": 1e-10, "forces": 1e-5, "stress": 1e-6}
WHOLE_CALCULATIONS = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:ecut=.* is far below"),
    pytest.mark.filterwarnings("ignore::ase_adaptive.warnings.AsymmetricMeshWarning"),
]


def calculator(**keywords: Any) -> AdaptiveDFT:
    return AdaptiveDFT(**{"xc": "LDA", "ecut": 120, "kpts": (2, 1, 1), "txt": None, "threads": 1} | keywords)


def silicon(shift: float = 0.05, **keywords: Any) -> Atoms:
    atoms = bulk("Si")
    atoms.positions[0] += shift * np.array([1.0, 0.6, -0.3])
    atoms.calc = calculator(**keywords)
    return atoms


def aluminium(shift: float = 0.05, **keywords: Any) -> Atoms:
    atoms = bulk("Al", orthorhombic=True)
    atoms.positions[0] += shift * np.array([1.0, 0.6, -0.3])
    atoms.calc = calculator(**{"ecut": 100, "kpts": (2, 2, 1), "smearing": ("gaussian", 0.3)} | keywords)
    return atoms


def hydrogen(distance: float = 0.8, moments: tuple[float, float] = (0, 0), **keywords: Any) -> Atoms:
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, distance)], cell=(5, 5, 6), pbc=True, magmoms=moments)
    atoms.calc = calculator(**{"kpts": (1, 1, 1)} | keywords)
    return atoms


def applications(atoms: Atoms) -> int:
    return sum(record.hamiltonian_applications for record in atoms.calc.scf_history)


def assert_as_fresh(atoms: Atoms) -> None:
    """Within the default `convergence` of a new, far tighter calculation on the same mesh and grid."""
    energy, forces, stress = atoms.get_potential_energy(force_consistent=True), atoms.get_forces(), atoms.get_stress()
    held = {name: atoms.calc.resolved_parameters[name] for name in ("kpts", "gpts")}
    fresh = atoms.copy()
    fresh.calc = AdaptiveDFT(**atoms.calc.todict() | held | {"convergence": TIGHT, "maxiter": 100}, txt=None, threads=1)
    assert energy == pytest.approx(fresh.get_potential_energy(force_consistent=True), abs=1e-6 * len(atoms))
    assert forces == pytest.approx(fresh.get_forces(), abs=1e-3)
    assert stress == pytest.approx(fresh.get_stress(), abs=1e-4)


def run_script(text: str, folder: Path, *launcher: str, **environment: str) -> subprocess.CompletedProcess[str]:
    """In a new interpreter, which can import from tests."""
    (folder / "script.py").write_text(text, encoding="utf-8")
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "PYTHONWARNINGS": "ignore::UserWarning"}
    command = [*launcher, sys.executable, "script.py"]
    return subprocess.run(command, cwd=folder, env=variables | environment, capture_output=True, text=True, timeout=200)
