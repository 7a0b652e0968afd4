"""The levels near the Fermi energy, each with its own density."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.smearing import Smearing
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.scf.algorithms.levels import FermiStep, FrontierLevels
from ase_adaptive.scf.response.products import OrbitalProducts
from ase_adaptive.scf.response.space import ResponseSpace

# A level counts if it can come to where the occupation has this share of its steepest slope.
LEAST_SLOPE = 1e-3
# Each costs two FFTs and a field. So a block has at most so many, and this many more for each compact orbital.
MOST_LEVELS, LEVELS_PER_COMPACT_ORBITAL = 12, 0.5


@lru_cache(maxsize=8)
def fermi_step(smearing: Smearing | None) -> FermiStep:
    """The occupation, less the stretches in which it rises with the energy. Those are left to the secants."""
    x = np.linspace(-16, 16, 3201)
    if smearing is None:
        return FermiStep(1.0, x, 0 * x, 0 * x)
    slopes = np.maximum(-np.gradient(smearing.occupation(x), x), 0)
    areas = np.append(np.cumsum((slopes[1:] + slopes[:-1])[::-1])[::-1], 0) * (x[1] - x[0]) / 2
    return FermiStep(smearing.width, x, areas, slopes)


def most_levels(compact_orbitals: int) -> int:
    return MOST_LEVELS + int(LEVELS_PER_COMPACT_ORBITAL * compact_orbitals)


class Frontier:
    def __init__(
        self,
        space: ResponseSpace,
        bands: Bands,
        reach: float,
        most: int,
        products: Callable[[Integers], OrbitalProducts],
    ) -> None:
        """The levels that a shift by ``reach`` can bring to the Fermi energy: in each block the nearest ``most``."""
        filling, basis = space.model.filling, bands.basis
        step, distances = fermi_step(filling.smearing), abs(bands.heights[..., : filling.bands])
        is_near = distances < (reach + step.extent(LEAST_SLOPE) if filling.smearing else 0)
        self._places = spins, ks, numbers = np.nonzero(is_near & (distances.argsort().argsort() < most))
        densities = products(np.transpose([spins, ks, numbers, numbers]))
        self.levels = FrontierLevels(
            self.heights(bands),
            basis.kpoints.weights[ks] * basis.spin.capacity,
            spins * (filling.moment is not None),
            step,
            densities.integrals,
            lambda electrons: space.symmetrised(densities.density(electrons)),
        )

    def heights(self, bands: Bands) -> Real:
        """Those of the levels with the same numbers, in any bands of this calculation."""
        return bands.heights[self._places]

    def followed(self, before: Bands, after: Bands, shifts: Real) -> Real:
        """The heights afterwards. Levels of a block may have crossed, so they get the order that the shifts give."""
        spins, ks, _ = self._places
        result = np.empty(len(shifts))
        result[np.lexsort((self.heights(before) + shifts, ks, spins))] = self.heights(after)
        return result
