"""What the operations of a crystal do to the spin of spinors.

Each turns the magnetisation by an orthogonal matrix S, and reverses time if det S = −1. With spin-orbit coupling m is
an axial vector, so S = ±R: a magnetic space group. Without it, S is free of the lattice: a spin space group.
Litvin and Opechowski, Physica 76, 538 (1974).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.pauli import row_map

# Of the largest moment. It passes components with four digits, and stops any canting that was meant.
MOMENT_TOLERANCE = 1e-4
# Each about squares the misfit between the moments and their operations.
IDEALISING_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class SpinOperations:
    rotations: Real  # S for each operation of the crystal
    alone: Real  # the group of those that move no atom, such as time reversal; the identity is first

    @property
    def has_time_reversal(self) -> bool:
        return any(np.allclose(rotation, -np.eye(3)) for rotation in self.alone)

    @property
    def lets_moments_turn(self) -> bool:
        """The mean of the group projects on the directions that they can have: none, a line, a plane or all."""
        return bool(round(np.trace(self.alone.mean(axis=0))) > 1)

    def without_the_crystal(self) -> "SpinOperations":
        return _time_reversal_only(self.has_time_reversal)

    def subset(self, kept: Array) -> "SpinOperations":
        return replace(self, rotations=self.rotations[kept])

    def average_matrices(self, images: Real) -> Real:
        """From real forms of Hermitian matrices, of shape (row, operation, ..., i, j), to their mean over the group."""
        mean = _turned_back(images, self.rotations)
        return _turned_back(np.repeat(mean[:, None], len(self.alone), axis=1), self.alone)


class MagneticOrder:
    def __init__(self, moments: Real, spin_orbit: bool) -> None:
        self._moments, self._spin_orbit = moments / (np.linalg.norm(moments, axis=1).max() or 1), spin_orbit
        _, sizes, axes = np.linalg.svd(self._moments.T @ self._moments)
        rank = np.count_nonzero(sizes > MOMENT_TOLERANCE**2 * sizes[0])
        self._span, self._across = axes[:rank], axes[rank:]

    @cached_property
    def classes(self) -> Integers:
        """For each atom, the first with the same moment."""
        return np.array([np.argmax(abs(self._moments - m).max(axis=1) < MOMENT_TOLERANCE) for m in self._moments])

    def is_kept(self, rotations: Real, images: Integers) -> Array:
        """For each Cartesian rotation, with the atoms to which it sends all."""
        return _misfits(self._moments, self._fitted(self._moments, rotations, images), images) < 2 * MOMENT_TOLERANCE

    def operations(self, rotations: Real, images: Integers) -> SpinOperations | None:
        """None unless they form a group, which they do if nearby moments have them exactly."""
        moments = self._moments[self.classes] @ self._span.T @ self._span
        for _ in range(IDEALISING_ROUNDS):
            moments = (moments[images] @ self._fitted(moments, rotations, images)).mean(axis=0)
        turns = self._fitted(moments, rotations, images)
        return SpinOperations(turns, self._alone()) if _misfits(moments, turns, images).max() < 1e-10 else None

    def without_the_crystal(self) -> SpinOperations:
        return _time_reversal_only(not self._moments.any())

    def _fitted(self, moments: Real, rotations: Real, images: Integers) -> Real:
        """The S that best send each moment to that of its atom's image."""
        products = moments[images].mT @ moments
        if self._spin_orbit:
            axial = rotations * np.sign(np.linalg.det(rotations))[:, None, None]
            return axial * np.where((axial * products).sum(axis=(1, 2), keepdims=True) < 0, -1, 1)
        left, _, right = np.linalg.svd(self._span @ products @ self._span.T)
        return self._span.T @ left @ right @ self._span + self._across.T @ self._across

    def _alone(self) -> Real:
        """Without coupling, the mirrors that hold all moments. They keep collinear and coplanar orders so."""
        if self._spin_orbit:
            return self.without_the_crystal().alone
        signs = product((1, -1), repeat=len(self._across))
        return np.array([self._span.T @ self._span + (self._across.T * some) @ self._across for some in signs])


def _time_reversal_only(holds: bool) -> SpinOperations:
    return SpinOperations(np.eye(3)[None], np.array([np.eye(3), -np.eye(3)][: 1 + holds]))


def _misfits(moments: Real, turns: Real, images: Integers) -> Real:
    return abs(moments[images] - moments @ turns.mT).max(axis=(1, 2))


def _turned_back(images: Real, turns: Real) -> Real:
    """Reversing time conjugates a Hermitian matrix, which transposes its real form."""
    reverses = (np.linalg.det(turns) < 0).reshape(-1, *[1] * (images.ndim - 2))
    return np.tensordot(row_map(turns), np.where(reverses, images.mT, images), ((1, 0), (0, 1))) / len(turns)
