"""The orbitals of all blocks, with their energies and occupations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.occupations import ABOVE_THE_TOP, Occupations
from ase_adaptive.numerics.arrays import Array, Real

# A band that holds a smaller share of an electron adds nothing to any sum.
NEGLIGIBLE = 1e-13
# From the Fermi energy, for levels that cannot fill or empty: far beyond any usual smearing.
HELD_DISTANCE = 0.1


@dataclass(frozen=True, eq=False)
class Levels:
    """What is worth keeping of bands without their orbitals."""

    points: Real
    eigenvalues: Real
    occupations: Occupations

    @property
    def count(self) -> int:
        return self.eigenvalues.shape[2]

    def fit(self, basis: Basis, count: int) -> bool:
        return count == self.count and np.array_equal(self.points, basis.kpoints.points)


@dataclass(frozen=True, eq=False)
class Bands:
    """Arrays are (spin, k, band) and complete on every rank; the orbitals are this rank's, on ``basis.spheres``."""

    basis: Basis
    orbitals: Mapping[Block, Array]
    eigenvalues: Real
    residuals: Real
    occupations: Occupations
    single: bool  # the precision of the orbitals

    @property
    def count(self) -> int:
        return self.eigenvalues.shape[2]

    @property
    def levels(self) -> Levels:
        return Levels(self.basis.kpoints.points, self.eigenvalues, self.occupations)

    @property
    def heights(self) -> Real:
        """Of the levels above the Fermi energy, as far as that tells how they fill.

        A spin with no electrons, or with no empty band allowed, has it just beside a level that cannot change. Such
        levels count as far from it.
        """
        heights, fractions = self.eigenvalues - self.occupations.fermi_levels[:, None, None], self.occupations.fractions
        is_whole = ((fractions == 0) | (fractions == 1)).all(axis=(1, 2), keepdims=True)
        is_held = is_whole & (abs(heights).min(axis=(1, 2), keepdims=True) < 1.01 * ABOVE_THE_TOP)
        return heights + is_held * np.where(fractions == 0, HELD_DISTANCE, -HELD_DISTANCE)

    @property
    def weights(self) -> Real:
        """Electrons in each orbital, times the weight of its k-point."""
        fractions = self.occupations.fractions
        kept = np.where(abs(fractions) > NEGLIGIBLE, fractions, 0.0)
        return kept * self.basis.kpoints.weights[:, None] * self.basis.spin.capacity

    def occupied(self) -> dict[Block, tuple[Array, Real]]:
        """For each block of this rank with electrons: the orbitals up to the last occupied one, and their weights."""
        weights = self.weights
        ends = {block: len(np.trim_zeros(weights[block], "b")) for block in self.basis.blocks}
        return {block: (self.orbitals[block][:end], weights[block][:end]) for block, end in ends.items() if end}


@dataclass(frozen=True, eq=False)
class Electrons:
    """What forces and stress depend on."""

    bands: Bands
    density: Fields
    potential: Fields  # the one that the bands were solved in
