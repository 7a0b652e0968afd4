"""Which orbitals meet which, and on which thread and rank.

*Sources* are the occupied orbitals of the whole mesh, and *targets* the orbitals that the operator acts on. The sources
are put on the grid once, as many at a time as memory allows, and each target meets them in batches.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.exchange.compensation import Compensation
from ase_adaptive.exchange.occupied import OccupiedOrbitals
from ase_adaptive.exchange.pair_basis import PairBasis, Transfer
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Team, even_slices

SOURCE_BYTES = 150e6


@dataclass(frozen=True, eq=False)
class Source:
    """A few orbitals of one point of the mesh, each times √|f|."""

    point: int
    k: Real
    bands: Integers
    sign: int  # of their occupations
    values: Array  # on the grid, over its number of points
    amplitudes: Array  # on the projectors


class Target:
    """Orbitals of one block as rows of plane waves. Two real orbitals share a row, since the operator is real then."""

    def __init__(
        self, block: Block, sphere: Sphere, rows: Array, pairing: "Pairing", mirrored: int, team: Team
    ) -> None:
        """The first ``mirrored`` of the whole rows are sources too, with the same factors."""
        self.block, self.mirrored = block, mirrored
        self.own_sphere, self.sphere = sphere, sphere.as_complex()  # in the form of the block, and in the complex one
        self.count, self.per_row = len(rows), 2 if sphere.is_real else 1
        lanes, dtype = pairing.pairs.transforms.lanes, pairing.pairs.transforms.dtype
        self.per_batch = lanes * self.per_row
        packed = np.zeros((-(-len(rows) // self.per_batch) * lanes, len(sphere)), dtype)
        if sphere.is_real:
            packed.real[: len(rows[::2])], packed.imag[: len(rows) // 2] = rows[::2], rows[1::2]
        else:
            packed[: len(rows)] = rows
        self.rows = sphere.to_plane_waves(packed)
        self.amplitudes = pairing.amplitudes(self.sphere, self.rows, team)
        self.places = pairing.pairs.kernel.places(sphere.miller)
        self.batches = [slice(start, start + lanes) for start in range(0, len(packed), lanes)]

    def are_mirrored(self, batch: slice) -> Array:
        """For each row of the batch, whether its orbitals are sources too."""
        return np.arange(batch.start, batch.stop) * self.per_row < self.mirrored

    def unpacked(self, rows: Array) -> Array:
        """The inverse of the packing."""
        rows = self.own_sphere.from_plane_waves(rows)
        if self.own_sphere.is_real:
            rows = np.stack([rows.real, rows.imag], axis=1).reshape(-1, rows.shape[1])
        return rows[: self.count]


@dataclass(frozen=True, eq=False)
class Meeting:
    """Some rows of a source and a batch of a target. A mirrored one also stands for the pairs in the other order."""

    source: Source
    rows: slice
    transfer: Transfer
    mirrored: bool


class Pairing:
    def __init__(
        self,
        occupied: OccupiedOrbitals,
        mesh: tuple[int, int, int],
        pairs: PairBasis,
        compensation: Compensation | None,
    ) -> None:
        self.occupied, self._mesh, self.pairs, self.compensation = occupied, mesh, pairs, compensation

    def amplitudes(self, sphere: Sphere, rows: Array, team: Team) -> Array:
        return self.compensation.amplitudes(sphere, rows, team) if self.compensation else np.zeros((0, len(rows)))

    def sweep(
        self, basis: Basis, targets: Sequence[Target], visit: Callable[[Target, list[Source], Team], None]
    ) -> None:
        """Bring each target to all its sources, a part at a time. The ranks of a group divide the sources."""
        transforms, team = self.pairs.transforms, basis.team
        at_once = max(int(SOURCE_BYTES / (transforms.points * transforms.dtype.itemsize * transforms.lanes)), 1)
        partners = {target: set(self.occupied.partners(target.sphere.k, self._mesh).tolist()) for target in targets}
        for spin in range(basis.spin.channels):
            own = [target for target in targets if target.block.spin == spin]
            points = sorted(set().union(*(partners[target] for target in own)))
            wanted = list(self._shares(spin, points, basis.group.index(basis.ranks.rank), len(basis.group)))
            for start in range(0, len(wanted), at_once):
                sources = team.share(self._source, wanted[start : start + at_once])
                items = [(target, [s for s in sources if s.point in partners[target]]) for target in own]
                team.share(lambda item, threads: visit(*item, threads), [item for item in items if item[1]])
                del sources, items

    def meetings(self, target: Target, batch: slice, sources: Sequence[Source], threads: int) -> list[list[Meeting]]:
        """For each thread that has any."""
        first = batch.start * target.per_row
        shares: list[list[Meeting]] = [[] for _ in range(threads)]
        turn = 0
        for source in sources:
            transfer, spans = Transfer.between(target.sphere.k, source.k), [(0, len(source.bands), False)]
            if first < target.mirrored and not any(transfer.q):
                # Later batches will meet the orbitals of this one as sources, and return their part.
                edges = [first, min(first + target.per_batch, target.mirrored), target.mirrored]
                before, through, rest = np.searchsorted(source.bands, edges).tolist()
                spans = [(0, before, True), (before, through, False), (rest, len(source.bands), False)]
            for start, stop, mirrored in spans:
                for some in even_slices(stop - start, min(threads, stop - start)) if stop > start else ():
                    rows = slice(start + some.start, start + some.stop)
                    shares[turn % threads].append(Meeting(source, rows, transfer, mirrored))
                    turn += 1
        return [share for share in shares if share]

    def _shares(self, spin: int, points: list[int], member: int, size: int) -> Iterator[tuple[int, int, int, Integers]]:
        """The spin, point, sign and bands of each source that falls to this member of the group."""
        lanes, dealt = self.pairs.transforms.lanes, 0
        for point in points:
            fractions = self.occupied.fractions[self.occupied.block_of(spin, point)]
            for sign in 1, -1:  # some smearings give negative occupations
                bands = np.flatnonzero(sign * fractions > 0)
                own, dealt = bands[(member - dealt) % size :: size], dealt + len(bands)
                yield from ((spin, point, sign, own[start : start + lanes]) for start in range(0, len(own), lanes))

    def _source(self, item: tuple[int, int, int, Integers], team: Team) -> Source:
        (spin, point, sign, bands), transforms = item, self.pairs.transforms
        sphere, rows = self.occupied.at(spin, point, bands)
        fractions = self.occupied.fractions[self.occupied.block_of(spin, point)][bands]
        rows = (rows * np.sqrt(abs(fractions))[:, None]).astype(transforms.dtype)
        values = transforms.to_sources(rows / transforms.points, self.pairs.kernel.places(sphere.miller), team.scratch)
        return Source(point, sphere.k, bands, sign, values, self.amplitudes(sphere, rows, team))
