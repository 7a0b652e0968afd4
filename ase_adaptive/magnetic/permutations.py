"""The space group as permutations of the atoms, which tells equivalent arrangements of moments from distinct ones."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from ase_adaptive.crystal.space_group import space_group
from ase_adaptive.numerics.arrays import Integers, Real

# Å. Coordinates with four digits still mean a perfect crystal.
TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Permutations:
    """Each operation is one of ``rotations`` followed by one of ``shifts``. A row has the image of each atom.

    A supercell has too many products to list. Reversing all moments counts as an operation too.
    """

    rotations: Integers
    shifts: Integers

    @classmethod
    def of(cls, atoms: Atoms, labels: Sequence[Hashable]) -> Self:
        """``labels`` tell apart the atoms that no operation may exchange."""
        numbering = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        positions = atoms.get_scaled_positions(wrap=False) % 1 % 1  # the first gives 1 for a tiny negative number
        kinds, tree = [numbering[label] for label in labels], KDTree(positions, boxsize=1)
        rotations, translations = space_group(atoms.cell.array, positions, kinds, TOLERANCE)

        def images(operations: Integers) -> Integers:
            return np.array([tree.query(positions @ rotations[i].T + translations[i])[1] for i in operations])

        is_shift = (rotations == np.eye(3)).all(axis=(1, 2))
        return cls(images(np.unique(rotations, axis=0, return_index=True)[1]), images(np.flatnonzero(is_shift)))

    def among(self, atoms: Integers) -> Self:
        """For ascending indices of atoms that the operations exchange only with each other."""
        return type(self)(*(np.searchsorted(atoms, images[:, atoms]) for images in (self.rotations, self.shifts)))

    @property
    def orbits(self) -> Integers:
        """For each atom, the first that is equivalent to it."""
        return self.shifts.min(axis=0)[self.rotations].min(axis=0)

    def classify(self, values: Integers) -> tuple[float, int]:
        """A number that equivalent arrangements share, and how many operations keep this one."""
        checksums = abs(values[self.rotations] @ self._weights)
        return float(checksums.max()), int(np.count_nonzero(checksums == checksums.max()))

    def distance(self, first: Real, second: Real) -> float:
        """The largest difference on an atom, under the operation that makes it smallest."""
        shifted = first[self.shifts]
        return min(
            float(abs(shifted - sign * second[images]).max(axis=1).min())
            for images in self.rotations
            for sign in (1, -1)
        )

    @cached_property
    def _weights(self) -> Real:
        """Whole numbers, so that the sums are exact in any order, and so large that two never agree by chance."""
        return np.random.default_rng(0).integers(2**34, size=self.shifts.shape[1]).astype(float)[self.shifts].T
