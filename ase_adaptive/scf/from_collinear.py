"""The density, the potential and the bands of a calculation without spinors, as those of one with them."""

from dataclasses import dataclass, replace

import numpy as np

from ase_adaptive.basis.spin import Spin
from ase_adaptive.electrons.bands import Levels
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.occupations import Occupations
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import row_map
from ase_adaptive.scf.extrapolation import WarmStart
from ase_adaptive.scf.orbital_transfer import CollinearOrbitals, OrbitalSet


@dataclass(frozen=True, eq=False)
class Alignment:
    """Spin up comes to lie along the unit vector ``axis``."""

    before: Spin
    after: Spin
    axis: Real

    def density(self, fields: Fields) -> Fields:
        return self._mapped(fields, 1.0)

    def potential(self, fields: Fields) -> Fields:
        return self._mapped(fields, self.after.densities / self.before.densities)

    def orbitals(self, known: OrbitalSet) -> CollinearOrbitals:
        return CollinearOrbitals(**vars(known), axis=self.axis, channels=self.before.channels)

    def levels(self, levels: Levels, count: int) -> Levels:
        """The lowest of both spins."""
        filled = levels.occupations
        energies, fractions = (
            np.hstack([table[0], table[-1]])[None] for table in (levels.eigenvalues, filled.fractions)
        )
        order = energies.argsort()[..., :count]
        occupations = Occupations(np.take_along_axis(fractions, order, 2), filled.fermi_levels[:1], filled.minus_ts)
        return Levels(levels.points, np.take_along_axis(energies, order, 2), occupations)

    def warm_start(self, warm: WarmStart, bands: int) -> WarmStart:
        """Its latest geometry, which serves only the next start."""
        if not warm.geometries or warm.moments is None:
            return WarmStart()
        past = warm.geometries[0]
        aligned = replace(
            past,
            orbitals=past.orbitals and self.orbitals(past.orbitals),
            levels=self.levels(past.levels, bands),
            converged=False,
            potential=self.potential(past.potential),
            density=self.density(past.density),
            excess=self.potential(past.excess),
        )
        return WarmStart([aligned], np.outer(warm.moments, self.axis))

    def _mapped(self, fields: Fields, factor: float) -> Fields:
        matrix = factor * row_map(self.axis[: self.after.densities - 1, None][:, : self.before.densities - 1])
        return Fields(matrix @ fields.smooth, {name: matrix @ part for name, part in fields.others.items()})
