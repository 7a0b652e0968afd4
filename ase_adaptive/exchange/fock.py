"""Fock's exchange operator, K ψ_n = −(fraction / N_q) Σ_q Σ_m f_m φ_m ∫ v φ*_m ψ_n, with φ_m at k − q."""

from collections.abc import Mapping

import numpy as np

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.exchange.pairing import Meeting, Pairing, Source, Target
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Scratch, Team

# Two bands at one k-point share one pair density if both have at least this occupation. They are scaled by its root
# for that, and a smaller one would lose its digits to the orbital that shares its row.
LEAST_MIRRORED = 0.01


def apply_exchange(
    pairing: Pairing, strength: float, basis: Basis, orbitals: Mapping[Block, Array], are_sources: bool = False
) -> dict[Block, Array]:
    """K on this rank's orbitals, with ``strength`` = fraction / N_q. The ranks of a group call this together.

    ``are_sources`` says that they are the very bands that the operator was made of, which saves half of some pairs.
    """

    def prepared(block: Block, team: Team) -> _Sums:
        sphere, rows = basis.spheres[block.k], orbitals[block]
        scales, mirrored = np.ones(len(rows)), 0
        if are_sources:
            fractions = pairing.occupied.fractions[block]
            mirrored = int(np.argmax(np.append(fractions, 0) < LEAST_MIRRORED)) // 2 * 2
            scales[:mirrored] = np.sqrt(fractions[:mirrored])
        if sphere.distribution.is_divided:
            whole = np.zeros((len(rows), len(sphere.whole)), rows.dtype)
            whole[:, sphere.distribution.columns(basis.ranks.rank)] = rows
            rows = sphere.distribution.sum(whole)
        return _Sums(Target(block, sphere.whole, rows * scales[:, None], pairing, mirrored, team), scales, pairing)

    def finished(block: Block, team: Team) -> Array:
        distribution, own = basis.spheres[block.k].distribution, sums.pop(block)
        rows = own.total(team) * (-strength / own.scales[:, None])
        return distribution.own(distribution.sum(rows.astype(orbitals[block].dtype)))

    blocks = list(orbitals)
    sums = dict(zip(blocks, basis.map_blocks(prepared, blocks), strict=True))
    targets = [own.target for own in sums.values()]
    pairing.sweep(basis, targets, lambda target, sources, team: sums[target.block].add(sources, team))
    return dict(zip(blocks, basis.map_blocks(finished, blocks), strict=True))


class _Sums:
    """Σ φ_m V_mn for one target, as plane waves and as coefficients of the projectors.

    What its orbitals get as the sources of mirrored pairs is kept apart, with a row for each.
    """

    def __init__(self, target: Target, scales: Real, pairing: Pairing) -> None:
        self.target, self.scales, self._pairing = target, scales, pairing
        self._rows, self._coefficients = np.zeros_like(target.rows), np.zeros_like(target.amplitudes)
        self._mirror_rows = np.zeros((target.mirrored, target.rows.shape[1]), target.rows.dtype)
        self._mirror_coefficients = np.zeros((len(target.amplitudes), target.mirrored), complex)

    def add(self, sources: list[Source], team: Team) -> None:
        target, transforms = self.target, self._pairing.pairs.transforms
        mirrors: dict[Source, Array] = {}
        for batch in target.batches:
            shares = self._pairing.meetings(target, batch, sources, team.size)
            for source in {meeting.source for share in shares for meeting in share if meeting.mirrored} - set(mirrors):
                mirrors[source] = np.zeros_like(source.values)
            parts = team.map(lambda share, batch=batch: self._meet(batch, share, mirrors, team.scratch), shares)  # type: ignore[misc]
            for rows, coefficients in parts:
                self._rows[batch] += rows
                self._coefficients[:, batch] += coefficients

        def collect(source: Source) -> None:
            bands = source.bands[source.bands < target.mirrored]
            rows = transforms.from_sources(mirrors[source][: len(bands)], target.places, team.scratch)
            self._mirror_rows[bands] += rows / transforms.points

        team.map(collect, list(mirrors))

    def total(self, team: Team) -> Array:
        target, rows, mirrored = self.target, self._rows, self._mirror_rows
        if compensation := self._pairing.compensation:
            projectors = compensation.projectors.rows(target.sphere, rows.dtype, team)
            rows += compensation.without_bloch_phases(target.sphere, self._coefficients).T @ projectors
            mirrored += compensation.without_bloch_phases(target.sphere, self._mirror_coefficients).T @ projectors
        rows, mirrored = target.unpacked(rows), target.own_sphere.from_plane_waves(mirrored)
        # Of two real orbitals in a row, each one's product with the other's potential is the imaginary part.
        rows[: target.mirrored] += mirrored.real if target.own_sphere.is_real else mirrored
        return rows

    def _meet(
        self, batch: slice, meetings: list[Meeting], mirrors: Mapping[Source, Array], scratch: Scratch
    ) -> tuple[Array, Array]:
        target, pairs, compensation = self.target, self._pairing.pairs, self._pairing.compensation
        kernel, amplitudes = pairs.kernel, target.amplitudes[:, batch]
        values = pairs.transforms.to_grid(target.rows[batch], target.places, scratch)
        result, coefficients = kernel.zeros("exchange", scratch), np.zeros_like(amplitudes)
        weights = target.are_mirrored(batch).astype(float)
        for meeting in meetings:
            source, some, transfer = meeting.source, meeting.rows, meeting.transfer
            mirror = (mirrors[source][some], weights) if meeting.mirrored else None
            if compensation is None:
                factors = pairs.factors(transfer) if source.sign > 0 else -pairs.factors(transfer)
                kernel.convolve(source.values[some], values, factors, result, mirror, scratch)
                continue
            places, moments = pairs.places(transfer), compensation.moments(source.amplitudes[:, some], amplitudes)
            spectra = kernel.densities(source.values[some], values, places, scratch)
            integrals = source.sign * compensation.to_potentials(transfer.q, spectra, moments)
            potentials = spectra if source.sign > 0 else -spectra
            kernel.add_products(source.values[some], values, potentials, places, result, mirror, scratch)
            coefficients += compensation.coefficients(source.amplitudes[:, some], integrals)
            if meeting.mirrored:
                returned = compensation.coefficients(amplitudes * weights, integrals.conj().mT)
                self._mirror_coefficients[:, source.bands[some]] += returned
        return pairs.transforms.to_waves(result, target.places, scratch), coefficients
