"""What one geometry leaves behind, and its images under the operations of the lattice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.basis.miller import places_among
from ase_adaptive.crystal.near_symmetry import Operation
from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.electrons.bands import Levels
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Complex, Integers, Real
from ase_adaptive.scf.orbital_transfer import OrbitalSet
from ase_adaptive.terms.base import MovableComponent


@dataclass(frozen=True, eq=False)
class PastGeometry:
    cell: Real
    positions: Real
    miller: Integers  # of the remainders
    orbitals: OrbitalSet | None
    levels: Levels
    converged: bool
    potential: Fields  # less that of free atoms
    density: Fields  # likewise
    excess: Fields  # of the potential over that of the density, which is not quite self-consistent
    outdated: bool = False  # whether the keywords have changed since

    def offsets(self, structure: Structure, operation: Operation | None = None) -> Real:
        """Where the atoms were, seen from where they are; then the strain, as the change of a bond along each axis."""
        positions = operation.image_of(self.positions) if operation else self.positions
        strain = np.linalg.solve(structure.cell, self.cell) - np.eye(3)
        return np.vstack([nearest_image(positions - structure.positions) @ structure.cell, 5 * strain])

    def on_grid(self, fields: Fields, grid: Grid) -> Fields:
        if self.miller is grid.miller:
            return fields
        return fields.mapped(lambda part: grid.adopt(part, self.miller, float(abs(np.linalg.det(self.cell)))))


@dataclass(frozen=True, eq=False)
class Source:
    """An earlier geometry or an image of it, as a point to interpolate from."""

    past: PastGeometry
    offsets: Real
    operation: Operation | None = None

    def remainder(self, which: Callable[[PastGeometry], Fields], model: Model) -> Real:
        fields = self.past.on_grid(which(self.past), model.basis.grid)
        image = image_of_fields(fields, self.operation, model) if self.operation else fields
        assert image is not None
        return image.flat()

    @property
    def orbitals(self) -> OrbitalSet | None:
        known = self.past.orbitals
        return known.image(self.operation) if known and self.operation else known


def image_of_fields(fields: Fields, operation: Operation, model: Model) -> Fields | None:
    """None if a term tells apart the atoms that the operation exchanges."""
    cell, spins = model.structure.cell, slice(None, None, -1 if operation.flips_spin else 1)
    rotation, others = cell.T @ operation.rotation @ np.linalg.inv(cell.T), dict(fields.others)
    for component in (component for component in model.components if component.name in fields.onsite):
        if not isinstance(component, MovableComponent):
            return None
        if (image := component.image(fields.others[component.name], rotation, operation.images)) is None:
            return None
        others[component.name] = image[spins]
    return Fields(fields.smooth, others).mapped(lambda part: _image_on_grid(part[spins], operation, model.basis.grid))


def _image_on_grid(fields: Complex, operation: Operation, grid: Grid) -> Complex:
    """f′(m R) = f(m) exp(2πi m·t). The grid has one of m and −m, or neither if it was rounded out of the sphere."""
    wanted = (grid.miller @ operation.inverse_rotation.astype(float)).astype(np.intp)
    places = places_among(np.vstack([grid.miller, -grid.miller[1:]]), wanted)
    whole = np.hstack([fields, fields[:, 1:].conj(), np.zeros((len(fields), 1))])
    return whole[:, places] * np.exp(2j * np.pi * (wanted @ operation.translation))
