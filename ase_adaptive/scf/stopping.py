"""From the error of the energy to those of the forces and the stress.

The energy is stationary, so its error ΔE is of second order, and theirs of first. By the Cauchy-Schwarz inequality the
error of a derivative is at most √(2 C ΔE), where C is the electrons' part of the matching second derivative. The
correction for rigid atoms removes the stiff part of C, which leaves about that of a chemical bond.
"""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from ase_adaptive.model import Model, State

# Factors with a margin over the worst ratios of true error to estimate that docs/scf.md reports.
ENERGY_MARGIN = 2.0
FORCE_PER_ROOT_ENERGY = 0.4
STRESS_PER_ROOT_ENERGY_DENSITY = 0.08
# Hard atoms feel short waves of the residual that cost no energy. The correction misses about this share of their pull.
UNCORRECTED_SHARE = 0.15


@dataclass(frozen=True)
class Errors:
    """Distances from the self-consistent answer: the cell's energy, and any component of the forces and the stress."""

    energy: float
    forces: float
    stress: float

    def within(self, bounds: "Errors") -> bool:
        return self.energy <= bounds.energy and self.forces <= bounds.forces and self.stress <= bounds.stress


class ErrorGauge:
    def __init__(self, model: Model) -> None:
        self._model, count = model, len(model.structure)
        push = model.symmetry.average_vectors(np.sin(np.arange(3.0 * count) ** 2 + 1).reshape(count, 3))
        forces_vanish = abs(push - push.mean(axis=0)).max() < 1e-10  # by symmetry
        self._forces = 0.0 if forces_vanish else FORCE_PER_ROOT_ENERGY
        self._stress = STRESS_PER_ROOT_ENERGY_DENSITY / sqrt(model.structure.volume)

    def errors(self, state: State, energy_error: float, bounds: Errors) -> Errors:
        root = sqrt(energy_error)
        errors = Errors(ENERGY_MARGIN * energy_error, self._forces * root, self._stress * root)
        if self._forces and errors.within(bounds):
            correction = self._model.atomic_charge.gradients(self._model.residual_field(state).mean(axis=0))
            return replace(errors, forces=max(errors.forces, UNCORRECTED_SHARE * float(abs(correction).max())))
        return errors

    def energy_error_within(self, bounds: Errors) -> float:
        by_forces = (bounds.forces / self._forces) ** 2 if self._forces else inf
        return min(bounds.energy / ENERGY_MARGIN, by_forces, (bounds.stress / self._stress) ** 2)
