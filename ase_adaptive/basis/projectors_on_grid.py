"""A local potential and projectors together, in one visit to the coarse grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ase_adaptive.basis.grid_projectors import GridProjectors, Projector
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import Transforms
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.runtime.threads import Scratch

# In units of one multiplication of the projectors in reciprocal space: what one on the grid costs, with its share of
# gathering and of unused lanes, and what each point of the grid costs more for being kept in memory.
PRODUCT_COST, POINT_COST = 2.0, 25.0


class ProjectorsOnGrid:
    def __init__(self, transforms: Transforms, projectors: GridProjectors) -> None:
        from ase_adaptive.basis.kernels.batches import BatchKernel

        self._transforms = transforms
        sites = [replace(site, points=site.points[:, transforms.axes]) for site in projectors.sites()]
        self._kernel = BatchKernel(tuple(transforms.shape[axis] for axis in transforms.axes), sites)
        self._places: dict[Sphere, Any] = {}

    @classmethod
    def if_quicker(
        cls,
        transforms: Transforms,
        structure: Structure,
        projectors: Mapping[Pseudopotential, Sequence[Projector]],
        ecut: float,
        spheres: Sequence[Sphere],
    ) -> "ProjectorsOnGrid | None":
        """Than the same projectors in reciprocal space."""
        if transforms.method != "compiled":
            return None
        rows = sum(2 * radial.l + 1 for pseudo in structure.pseudos for _, radial in projectors[pseudo])
        plain = rows * np.mean([len(sphere) * (1 if sphere.is_real else 2) for sphere in spheres])
        if plain < (least := POINT_COST * math.prod(transforms.shape)):
            return None
        on_grid = GridProjectors(structure, projectors, transforms.shape, transforms.start, math.sqrt(2 * ecut))
        return cls(transforms, on_grid) if least + PRODUCT_COST * on_grid.products < plain else None

    def apply(self, sphere: Sphere, rows: Array, potential: Array, out: Array, scratch: Scratch) -> None:
        """On a whole sphere, in single precision. The potential has the kernels' axes in reverse."""
        box, axes = self._transforms.box_for(sphere, rows.dtype), self._transforms.axes
        if (places := self._places.get(sphere)) is None:
            places = self._kernel.locate(box, sphere.miller[:, axes].astype(np.intp), sphere.k[axes])
            self._places[sphere] = places
        self._kernel.apply(box, rows, places, potential, out, scratch)
