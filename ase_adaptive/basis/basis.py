"""Everything about the discretisation that does not depend on where the atoms are."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ase_adaptive.basis.grid import Grid, Shape, smallest_shape
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import Transforms
from ase_adaptive.basis.tuning import fastest_transforms
from ase_adaptive.crystal.kpoints import KPoints
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.threads import Team

# The share of the potential's radius in G, and of the grid's points along each axis, that the coarse H keeps.
COARSE_SHARE = 0.6


class Block(NamedTuple):
    """The Hamiltonian does not couple spins or k-points."""

    spin: int
    k: int


@dataclass(frozen=True, eq=False)
class Basis:
    grid: Grid
    ecut: float
    kpoints: KPoints
    spins: int
    inversion_centre: Real | None
    expected_bands: int  # only to judge whether tuning pays
    single: bool  # whether single precision may be used
    team: Team
    ranks: Ranks

    @cached_property
    def spheres(self) -> list[Sphere]:
        return [Sphere.around(k, self.grid.cell, self.ecut, self.inversion_centre) for k in self.kpoints.points]

    @cached_property
    def owners(self) -> dict[Block, int]:
        """The rank of each block: runs of equal cost, the costly complex blocks first."""
        order = sorted(range(len(self.spheres)), key=lambda k: self.spheres[k].is_real)
        blocks = [Block(spin, k) for k in order for spin in range(self.spins)]
        costs = np.array([1.0 if self.spheres[block.k].is_real else 2.5 for block in blocks])
        middles = (np.cumsum(costs) - costs / 2) / costs.sum()
        return dict(zip(blocks, (middles * self.ranks.size).astype(int).tolist(), strict=True))

    @cached_property
    def blocks(self) -> list[Block]:
        """Those of this rank."""
        return [block for block, owner in self.owners.items() if owner == self.ranks.rank]

    @cached_property
    def product_grid(self) -> Grid:
        """For the leading entries of a field: all that products of two orbitals have. Augmentation needs the rest."""
        radius = 2 * np.sqrt(2 * self.ecut) * (1 + 1e-9)
        return self.grid if self.grid.g2[-1] <= radius**2 else self.grid.coarser(radius)

    @cached_property
    def transforms(self) -> Transforms:
        unaliased = smallest_shape(self.grid.cell, 2 * np.sqrt(2 * self.ecut))
        aliased = any(have < need for have, need in zip(self.grid.shape, unaliased, strict=True))
        return self._fastest(self.product_grid, self.grid.shape if aliased else unaliased, exact_shape=aliased)

    @cached_property
    def coarse_grid(self) -> Grid:
        """For the leading entries of a potential. Its shorter waves hardly act on a correction to an orbital."""
        return self.grid.coarser(COARSE_SHARE * 2 * np.sqrt(2 * self.ecut))

    @cached_property
    def coarse_transforms(self) -> Transforms:
        """On the smallest grid that holds both those entries and the orbitals, so products alias a little."""
        indices = self.coarse_grid.miller, *(sphere.miller for sphere in self.spheres)
        reach = np.max([abs(miller).max(axis=0) for miller in indices], axis=0)
        return self._fastest(self.coarse_grid, tuple((2 * reach + 1).tolist()), exact_shape=False)

    def _fastest(self, grid: Grid, shape: Shape, exact_shape: bool) -> Transforms:
        orbitals = len(self.blocks) * self.expected_bands
        return fastest_transforms(grid, self.spheres, shape, exact_shape, orbitals, self.single)
