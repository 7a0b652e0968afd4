"""Magnetic vectors point by point, and the share of each atom in each point."""

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Gaussian
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.pauli import CORNERS, VECTOR_ROWS, magnetisation
from ase_adaptive.terms.base import ShellComponent

# An atom's share of a point is its Gaussian, of this width, over the sum of all.
WIDTH = 1.1
# All atoms share alike in the far vacuum, where the Gaussians are under this share of their peak.
LEAST_WEIGHT = 1e-6


class Points:
    """The points of the grid, and then the on-site entries. Vectors on them have the shape (axis, point)."""

    def __init__(self, model: Model) -> None:
        self.model, self._grid, self._team = model, model.basis.grid, model.basis.team
        owners = {name: np.zeros(size, np.intp) for name, size in model.layout.sizes.items()}
        for species in model.matrices.species:
            owners[model.matrices.name][species.entries] = species.atoms.repeat(len(species.augmentation.multipoles))
        for part in model.components:
            for atom, _, entries in part.shell_entries() if isinstance(part, ShellComponent) else ():
                owners[part.name][entries] = atom
        self.owners = np.concatenate([np.zeros(0, np.intp), *owners.values()])  # the atom of each on-site entry
        self.on_grid = int(np.prod(self._grid.shape))

    def magnetisation(self, density: Real) -> Real:
        fields = self.model.layout.split(density)
        smooth = [self._grid.to_real(axis, team=self._team).ravel() for axis in magnetisation(fields.smooth)]
        return np.hstack([smooth, *map(magnetisation, fields.others.values())])

    def field(self, potential: Real) -> Real:
        return self.magnetisation(potential) / VECTOR_ROWS

    def potential(self, field: Real) -> Real:
        """The inverse of ``field``, with no scalar part."""
        smooth = [self._grid.to_fourier(axis[: self.on_grid].reshape(self._grid.shape), self._team) for axis in field]
        sizes, corners = self.model.layout.sizes, CORNERS[VECTOR_ROWS]
        parts = np.split(corners @ field[:, self.on_grid :], np.cumsum(list(sizes.values()), dtype=int), axis=1)
        return Fields(corners @ np.array(smooth), dict(zip(sizes, parts, strict=False))).flat()

    def density(self, vectors: Real) -> Real:
        """The inverse of ``magnetisation``, with no charge."""
        return self.potential(vectors) / VECTOR_ROWS


class Regions:
    """A smooth partition of the points among some of the atoms. Another atom follows the nearest of those."""

    def __init__(self, points: Points, members: Array) -> None:
        self._points, self.members, model = points, members, points.model
        self._grid, self._team, self._gaussian = model.basis.grid, model.basis.team, Gaussian(1.0, WIDTH)
        self._floor = LEAST_WEIGHT / (2 * np.pi * WIDTH**2) ** 1.5 / members.sum()
        self._total = np.maximum(self._weighted(members.astype(float)), self._floor)
        nearby = np.maximum(self._overlaps(self._gaussians(members.astype(float)).field), 0)
        self._total_at_nuclei = nearby + self._floor * members.sum()

    def spread(self, values: Real) -> Real:
        """From the shape (axis, atom) to (axis, point)."""
        values = values * self.members
        smooth = [(self._weighted(axis) / self._total).ravel() for axis in values]
        return np.hstack([smooth, np.array([self._of_atoms(axis) for axis in values])[:, self._points.owners]])

    def sums(self, values: Real) -> Real:
        """The integral over each region: the adjoint of ``spread``."""
        points, grid, count, result = self._points, self._grid, len(self.members), []
        for axis in values:
            smooth = grid.to_fourier(axis[: points.on_grid].reshape(grid.shape) / self._total, self._team)
            onsite = np.bincount(points.owners, axis[points.on_grid :], count).astype(float)
            result.append(self._overlaps(smooth) + self._floor * grid.total(smooth) + self._to_members(onsite))
        return np.array(result) * self.members

    def _of_atoms(self, values: Real) -> Real:
        """A member's own value, and for another atom the mean of the members nearby."""
        nearby = self._overlaps(self._gaussians(values).field) + self._floor * values.sum()
        return np.where(self.members, values, nearby / self._total_at_nuclei)

    def _to_members(self, values: Real) -> Real:
        """The adjoint."""
        of_others = values * ~self.members / self._total_at_nuclei
        return values + self._overlaps(self._gaussians(of_others).field) + self._floor * of_others.sum()

    def _weighted(self, values: Real) -> Real:
        return self._grid.to_real(self._gaussians(values).field, team=self._team) + self._floor * values.sum()

    def _overlaps(self, field: Array) -> Real:
        return self._gaussians(None).overlaps(field)

    def _gaussians(self, weights: Real | None) -> AtomicField:
        return AtomicField(self._points.model.sites, lambda pseudo: self._gaussian, weights)
