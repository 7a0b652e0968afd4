"""The operations that bring a structure near to itself, such as those that a small displacement has broken."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.crystal.space_group import space_group
from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.numerics.arrays import Integers, Real

# A rotation must keep the lengths and angles of the cell to this share.
METRIC_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Operation:
    """x → R x + t on reduced coordinates. The *image* of a function f is f(R x + t)."""

    rotation: Integers
    translation: Real
    images: Integers  # the atom that each is sent near to
    flips_spin: bool = False

    @cached_property
    def inverse_rotation(self) -> Integers:
        return np.rint(np.linalg.inv(self.rotation)).astype(np.intp)

    def image_of(self, positions: Real) -> Real:
        """Where the atoms are in the image of a structure."""
        return (positions[..., self.images, :] - self.translation) @ self.inverse_rotation.T


def near_symmetries(structure: Structure, kinds: Integers, points: Real, tolerance: float) -> tuple[Integers, Real]:
    """Rotations and rough translations. The rotations are exact for the cell, and for these k-points."""
    rotations, translations = space_group(structure.cell, structure.positions % 1, kinds, tolerance)
    metric = structure.cell @ structure.cell.T
    lengths, mesh = np.sqrt(metric.diagonal()), _as_set(points)
    distinct, which = np.unique(rotations, axis=0, return_inverse=True)
    strains = abs((distinct.mT @ metric @ distinct - metric) / np.outer(lengths, lengths)).max(axis=(1, 2))
    keeps_mesh = np.array([np.array_equal(_as_set(points @ rotation), mesh) for rotation in distinct])
    usable = (keeps_mesh & (strains < METRIC_TOLERANCE))[which.ravel()]
    return rotations[usable], np.array(translations)[usable]


def fitted_operation(structure: Structure, rotation: Integers, translation: Real, moments: Real) -> Operation | None:
    """With the translation that suits most atoms. None unless it keeps the moments, or reverses them all."""
    offsets = nearest_image(structure.positions - (structure.positions @ rotation.T + translation)[:, None])
    images = np.linalg.norm(offsets @ structure.cell, axis=2).argmin(axis=1)
    is_permutation = len(set(images.tolist())) == len(images)
    if not is_permutation or any(structure.pseudos[b] is not a for a, b in zip(structure.pseudos, images, strict=True)):
        return None
    translation = translation + np.median(offsets[np.arange(len(images)), images], axis=0)
    for sign in (1, -1):
        if np.array_equal(sign * moments[images], moments):
            return Operation(rotation, translation, images, flips_spin=sign < 0)
    return None


def _as_set(points: Real) -> Integers:
    """The k-points and their opposites, rounded and sorted."""
    steps = 2**20
    return np.unique(np.rint(np.vstack([points, -points]) * steps).astype(np.int64) % steps @ steps ** np.arange(3))
