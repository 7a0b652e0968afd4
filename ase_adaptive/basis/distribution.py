"""How a group of ranks divides the plane waves of one sphere.

Each rank holds some columns of every orbital and projector. Linear combinations and factors in G are then local, a sum
over plane waves ends in one sum over the group, and work in real space is done on whole bands, after a transposition.
A method that communicates must be called by all ranks of the group, in one order, and from one thread.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, product
from typing import TypeVar

import numpy as np

from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.linalg import overlaps, squared_norms
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.threads import Scratch, Team

Result = TypeVar("Result")

# A transposition gives each rank this many bytes of whole bands at a time, but enough bands to occupy its threads.
TRANSPOSED_BYTES, LEAST_BATCH = 4e6, 16


@dataclass(frozen=True, eq=False)
class Distribution:
    """The default is that of a sphere which one rank holds whole, and never communicates."""

    ranks: Ranks = field(default_factory=Ranks)
    members: range = range(1)  # the group, among those ranks
    waves: int = 0  # of the whole sphere

    @property
    def is_divided(self) -> bool:
        return len(self.members) > 1

    def has_the_ranks_of(self, other: "Distribution") -> bool:
        return (self.ranks, self.members) == (other.ranks, other.members)

    def sum(self, partial: Array) -> Array:
        """Completes a sum over this rank's plane waves. All ranks get the same bits."""
        return self._group.sum(partial)

    def overlaps(self, left: Array, right: Array, team: Team) -> Array:
        """⟨left_i|right_j⟩, in double precision."""
        return self.sum(overlaps(left, right, team))

    def squared_norms(self, rows: Array) -> Real:
        return self.sum(squared_norms(rows))

    def agreed(self, function: Callable[..., Result], *arguments: object) -> Result:
        """The first rank's result or exception, on all.

        It is for eigenvectors and decisions, which unlike processors could turn from a rounding error into a conflict.
        """
        return self._group.on_first(lambda: function(*arguments))

    def own(self, whole: Array) -> Array:
        """This rank's columns of whole rows."""
        if not self.is_divided:
            return whole
        return whole.take(self.columns(self.ranks.rank, whole.shape[-1] // self.waves), axis=-1)

    def columns(self, rank: int, components: int = 1) -> Integers:
        """The places in the whole sphere that a member holds, for each component of an orbital in turn."""
        return np.add.outer(self.waves * np.arange(components), np.r_[self._runs[self.members.index(rank)]]).ravel()

    def add_at(self, rows: Array, places: Integers, values: Array) -> None:
        """rows[:, places] += values, for places in the whole sphere."""
        if self.is_divided:
            own = self.columns(self.ranks.rank)
            held = np.isin(places, own)
            places, values = np.searchsorted(own, places[held]), values[:, held]
        rows[:, places] += values

    def batches(self, count: int, itemsize: int) -> Iterator[tuple[slice, slice]]:
        """Of so many bands: those to transpose at once, and those of them that this rank then has whole."""
        step = len(self.members) * max(2 * int(TRANSPOSED_BYTES / (2 * itemsize * self.waves)), LEAST_BATCH)
        for start in range(0, count, step):
            size = min(step, count - start)
            own = self._bands(size)[self._group.rank]
            yield slice(start, start + size), slice(start + own.start, start + own.stop)

    def to_bands(self, rows: Array, whole: Array, scratch: Scratch) -> None:
        """From this rank's columns of a batch, fill in its whole bands."""
        with scratch.lend((rows.size + whole.size,), rows.dtype) as buffer:
            sent, received = buffer[: rows.size], buffer[rows.size :]
            sent.reshape(rows.shape)[...] = rows
            by_bands, by_waves = self._counts(rows, whole)
            self._group.exchange(sent, by_bands, received, by_waves)
            for columns, piece in self._pieces(received, whole):
                whole[:, columns] = piece

    def to_waves(self, whole: Array, rows: Array, scratch: Scratch) -> None:
        """The inverse of ``to_bands``."""
        with scratch.lend((rows.size + whole.size,), rows.dtype) as buffer:
            received, sent = buffer[: rows.size], buffer[rows.size :]
            for columns, piece in self._pieces(sent, whole):
                piece[...] = whole[:, columns]
            by_bands, by_waves = self._counts(rows, whole)
            self._group.exchange(sent, by_waves, received, by_bands)
            rows[...] = received.reshape(rows.shape)

    @cached_property
    def _group(self) -> Ranks:
        """Made at the first message, so that one rank alone can look at a basis."""
        return self.ranks.part(self.members)

    @cached_property
    def _runs(self) -> list[tuple[slice, slice]]:
        """For each member, a run of columns and its mirror image: so each holds −q with q, as time reversal needs."""
        size, half = len(self.members), (self.waves + 1) // 2
        edges = [half * member // size for member in range(size + 1)]
        return [(slice(a, b), slice(max(self.waves - b, b), self.waves - a)) for a, b in pairwise(edges)]

    @cached_property
    def _widths(self) -> list[int]:
        return [sum(run.stop - run.start for run in runs) for runs in self._runs]

    def _bands(self, count: int) -> list[range]:
        size = len(self.members)
        return [range(*pair) for pair in pairwise(count * member // size for member in range(size + 1))]

    def _counts(self, rows: Array, whole: Array) -> tuple[list[int], list[int]]:
        """The entries for each member: its bands of our columns, and our bands of its columns."""
        by_bands = [len(bands) * rows.shape[1] for bands in self._bands(len(rows))]
        return by_bands, [whole.size // self.waves * width for width in self._widths]

    def _pieces(self, buffer: Array, whole: Array) -> Iterator[tuple[slice, Array]]:
        """Each run of columns of the whole bands, with its place in a buffer that is ordered by member."""
        start, (count, columns) = 0, whole.shape
        for runs, width in zip(self._runs, self._widths, strict=True):
            own = columns // self.waves * width
            piece, place = buffer[start : (start := start + count * own)].reshape(count, own), 0
            for offset, run in product(range(0, columns, self.waves), runs):
                part = piece[:, place : (place := place + run.stop - run.start)]
                yield slice(offset + run.start, offset + run.stop), part


UNDIVIDED = Distribution()
