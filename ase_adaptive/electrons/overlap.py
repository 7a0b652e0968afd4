"""The metric of the orbitals, S = 1 + Σ |p_i⟩ q_ij ⟨p_j|. With norm-conserving pseudopotentials alone, it is 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.numerics.linalg import BlockDiagonal, combine
from ase_adaptive.runtime.threads import Team


@dataclass(frozen=True, eq=False)
class Overlap:
    structure: Structure

    @cached_property
    def projectors(self) -> AtomicFunctions:
        """Those of the ultrasoft and PAW atoms."""
        species = self.structure.species
        return AtomicFunctions(
            self.structure, {p: p.augmentation.projectors if p.augmentation else () for p in species}
        )

    @cached_property
    def charges(self) -> BlockDiagonal:
        """q_ij."""
        species = self.structure.species.items()
        return BlockDiagonal(
            [np.array([p.augmentation.overlap] * len(atoms)) for p, atoms in species if p.augmentation]
        )

    @property
    def is_identity(self) -> bool:
        return not len(self.projectors)

    def apply(self, sphere: Sphere, rows: Array, team: Team) -> Array:
        """S on each row."""
        if self.is_identity:
            return rows
        projectors = self.projectors.cached_rows(sphere, rows.dtype, team)
        return rows + sphere.superpose(self.charges @ sphere.project(projectors, rows, team), projectors, team)

    def gram(self, sphere: Sphere, rows: Array, team: Team) -> Array:
        """⟨row_i|S|row_j⟩."""
        plain = sphere.distribution.overlaps(rows, rows, team)
        if self.is_identity:
            return plain
        amplitudes = self.projectors.project(sphere, rows, team)
        return plain + amplitudes.conj().T @ (self.charges @ amplitudes)

    def partners(self, sphere: Sphere, left: Array, right: Array, team: Team) -> Array:
        """The χ for which 2 Re Σ_n ⟨left_n|δS|right_n⟩ = 2 Re Σ_i ⟨δp_i|χ_i⟩."""
        a, b = (self.charges @ self.projectors.project(sphere, rows, team) for rows in (left, right))
        return combine(a.conj().T, right, team) + combine(b.conj().T, left, team)
