"""Sampling of the Brillouin zone. Points are in reduced coordinates."""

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

    @cached_property
    def points(self) -> Real:
        return (np.indices(self.size).reshape(3, -1).T + 0.5) / self.size - 0.5 + self.offset

    def is_kept_by(self, rotation: Integers) -> bool:
        return self._indices(self.points @ rotation) is not None

    def reduced(self, rotations: Integers) -> KPoints:
        """One point of each star under the rotations and time reversal."""
        images = [self._indices(sign * self.points @ rotation) for rotation in rotations for sign in (1, -1)]
        last = np.max([image for image in images if image is not None], axis=0)
        chosen, representatives, counts = np.unique(last, return_inverse=True, return_counts=True)
        return KPoints(self.points[chosen], counts / counts.sum(), self.points, representatives)

    def _indices(self, points: Real) -> Integers | None:
        """Where the points are in the mesh, or None if one is not on it."""
        steps = (points - self.points[0]) * self.size
        whole = np.rint(steps).astype(np.intp)
        if abs(steps - whole).max() > 1e-8:
            return None
        return np.asarray(np.ravel_multi_index(tuple(whole.T), self.size, mode="wrap"))
