"""The space group, as far as the k-point mesh and the FFT grid share it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ase_adaptive.crystal.magnetic_group import MagneticOrder, SpinOperations
from ase_adaptive.crystal.space_group import space_group
from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.numerics.arrays import Array, Integers, Real

TOLERANCE = 1.89e-5  # 1e-5 Å


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Operations x → R x + t on reduced coordinates: one for each rotation, times the pure shifts of a supercell.

    With spinors, a rotation comes once for each way in which it can turn the spin, and the shifts keep the spin.
    """

    cell: Real
    rotations: Integers
    translations: Real
    images: Integers  # (operation, atom): the atom that each is sent to
    shifts: Real
    shift_images: Integers
    found: int = 1  # operations of the crystal itself
    spin: SpinOperations | None = None  # only for spinors

    def __len__(self) -> int:
        return len(self.rotations) * len(self.shifts)

    @property
    def is_trivial(self) -> bool:
        """Whether it leaves every density as it is."""
        return len(self) == 1 and (self.spin is None or len(self.spin.alone) == 1)

    @cached_property
    def cartesian_rotations(self) -> Real:
        return _cartesian(self.rotations, self.cell)

    @property
    def k_rotations(self) -> Integers:
        """k is equivalent to k times each. One that reverses time also reverses k."""
        if self.spin is None:
            return np.concatenate([self.rotations, -self.rotations])
        signs = np.sign(np.linalg.det(self.spin.alone[:, None] @ self.spin.rotations)).astype(np.intp)
        return (signs[..., None, None] * self.rotations).reshape(-1, 3, 3)

    def subgroup(self, kept: Array) -> "Symmetry":
        """With only some of the rotations."""
        rotations, translations, images = self.rotations[kept], self.translations[kept], self.images[kept]
        spin = self.spin and self.spin.subset(kept)
        return replace(self, rotations=rotations, translations=translations, images=images, spin=spin)

    @cached_property
    def inversion_centre(self) -> Real | None:
        """One that makes the orbitals real, which spinors never are."""
        inversions = np.flatnonzero((self.rotations == -np.eye(3)).all(axis=(1, 2)))
        return self.translations[inversions[0]] / 2 if len(inversions) and self.spin is None else None

    @cached_property
    def names(self) -> Integers:
        """A row for each operation, shift by shift: its rotation, and the atom to which it sends the first.

        Unlike a translation, that stays the same while the atoms and the cell move.
        """
        return _names(
            np.tile(self.rotations, (len(self.shifts), 1, 1)), self.shift_images[:, self.images[:, 0]].ravel()
        )

    def average_vectors(self, vectors: Real) -> Real:
        """The symmetric part of one Cartesian vector on each atom."""
        vectors = vectors[self.shift_images].mean(axis=0)
        return (vectors[self.images] @ self.cartesian_rotations).mean(axis=0)

    def average_matrices(self, images: Real) -> Real:
        """From on-site matrices of shape (row, operation, ..., i, j), each turned back in space, to their mean."""
        return images.mean(axis=1) if self.spin is None or len(images) == 1 else self.spin.average_matrices(images)

    @cached_property
    def forbids_forces(self) -> bool:
        """But for one that is the same on all atoms."""
        push = self.average_vectors(np.sin(np.arange(3.0 * self.images.shape[1]) ** 2 + 1).reshape(-1, 3))
        return bool(abs(push - push.mean(axis=0)).max() < 1e-10)

    def average_tensor(self, tensor: Real) -> Real:
        rotations = self.cartesian_rotations
        return (rotations.transpose(0, 2, 1) @ (tensor + tensor.T) @ rotations).mean(axis=0) / 2


def no_symmetry(structure: Structure, spin: SpinOperations | MagneticOrder | None = None) -> Symmetry:
    """Time reversal stays where it holds."""
    same = np.arange(len(structure))[None]
    identity, zero = np.eye(3, dtype=np.intp)[None], np.zeros((1, 3))
    return Symmetry(
        structure.cell, identity, zero, same, zero, same, spin=None if spin is None else spin.without_the_crystal()
    )


def find_symmetry(
    structure: Structure,
    labels: Sequence[Hashable],
    grid_shape: Sequence[int],
    keeps: Callable[[Integers], bool],
    cuts: Mapping[int, float] | None = None,
    subgroup: Integers | None = None,
    order: MagneticOrder | None = None,
) -> tuple[Symmetry, Structure]:
    """The operations that respect the labels and the grid and whose rotation ``keeps`` allows.

    ``cuts`` has the axes along which the structure has no images, each with the reduced coordinate at which it ends.
    With a ``subgroup``, only operations that have one of those ``names`` are used. Spinors have a magnetic ``order``.

    Also returns the structure made exactly symmetric. Otherwise a deviation within the tolerance would enter the
    sum over irreducible k-points at first order.
    """
    numbering = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    kinds = np.array([numbering[label] for label in labels])
    for tolerance in (TOLERANCE, TOLERANCE / 30):  # on the edge of a tolerance the operations may not form a group
        symmetry = _search(structure, kinds, np.array(grid_shape), keeps, cuts or {}, subgroup, order, tolerance)
        if symmetry is None:
            continue
        ideal = structure if len(symmetry) == 1 else _idealised(structure, symmetry)
        spin = order.operations(_cartesian(symmetry.rotations, ideal.cell), symmetry.images) if order else None
        if (spin is None) == (order is None) and (ideal is structure or _misfit(ideal, symmetry) < 1e-10):
            return replace(symmetry, cell=ideal.cell, spin=spin), ideal
    return no_symmetry(structure, order), structure


