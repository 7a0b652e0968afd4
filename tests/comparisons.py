"""Tightly converged whole calculations, and their comparison. eV and Å."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms

from ase_adaptive import AdaptiveDFT
from ase_adaptive.numerics.arrays import Real

TIGHT = {"energy": 1e-10, "forces": 1e-5, "stress": 1e-6}


@dataclass(frozen=True)
class Result:
    free_energy: float  # per atom
    forces: Real
    stress: Real  # 3 × 3
    magmoms: Real

    def rotated(self, rotation: Real) -> "Result":
        return replace(self, forces=self.forces @ rotation.T, stress=rotation @ self.stress @ rotation.T)

    def of_atoms(self, indices: Any) -> "Result":
        return replace(self, forces=self.forces[indices], magmoms=self.magmoms[indices])


def gamma_centred(*size: int) -> dict[str, Any]:
    return {"size": size, "gamma": True}


def attached(atoms: Atoms, **keywords: Any) -> Atoms:
    """A copy with a quiet calculator, whose cutoff is far too low for anything but a test."""
    atoms = atoms.copy()
    atoms.calc = AdaptiveDFT(**{"ecut": 130, "convergence": TIGHT, "txt": None, "threads": 1} | keywords)
    return atoms


def result_of(atoms: Atoms) -> Result:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ecut=.* is far below")
        energy = atoms.get_potential_energy(force_consistent=True) / len(atoms)
    return Result(energy, atoms.get_forces(), atoms.get_stress(voigt=False), atoms.get_magnetic_moments())


def calculate(atoms: Atoms, **keywords: Any) -> Result:
    return result_of(attached(atoms, **keywords))


def assert_same(found: Result, expected: Result) -> None:
    """As near as two runs are that each keep the promise of ``TIGHT``, with room for the rounding of the energy."""
    for name, limit in {"free_energy": 1e-9, "forces": 2e-5, "stress": 2e-6, "magmoms": 2e-4}.items():
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=limit, rtol=0, err_msg=name)


def rotated(atoms: Atoms, rotation: Real) -> Atoms:
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell.array @ rotation.T, scale_atoms=True)
    return atoms


def distorted(atoms: Atoms, seed: int = 0) -> Atoms:
    """Strained and rattled, so that no force or stress is zero."""
    atoms, generator = atoms.copy(), np.random.default_rng(seed)
    atoms.set_cell(atoms.cell.array @ (np.eye(3) + generator.uniform(-0.03, 0.03, (3, 3))), scale_atoms=True)
    atoms.positions += generator.uniform(-0.08, 0.08, atoms.positions.shape)
    return atoms
