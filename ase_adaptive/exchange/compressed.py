"""The adaptively compressed exchange operator. Lin, J. Chem. Theory Comput. 12, 2242 (2016).

With W = Kψ for some orbitals ψ, the operator W (ψ†W)⁻¹ W† is exact on their span, and lies between K and 0 elsewhere.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.distribution import Distribution
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.hamiltonian import Separable
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import combine
from ase_adaptive.runtime.threads import Team

# A direction with less exchange than this is left out: there is none in a spin without electrons.
LEAST_EXCHANGE = 1e-7


@dataclass(frozen=True, eq=False)
class Compressed:
    """Σ |row_i⟩ strength_i ⟨row_i|, for one block."""

    rows: Array
    strengths: Real
    distribution: Distribution

    @classmethod
    def of(cls, orbitals: Array, exchanged: Array, distribution: Distribution, team: Team) -> "Compressed":
        matrix = distribution.overlaps(orbitals, exchanged, team)
        values, vectors = distribution.agreed(np.linalg.eigh, (matrix + matrix.conj().T) / 2)
        kept = abs(values) > LEAST_EXCHANGE
        return cls(combine(vectors[:, kept], exchanged, team), 1 / values[kept], distribution)

    def apply(self, orbitals: Array, team: Team) -> Array:
        if not len(self.rows):
            return np.zeros_like(orbitals)
        rows = self.rows.astype(orbitals.dtype, copy=False)
        return combine(self.strengths[:, None] * self.distribution.overlaps(rows, orbitals, team), rows, team)

    @property
    def parts(self) -> list[Separable]:
        return [Separable(lambda dtype: self.rows.astype(dtype, copy=False), self.strengths)] if len(self.rows) else []


def compressed_on(bands: Bands, images: Mapping[Block, Array]) -> dict[Block, Compressed]:
    basis = bands.basis

    def compress(block: Block, team: Team) -> Compressed:
        return Compressed.of(bands.orbitals[block], images[block], basis.spheres[block.k].distribution, team)

    return dict(zip(basis.blocks, basis.map_blocks(compress, basis.blocks), strict=True))


def trace(bands: Bands, images: Mapping[Block, Array]) -> float:
    """Σ w ⟨ψ|image⟩ over all ranks."""
    total = sum(expectation(bands, block, images[block]) for block in bands.basis.blocks)
    return float(bands.basis.sum_over_groups(np.array([total], float))[0])


def expectation(bands: Bands, block: Block, images: Array) -> float:
    left, right = (rows.view(rows.real.dtype) for rows in (bands.orbitals[block], images))
    products = np.einsum("ng,ng->n", left, right, dtype=float)
    return float(bands.weights[block] @ bands.basis.spheres[block.k].distribution.sum(products))
