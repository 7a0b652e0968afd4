"""From the error of the energy to those of the forces and the stress.

The energy is stationary, so its error ΔE is of second order, and theirs of first. By the Cauchy-Schwarz inequality the
error of a derivative is at most √(2 C ΔE), where C is the electrons' part of the matching second derivative. C grows
with the hardness of the atoms. The correction for rigid atoms removes its stiff part from the error that the potential
leaves, but not from the one that the eigensolver leaves.
"""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from math import hypot, sqrt

from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.cutoff import kinetic_energy

# These factors, and those of the forces below, cover the ratios of true error to estimate that docs/scf.md reports.
ENERGY_MARGIN = 2.0
STRESS_PER_ROOT_ENERGY_DENSITY = 0.08
# Ultrasoft and PAW orbitals are softer than their atoms, whose augmentation charges feel the error too.
AUGMENTED_MARGIN = 1.3


@dataclass(frozen=True)
class Errors:
    """Distances from the self-consistent answer: the cell's energy, and any component of the forces and the stress."""

    energy: float
    forces: float
    stress: float

    def within(self, bounds: "Errors") -> bool:
        return all(error <= bound for error, bound in zip(astuple(self), astuple(bounds), strict=True))


def forces_per_root_energy(pseudos: Iterable[Pseudopotential]) -> tuple[float, float]:
    """For an error of the potential, and for one of the eigensolver."""
    factors = []
    for pseudo in pseudos:
        hardness = kinetic_energy(pseudo.atom.orbitals) / pseudo.valence
        margin = AUGMENTED_MARGIN if pseudo.augmentation else 1.0
        factors.append((margin * min(0.35 + 0.15 * hardness, 0.6), margin * min(0.1 + 0.5 * hardness, 1.3)))
    return max(a for a, _ in factors), max(b for _, b in factors)


class ErrorGauge:
    def __init__(self, structure: Structure, symmetry: Symmetry) -> None:
        self._forces = (0.0, 0.0) if symmetry.forbids_forces else forces_per_root_energy(structure.species)
        self._stress = STRESS_PER_ROOT_ENERGY_DENSITY / sqrt(structure.volume)

    def errors(self, of_potential: float, of_eigensolver: float) -> Errors:
        """From the two parts of the energy's error."""
        total = of_potential + of_eigensolver
        forces = hypot(self._forces[0] * sqrt(of_potential), self._forces[1] * sqrt(of_eigensolver))
        return Errors(ENERGY_MARGIN * total, forces, self._stress * sqrt(total))

    def goal(self, bounds: Errors) -> float:
        """The error in the energy with which the eigensolver alone would reach a bound."""
        unit = self.errors(0, 1)
        by_forces = [(bounds.forces / unit.forces) ** 2] if unit.forces else []
        return min(bounds.energy / unit.energy, (bounds.stress / unit.stress) ** 2, *by_forces)
