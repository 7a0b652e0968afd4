"""Kψ for each round of a hybrid's outer loop, with as few passes as possible over the full grid of pair densities.

A coarse grid has a quarter of the points. What it misses is small, and hardly changes once the orbitals have nearly
settled. So that defect is measured once, in compressed form, and added to the coarse passes that follow.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, sqrt

from ase_adaptive.basis.basis import Block
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.exchange.compressed import Compressed, compressed_on, trace
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.exact_exchange import ExactExchange

# The defect is first measured when the last round's error is below this for each electron, or within so many times the
# goal. It is measured again only within the latter.
SETTLED, NEAR_GOAL = 1e-7, 50.0
# A defect is out of date by this share of the squared distance that the orbitals have gone since, as an energy. That
# may use up the second number's share of the goal.
STALENESS, STALE_SHARE = 5e-5, 0.2
# A coarse grid with more than this share of the points is not worth having.
LARGEST_COARSE_SHARE = 0.7
# The pairs have single precision unless the goal for each electron is below this.
SINGLE_PRECISION_GOAL = 1e-13


@dataclass(frozen=True, eq=False)
class Exchanged:
    images: Mapping[Block, Array]  # Kψ
    energy: float
    error: float  # what the coarse grid may add to that of the outer loop
    full_passes: int  # so far. Two results with the same number come from one smooth map.


@dataclass(frozen=True, eq=False)
class _Defect:
    full: Mapping[Block, Compressed]
    coarse: Mapping[Block, Compressed]
    energy: float


class ExchangePasses:
    def __init__(self, exact: ExactExchange, single: bool, electrons: float, goal: float) -> None:
        """``goal`` is the error that the outer loop may leave in the energy."""
        self._exact, self._electrons, self._goal = exact, electrons, goal
        single = single and goal > SINGLE_PRECISION_GOAL * electrons
        self._full, self._coarse = exact.pair_basis(single), exact.pair_basis(single, coarse=True)
        self._has_two_grids = self._coarse.transforms.points < LARGEST_COARSE_SHARE * self._full.transforms.points
        self._defect: _Defect | None = None
        self._full_passes, self._distance = 0, inf

    def of(self, bands: Bands, error: float) -> Exchanged:
        """``error`` is that of the round before, which these bands have made up for."""
        self._distance += sqrt(error)
        is_stale = STALENESS * self._distance**2 > STALE_SHARE * self._goal
        is_time = error < max(NEAR_GOAL * self._goal, 0 if self._full_passes else SETTLED * self._electrons)
        if not self._has_two_grids or (is_stale and is_time):
            self._defect, self._distance, self._full_passes = None, 0.0, self._full_passes + self._has_two_grids
            images = self._exact.on_own_orbitals(bands, self._full)
            return Exchanged(images, trace(bands, images) / 2, 0.0, self._full_passes)
        images = self._exact.on_own_orbitals(bands, self._coarse)
        if (defect := self._defect) is None:
            return Exchanged(images, trace(bands, images) / 2, inf, 0)

        def corrected(block: Block, team: Team) -> Array:
            rows = bands.orbitals[block]
            return images[block] + defect.full[block].apply(rows, team) - defect.coarse[block].apply(rows, team)

        whole = dict(zip(images, bands.basis.map_blocks(corrected, list(images)), strict=True))
        energy = trace(bands, whole) - trace(bands, images) / 2 - defect.energy
        return Exchanged(whole, energy, STALENESS * self._distance**2, self._full_passes)

    def go_on_from(self, bands: Bands, exchanged: Exchanged) -> None:
        """To be called with the last result if another round follows."""
        if self._full_passes and self._defect is None:
            self._full.release()
            coarse = self._exact.on_own_orbitals(bands, self._coarse)
            energy = exchanged.energy - trace(bands, coarse) / 2
            self._defect = _Defect(compressed_on(bands, exchanged.images), compressed_on(bands, coarse), energy)
