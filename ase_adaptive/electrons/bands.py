"""The orbitals of all blocks, with their energies and occupations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.electrons.occupations import Occupations
from ase_adaptive.numerics.arrays import Array, Complex, Real

# A band that holds a smaller share of an electron adds nothing to any sum.
NEGLIGIBLE = 1e-13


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
    """Arrays are (spin, k, band) and complete on every rank; the orbitals are this rank's."""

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
    def weights(self) -> Real:
        """Electrons in each orbital, times the weight of its k-point."""
        fractions = self.occupations.fractions
        kept = np.where(abs(fractions) > NEGLIGIBLE, fractions, 0.0)
        return kept * self.basis.kpoints.weights[:, None] * (2 / self.basis.spins)

    def occupied(self) -> dict[Block, tuple[Array, Real]]:
        """For each block of this rank with electrons: the orbitals up to the last occupied one, and their weights."""
        weights = self.weights
        ends = {block: len(np.trim_zeros(weights[block], "b")) for block in self.basis.blocks}
        return {block: (self.orbitals[block][:end], weights[block][:end]) for block, end in ends.items() if end}


@dataclass(frozen=True, eq=False)
class Fields:
    """A density or a potential. The first axis is the spin."""

    smooth: Complex  # fields of the grid
    onsite: Real  # the Hubbard matrices of all sites in a row; none without U

    def flat(self) -> Real:
        """One real vector, such that the dot product of a potential and a density is an energy."""
        return np.concatenate([self.smooth.ravel().view(float), self.onsite.ravel()])

    @classmethod
    def of(cls, flat: Real, basis: Basis) -> "Fields":
        """Views into a flat vector."""
        end = 2 * basis.spins * len(basis.grid)
        return cls(flat[:end].view(complex).reshape(basis.spins, -1), flat[end:].reshape(basis.spins, -1))

    @property
    def total(self) -> Complex:
        return self.smooth.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Electrons:
    bands: Bands
    density: Fields
