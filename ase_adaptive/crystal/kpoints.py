"""Sampling of the Brillouin zone. Points are in reduced coordinates."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.numerics.arrays import Integers, Real


@dataclass(frozen=True, eq=False)
class KPoints:
    points: Real  # irreducible
    weights: Real  # sum to 1
    all_points: Real
    representatives: Integers  # for each of all_points, its index in points

    def __len__(self) -> int:
        return len(self.points)


def listed(points: Real) -> KPoints:
    """Points of equal weight, as they are."""
    return KPoints(points, np.full(len(points), 1 / len(points)), points, np.arange(len(points)))


@dataclass(frozen=True)
class Mesh:
    """Monkhorst and Pack, Phys. Rev. B 13, 5188 (1976), moved by an offset."""

    size: tuple[int, int, int]
    offset: tuple[float, float, float]

    @classmethod
    def through_gamma(cls, size: tuple[int, int, int]) -> "Mesh":
        x, y, z = (0.0 if n % 2 else 0.5 / n for n in size)
        return cls(size, (x, y, z))

    @cached_property
    def points(self) -> Real:
        return (np.indices(self.size).reshape(3, -1).T + 0.5) / self.size - 0.5 + self.offset

    def is_kept_by(self, rotation: Integers) -> bool:
        return self._on_indices(rotation) is not None

    def reduced(self, rotations: Integers) -> KPoints:
        """One point of each star under a group, such as ``Symmetry.k_rotations``."""
        last = np.arange(math.prod(self.size)).reshape(self.size)
        indices = np.indices(self.size, sparse=True)
        for rotation in np.unique(rotations, axis=0):
            if (mapping := self._on_indices(rotation)) is not None:
                # Most entries of the matrix are zero, so each new index varies along few axes and takes little room.
                x, y, z = (
                    (start + sum(factor * index for factor, index in zip(column, indices, strict=True) if factor)) % n
                    for column, start, n in zip(mapping[0].T, mapping[1], self.size, strict=True)
                )
                np.maximum(last, (x * self.size[1] + y) * self.size[2] + z, out=last)
        chosen, representatives, counts = np.unique(last.ravel(), return_inverse=True, return_counts=True)
        return KPoints(self.points[chosen], counts / counts.sum(), self.points, representatives)

    def _on_indices(self, rotation: Integers) -> tuple[Integers, Integers] | None:
        """M and c such that the point of indices i goes to that of i M + c, or None if a point leaves the mesh."""
        size = np.array(self.size)
        first = 0.5 / size - 0.5 + self.offset
        steps = np.vstack([rotation * (size > 1)[:, None] / size[:, None], first @ rotation - first]) * size
        whole = np.rint(steps).astype(np.intp)
        return None if abs(steps - whole).max() > 1e-8 else (whole[:3], whole[3])
