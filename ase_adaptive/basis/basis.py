"""Everything about the discretisation that does not depend on where the atoms are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ase_adaptive.basis.distribution import Distribution
from ase_adaptive.basis.grid import Grid, Shape, smallest_shape
from ase_adaptive.basis.groups import block_owners, largest_group
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.spin import Spin
from ase_adaptive.basis.transforms import Transforms
from ase_adaptive.basis.tuning import fastest_transforms
from ase_adaptive.crystal.kpoints import KPoints
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.threads import Team

Item = TypeVar("Item")
Result = TypeVar("Result")

# The share of the potential's radius in G, and of the grid's points along each axis, that the coarse H keeps.
COARSE_SHARE = 0.6
# With fewer, a product with the projectors or a transform takes no longer than the Python around it.
FEW_PLANE_WAVES = 5000


class Block(NamedTuple):
    """The Hamiltonian couples neither spin channels nor k-points."""

    spin: int
    k: int


@dataclass(frozen=True, eq=False)
class Basis:
    grid: Grid
    ecut: float
    kpoints: KPoints
    spin: Spin
    inversion_centre: Real | None
    expected_bands: int  # only to judge whether tuning pays
    single: bool  # whether single precision may be used
    team: Team
    ranks: Ranks

    @cached_property
    def whole_spheres(self) -> list[Sphere]:
        arguments = self.grid.cell, self.ecut, self.inversion_centre, self.spin.components
        return [Sphere.around(k, *arguments) for k in self.kpoints.points]

    @cached_property
    def spheres(self) -> list[Sphere]:
        """The plane waves that this rank's orbitals run over."""
        shared = {block.k for block in self.blocks if len(self.group) > 1}
        return [
            sphere.divided(Distribution(self.ranks, self.group, len(sphere))) if k in shared else sphere
            for k, sphere in enumerate(self.whole_spheres)
        ]

    @cached_property
    def owners(self) -> dict[Block, range]:
        """The group of ranks that has each block."""
        spheres = self.whole_spheres
        # Even in an odd cell, each rank of a group needs a plane wave and its mirror image.
        largest = min(largest_group(self.grid.volume, self.ecut), max(min(map(len, spheres)) // 2, 1))
        owners = block_owners([sphere.is_real for sphere in spheres], self.spin.channels, self.ranks.size, largest)
        return {Block(*block): group for block, group in owners.items()}

    @cached_property
    def blocks(self) -> list[Block]:
        """Those of this rank."""
        return [block for block, owners in self.owners.items() if self.ranks.rank in owners]

    @cached_property
    def group(self) -> range:
        """The ranks that have the same blocks as this one."""
        return self.owners[self.blocks[0]] if self.blocks else range(self.ranks.rank, self.ranks.rank + 1)

    def map_blocks(self, function: Callable[[Item, Team], Result], items: Sequence[Item]) -> list[Result]:
        """Work on one item for each of some blocks. A group takes them in turn, so that its messages stay in order."""
        if len(self.group) > 1:
            return [function(item, self.team) for item in items]
        return self.team.share(function, items)

    def map_light(self, function: Callable[[Item, Team], Result], items: Sequence[Item]) -> list[Result]:
        """The same for many short operations on each block. On small spheres, threads would only wait for Python."""
        if len(self.group) == 1 and len(self.whole_spheres[0]) < FEW_PLANE_WAVES:
            return [function(item, self.team.part(1)) for item in items]
        return self.map_blocks(function, items)

    def sum_over_groups(self, values: Array) -> Array:
        """Of values that all ranks of a group have alike."""
        return self.ranks.sum(values if self.ranks.rank == self.group[0] else np.zeros_like(values))

    def whole_rows(self, block: Block, rows: Array | None, wanted: bool = True) -> Array:
        """From the rows of the block's owners. All ranks call this, and those that want none get an empty array."""
        owners, waves, components = self.owners[block], len(self.whole_spheres[block.k]), self.spin.components
        distribution, whole = Distribution(self.ranks, owners, waves), np.zeros(0)
        for owner in owners:
            piece = self.ranks.broadcast(rows, owner)
            assert piece is not None
            if len(owners) == 1:
                whole = piece if wanted else whole
            elif wanted:
                whole = np.empty((len(piece), components * waves), piece.dtype) if owner == owners[0] else whole
                whole[:, distribution.columns(owner, components)] = piece
        return whole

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

    @property
    def is_compiled(self) -> bool:
        """Whether the job runs on compiled kernels."""
        return self.transforms.method == "compiled"

    @cached_property
    def coarse_grid(self) -> Grid:
        """For the leading entries of a potential. Its shorter waves hardly act on a correction to an orbital."""
        return self.grid.coarser(COARSE_SHARE * 2 * np.sqrt(2 * self.ecut))

    @cached_property
    def coarse_transforms(self) -> Transforms:
        """On the smallest grid that holds both those entries and the orbitals, so products alias a little."""
        indices = self.coarse_grid.miller, *(sphere.miller for sphere in self.whole_spheres)
        reach = np.max([abs(miller).max(axis=0) for miller in indices], axis=0)
        return self._fastest(self.coarse_grid, tuple((2 * reach + 1).tolist()), exact_shape=False)

    def _fastest(self, grid: Grid, shape: Shape, exact_shape: bool) -> Transforms:
        # Of the whole job, so that all ranks choose one shape and round alike.
        orbitals = len(self.owners) * self.expected_bands * self.spin.components
        rows = self.spin.rows_per_channel
        return fastest_transforms(grid, self.whole_spheres, shape, exact_shape, orbitals, self.single, rows)