def _search(
    structure: Structure,
    kinds: Integers,
    shape: Integers,
    keeps: Callable[[Integers], bool],
    cuts: Mapping[int, float],
    subgroup: Integers | None,
    order: MagneticOrder | None,
    tolerance: float,
) -> Symmetry | None:
    rotations, found = space_group(structure.cell, structure.positions % 1, kinds, tolerance)
    # Operations with the same pattern do the same to the moments. That of the identity is zero.
    patterns = np.zeros((len(rotations), 1), np.intp)
    if order is not None:
        images = _images(structure, rotations, found)
        kept = order.is_kept(_cartesian(rotations, structure.cell), images)
        rotations, found, patterns = rotations[kept], found[kept], order.classes[images[kept]] - order.classes
    translations = np.rint(found * shape) / shape
    on_grid = np.linalg.norm((translations - found) @ structure.cell, axis=1) < 2 * tolerance
    on_grid &= (rotations * shape[:, None] % shape == 0).all(axis=(1, 2))
    usable = on_grid & _need_no_images(rotations, translations, structure, cuts)
    if subgroup is not None:
        names = _names(rotations, _nearest(rotations @ structure.positions[0] + translations, structure))
        allowed = set(map(tuple, subgroup.tolist()))
        usable &= [tuple(name) in allowed for name in names.tolist()]
    rotations, translations, patterns = rotations[usable], translations[usable], patterns[usable]
    shifts = translations[(rotations == np.eye(3)).all(axis=(1, 2)) & ~patterns.any(axis=1)]
    distinct = np.unique(np.hstack([rotations.reshape(-1, 9), patterns]), axis=0, return_index=True)[1]
    first = [i for i in np.sort(distinct) if keeps(rotations[i])]
    rotations, translations = rotations[first], translations[first]
    point_group = np.unique(rotations, axis=0)
    products = (point_group[:, None] @ point_group).reshape(-1, 3, 3)
    if not first or len(np.unique(products, axis=0)) != len(point_group):
        return None
    images = _images(structure, rotations, translations)
    shift_images = np.array([_nearest(structure.positions + shift, structure) for shift in shifts])
    return Symmetry(structure.cell, rotations, translations, images, shifts, shift_images, len(found))


def _images(structure: Structure, rotations: Integers, translations: Real) -> Integers:
    operations = zip(rotations, translations, strict=True)
    return np.array([_nearest(structure.positions @ r.T + t, structure) for r, t in operations])


def _cartesian(rotations: Integers, cell: Real) -> Real:
    return cell.T @ rotations @ np.linalg.inv(cell.T)


def _names(rotations: Integers, images_of_first: Integers) -> Integers:
    return np.column_stack([rotations.reshape(-1, 9), images_of_first])


def _need_no_images(rotations: Integers, translations: Real, structure: Structure, cuts: Mapping[int, float]) -> Array:
    """Which operations leave the centre of the atoms in place along the cut axes, and turn no other axis into them."""
    axes, ends = list(cuts), np.array(list(cuts.values()))
    centre = np.zeros(3)
    centre[axes] = ((structure.positions[:, axes] - ends) % 1).mean(axis=0) + ends
    moves = nearest_image(rotations @ centre + translations - centre)[:, axes]
    mixing = np.delete(rotations[:, axes], axes, axis=2)
    return (abs(moves).sum(axis=1) < 1e-4) & (abs(mixing).sum(axis=(1, 2)) == 0)


def _nearest(points: Real, structure: Structure) -> Integers:
    """The atom at each point. It is among those where some smooth periodic function has nearly the same value."""
    wanted, keys = (np.cos(2 * np.pi * x + [1, 2, 3]) @ np.sqrt([2, 3, 5]) for x in (points, structure.positions))
    order = keys.argsort()
    near = order[(np.searchsorted(keys[order], wanted)[:, None] + np.arange(-8, 8)).clip(0, len(order) - 1)]
    offsets = nearest_image(points[:, None] - structure.positions[near])
    return near[np.arange(len(points)), np.einsum("ijx,ijx->ij", offsets, offsets).argmin(axis=1)]


def _idealised(structure: Structure, symmetry: Symmetry) -> Structure:
    def square_root(metric: Real) -> Real:
        values, vectors = np.linalg.eigh(metric)
        return (vectors * np.sqrt(values)) @ vectors.T

    rotations, positions = symmetry.rotations, structure.positions
    metric = structure.cell @ structure.cell.T
    ideal_metric = (rotations.transpose(0, 2, 1) @ metric @ rotations).mean(axis=0)
    cell = square_root(ideal_metric) @ np.linalg.solve(square_root(metric), structure.cell)
    positions = positions + _shift_offsets(positions, symmetry).mean(axis=0)
    back = np.linalg.inv(rotations).transpose(0, 2, 1)
    positions = positions + (_rotation_offsets(positions, symmetry) @ back).mean(axis=0)
    return Structure(cell, positions, structure.pseudos)


def _shift_offsets(positions: Real, symmetry: Symmetry) -> Real:
    return nearest_image(positions[symmetry.shift_images] - positions - symmetry.shifts[:, None])


def _rotation_offsets(positions: Real, symmetry: Symmetry) -> Real:
    moved = positions @ symmetry.rotations.transpose(0, 2, 1) + symmetry.translations[:, None]
    return nearest_image(positions[symmetry.images] - moved)


def _misfit(structure: Structure, symmetry: Symmetry) -> float:
    return max(abs(offsets(structure.positions, symmetry)).max() for offsets in (_shift_offsets, _rotation_offsets))
