"""The densities of single orbitals, and of pairs of them."""

from collections.abc import Mapping

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.transforms import sum_squares
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.response.shells import Amplitudes, Shells
from ase_adaptive.scf.response.space import ResponseSpace

# So many are made at once. Their augmentation charges need a field for each atom.
BATCH = 4


class OrbitalProducts:
    """Re ψ_i* ψ_j for each row (spin, k, i, j) of ``labels``, or Im if i > j. Each rank holds those of its blocks."""

    def __init__(
        self,
        space: ResponseSpace,
        shells: Shells,
        bands: Bands,
        amplitudes: Mapping[Block, Amplitudes],
        labels: Integers,
    ) -> None:
        self._space, self._count, basis = space, len(labels), bands.basis
        numbers = {block: np.flatnonzero((labels[:, :2] == block).all(axis=1)) for block in basis.blocks}

        def of_block(block: Block, team: Team) -> Array:
            pairs = labels[numbers[block], 2:]
            rows = np.empty((len(pairs), space.of_channels.shape[1]), np.float32)
            for some in (slice(start, start + BATCH) for start in range(0, len(pairs), BATCH)):
                fields = _densities(space, shells, bands, block, amplitudes[block], pairs[some], team)
                parts = fields.smooth.view(float), *fields.others.values()
                rows[some] = np.hstack([part.reshape(len(pairs[some]), -1) for part in parts])
            return rows

        blocks = [block for block in basis.blocks if len(numbers[block])]
        rows = basis.map_light(of_block, blocks)
        self._blocks = [(block.spin, numbers[block], own) for block, own in zip(blocks, rows, strict=True)]

    def integrals(self, potentials: Real) -> Real:
        """∫ V ψ_i* ψ_j, for a potential or for each of several columns."""
        result, of_channels = np.zeros((self._count, *potentials.shape[1:])), potentials[self._space.of_channels]
        narrow = of_channels.astype(np.float32)
        for spin, numbers, rows in self._blocks:
            result[numbers] = rows @ narrow[spin]
        return self._space.model.basis.ranks.sum(result)

    def density(self, coefficients: Real) -> Real:
        """The adjoint. It is not symmetrised."""
        result, of_channels = self._space.layout.zeros(), np.zeros(self._space.of_channels.shape, np.float32)
        for spin, numbers, rows in self._blocks:
            of_channels[spin] += coefficients[numbers].astype(np.float32) @ rows
        result[self._space.of_channels] = of_channels
        return self._space.model.basis.ranks.sum(result)


def _densities(
    space: ResponseSpace,
    shells: Shells,
    bands: Bands,
    block: Block,
    amplitudes: Amplitudes,
    pairs: Integers,
    team: Team,
) -> Fields:
    """With the rows of the block's channel for each pair in turn. The ranks of a group each get a part."""
    basis, matrices, (i, j) = bands.basis, space.model.matrices, pairs.T
    sphere, orbitals, grid = basis.spheres[block.k], bands.orbitals[block], min(basis.product_grid, space.grid, key=len)
    transforms = basis.coarse_transforms if len(grid) <= len(basis.coarse_grid) else basis.transforms
    phases = np.ones(len(i)) if sphere.is_real else np.where(i > j, 1j, 1)
    spin, count = basis.spin, len(i) * basis.spin.rows_per_channel
    others = {name: np.zeros((count, size)) for name, size in space.layout.sizes.items()}
    fields = Fields(np.zeros((count, len(space.grid)), complex), others)
    for field, left, right, phase in zip(np.split(fields.smooth, len(i)), i, j, phases, strict=True):
        signs = np.array([1] if left == right else [1, -1])  # Re a*b = (|a + b|² − |a − b|²) / 4
        rows = (orbitals[left] + (phase * signs)[:, None] * orbitals[right]).astype(sphere.dtype(basis.single))
        field[:, : len(grid)] = sum_squares(transforms, grid, [(sphere, rows, signs / 4)], team)
    if basis.ranks.rank == basis.group[0]:
        for species in matrices.species:
            own = np.moveaxis(species.by_atom(amplitudes.on_projectors, spin.components), -1, 0)
            a, b = (
                rows.reshape(*rows.shape[:2], -1, spin.components) for rows in (own[i], own[j] * phases[:, None, None])
            )
            products = np.moveaxis(spin.brackets(a[:, :, :, None], b[:, :, None]).real, -1, 1)
            products = products.reshape(count, *products.shape[2:])
            species.of(others[matrices.name])[...] = species.augmentation.packed(products + products.mT) / 2
        shells.add_products(amplitudes.on_shells[:, i].T, (amplitudes.on_shells[:, j] * phases).T, fields)
        space.add_charges(fields)
    return fields
