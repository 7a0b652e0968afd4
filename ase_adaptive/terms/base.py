"""What a term of the energy offers. Whatever it lacks is zero.

Forces and stress are derivatives at fixed orbital coefficients, and need not be symmetrised.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.electrons.bands import Bands, Electrons, Fields
from ase_adaptive.numerics.arrays import Array, Complex, Real
from ase_adaptive.parallel import Team


@dataclass(frozen=True)
class Contribution:
    """An energy and its derivative by the density. A potential without a spin axis acts on both spins."""

    energy: float = 0.0
    potential: Complex | float = 0.0
    onsite: Real | float = 0.0


class Term:
    name: ClassVar[str]
    electrostatic: ClassVar[bool] = False

    def evaluate(self, density: Fields) -> Contribution:
        return Contribution()

    def orbital_energy(self, bands: Bands) -> float:
        """The energy that the density alone does not give."""
        return 0.0

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        """The change of the potential, to first order in a change of the density."""
        return Contribution()

    def forces(self, electrons: Electrons) -> Real | float:
        return 0.0

    def stress(self, electrons: Electrons) -> Real | float:
        return 0.0


def sum_over_blocks(
    bands: Bands, shape: tuple[int, ...], function: Callable[[int, Sphere, Array, Real, Team], Real | float]
) -> Real:
    """Σ function(spin, sphere, occupied orbitals, their weights, threads) over the blocks of all ranks."""
    basis = bands.basis
    parts = basis.team.share(
        lambda item, team: function(item[0].spin, basis.spheres[item[0].k], *item[1], team),
        list(bands.occupied().items()),
    )
    return basis.ranks.sum(np.atleast_1d(sum(parts, np.zeros(shape)))).reshape(shape)
