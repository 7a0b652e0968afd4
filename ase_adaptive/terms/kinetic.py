"""Kinetic energy."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.hamiltonian import Diagonal
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Operator, Term, sum_over_blocks

# Plane waves at the cutoff cost this many times their energy more.
WALL_HEIGHT = 10.0
# The share of its amplitude that a taper leaves to a plane wave at the cutoff, and so that of the Pulay stress.
LEFT_BY_TAPER = 0.01


@dataclass(frozen=True)
class Kinetic(Term):
    """q²/2, raised by a smooth wall in the last ``smoothing`` below the cutoff, if that is not zero.

    Plane waves then enter and leave a changing cell's sphere with next to no weight, so the energy is smooth and the
    stress is its slope at a fixed cutoff. After Bernasconi et al., J. Phys. Chem. Solids 56, 501 (1995).
    """

    ecut: float
    smoothing: float = 0.0
    name = "kinetic"

    def diagonal(self, sphere: Sphere) -> Real:
        return sphere.q2 / 2 + WALL_HEIGHT * self.ecut * self._depth(sphere) ** 3

    def operator(self, potential: Fields) -> Operator:
        return lambda spin, sphere, team: [Diagonal(self.diagonal(sphere))]

    def orbital_energy(self, bands: Bands) -> float:
        def energy(_: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> float:
            return float(sphere.distribution.sum(_populations(sphere, orbitals, weights) @ self.diagonal(sphere)))

        return float(sum_over_blocks(bands, (), energy))

    def stress(self, electrons: Electrons) -> Real:
        """σ = −Σ f |c|² T′ q ⊗ q / Ω, T′ being the slope of the diagonal in q²/2."""

        def derivative(_: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            weighted = sphere.vectors.T * (self._slope(sphere) * _populations(sphere, orbitals, weights))
            return sphere.distribution.sum(-weighted @ sphere.vectors)

        return sum_over_blocks(electrons.bands, (3, 3), derivative) / electrons.bands.basis.grid.volume

    def _slope(self, sphere: Sphere) -> Real | float:
        return 1 + 3 * WALL_HEIGHT * self.ecut * self._depth(sphere) ** 2 / (self.smoothing or 1)

    def _depth(self, sphere: Sphere) -> Real | float:
        """How far each plane wave is into the wall, from 0 to 1."""
        return np.maximum(1 + (sphere.q2 / 2 - self.ecut) / self.smoothing, 0) if self.smoothing else 0.0


@dataclass(frozen=True)
class Taper(Kinetic):
    """What is added to q²/2 so that plane waves fade out over the last ``smoothing`` below the cutoff.

    The amplitude of a short wave is inverse to its diagonal. The wall of ``Kinetic`` thus leaves an eleventh of it, and
    of the Pulay stress. Here the amplitude follows a smooth step down to next to nothing.
    """

    name = "taper"

    def diagonal(self, sphere: Sphere) -> Real:
        return np.asarray(self.ecut * (1 / self._amplitude(sphere) - 1))

    def _slope(self, sphere: Sphere) -> Real | float:
        depth = self._depth(sphere)
        fall = 6 * (1 - LEFT_BY_TAPER) * depth * (1 - depth) / self.smoothing
        return self.ecut * fall / self._amplitude(sphere) ** 2

    def _amplitude(self, sphere: Sphere) -> Real | float:
        depth = self._depth(sphere)
        return 1 - (1 - LEFT_BY_TAPER) * depth**2 * (3 - 2 * depth)


def _populations(sphere: Sphere, orbitals: Array, weights: Real) -> Real:
    """Σ_n w_n |c_n|² for each plane wave."""
    parts = orbitals.view(orbitals.real.dtype)
    total = np.zeros(parts.shape[1])
    for start in range(0, len(parts), 16):
        total += weights[start : start + 16] @ np.square(parts[start : start + 16], dtype=float)
    return total.reshape(sphere.components, len(sphere), -1).sum(axis=(0, 2))
