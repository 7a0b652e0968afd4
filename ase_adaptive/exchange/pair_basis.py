"""The plane waves of pair densities, with the interaction on them and their transforms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ase_adaptive.basis.basis import Basis
from ase_adaptive.basis.grid import Shape, sphere_extent
from ase_adaptive.basis.pair_transforms import PairTransforms
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.exchange.interaction import Interaction
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import ArrayCache

# The radius of the pair densities' sphere on the coarse grid, over that of the orbitals'.
COARSE_RADIUS = 1.3
# Tables for each q are kept up to this size, and beyond it are built whenever they are needed.
TABLE_BYTES = 200e6


class Transfer(NamedTuple):
    """k − k′, as a q near zero and a vector of the reciprocal lattice."""

    q: tuple[float, ...]
    shift: tuple[int, ...]

    @classmethod
    def between(cls, k: Real, other: Real) -> "Transfer":
        shift = np.ceil(k - other - 0.5 - 1e-9)
        return cls(tuple(((k - other - shift).round(13) + 0.0).tolist()), tuple(shift.astype(int).tolist()))


def pair_shape(cell: Real, ecut: float, pair_ecut: float) -> Shape:
    """The least on which no product of two orbitals aliases into the sphere of the pair densities."""
    return _spanning(cell, 2 * math.sqrt(2 * ecut) + math.sqrt(2 * pair_ecut))


def _spanning(cell: Real, diameter: float) -> Shape:
    return tuple(int(extent + 1e-6) + 1 for extent in sphere_extent(cell, diameter))


class PairBasis:
    def __init__(self, basis: Basis, exchange: Exchange, interaction: Interaction, real: type, coarse: bool) -> None:
        """A ``coarse`` one has fewer waves, and lets products alias."""
        self.cell, self.interaction, self._cache = basis.grid.cell, interaction, ArrayCache(TABLE_BYTES)
        self._ecut = min(COARSE_RADIUS**2 * basis.ecut, exchange.ecut) if coarse else exchange.ecut
        if coarse:
            shape = _spanning(self.cell, 2 * math.sqrt(2 * max(self._ecut, basis.ecut)))
        else:
            shape = pair_shape(self.cell, basis.ecut, self._ecut)
        pairs = len(basis.owners) * math.prod(exchange.mesh) * basis.expected_bands**2 / 2
        self.transforms = PairTransforms(shape, real, pairs)
        self.kernel = self.transforms.kernel

    def miller(self, q: tuple[float, ...]) -> Array:
        """The G with |q + G|²/2 within the cutoff."""
        return self.table("miller", q, lambda: self._waves(q))

    def values(self, q: tuple[float, ...]) -> Array:
        """v(q + G) / Ω."""
        return self.table("values", q, lambda: self.interaction.at(np.array(q), self.miller(q)))

    def places(self, transfer: Transfer) -> Array:
        """Of those waves, in the spectrum of the product of two periodic parts."""
        return self.kernel.places(self.miller(transfer.q) - transfer.shift)

    def factors(self, transfer: Transfer) -> Array:
        """Those values as the kernel's table."""

        def build() -> Array:
            miller = self._waves(transfer.q)
            return self.kernel.factors(miller, self.interaction.at(np.array(transfer.q), miller))

        table = self.table("factors", transfer.q, build)
        return self.kernel.shifted(table, transfer.shift) if any(transfer.shift) else table

    def table(self, name: object, key: tuple, build: Callable[[], Array]) -> Array:
        return self._cache.built((name, key), build)

    def release(self) -> None:
        self._cache.release()
        self.interaction.release()

    def _waves(self, q: tuple[float, ...]) -> Array:
        return Sphere.around(np.array(q), self.cell, self._ecut).miller
