"""The exchange energy, E = −(fraction / 2N_q) Σ w_n f_m Σ_G v(q + G) |n_mn(q + G)|² / Ω, and its derivatives.

They need the pair densities but not their potentials on the grid, and so take half the transforms of the operator.
"""

import threading
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.exchange.pair_basis import PairBasis
from ase_adaptive.exchange.pairing import Meeting, Pairing, Source, Target
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Scratch, Team

# The interaction is so smooth in the strain that a central difference with this step is exact to 1e-9.
STRAIN_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class PairSums:
    """This rank's share. The derivatives are not symmetrised."""

    pairs: PairBasis
    squares: dict[tuple[float, ...], Real]  # E = Σ_q squares · v(q + G) / Ω
    gradients: Real  # ∂E/∂τ, through the projectors and the compensation charges
    strain: Real  # ∂E/∂ε, likewise

    @property
    def energy(self) -> float:
        return sum(float(squares @ self.pairs.values(q)) for q, squares in sorted(self.squares.items()))

    def whole_strain_derivative(self, team: Team) -> Real:
        """With that of the interaction."""
        pairs, upper = self.pairs, np.triu_indices(3)

        def energy(strain: Real) -> float:
            interaction = pairs.interaction.strained(strain)
            return sum(float(s @ interaction.at(np.array(q), pairs.miller(q))) for q, s in sorted(self.squares.items()))

        units = np.eye(9).reshape(3, 3, 3, 3)[upper] * STRAIN_STEP
        wider, narrower = np.reshape(team.map(energy, [*units, *-units]), (2, -1))
        derivative = np.zeros((3, 3))
        derivative[upper] = derivative.T[upper] = (wider - narrower) / (2 * STRAIN_STEP)
        return self.strain + derivative


def pair_sums(pairing: Pairing, strength: float, atoms: int, with_derivatives: bool) -> PairSums:
    """Of the occupied orbitals. Without ``with_derivatives``, those through PAW's projectors and charges are zero."""
    occupied, basis, compensation = pairing.occupied, pairing.occupied.basis, pairing.compensation
    sums = PairSums(pairing.pairs, {}, np.zeros((atoms, 3)), np.zeros((3, 3)))
    with_derivatives, lock = with_derivatives and compensation is not None, threading.Lock()

    def prepared(item: tuple[Block, int], team: Team) -> tuple[Target, float]:
        (block, sign), fractions = item, occupied.fractions[item[0]]
        bands = np.flatnonzero(sign * fractions > 0)
        rows = occupied.rows[block][bands] * np.sqrt(sign * fractions[bands, None])
        # The energy needs each pair of the leading bands only once. The derivatives need both orders.
        leading = 0 if with_derivatives else int(np.count_nonzero(bands == np.arange(len(bands)))) // 2 * 2
        weight = -sign * strength * basis.kpoints.weights[block.k] * basis.spin.capacity / 2
        return Target(block, basis.whole_spheres[block.k], rows, pairing, leading * (sign > 0), team), weight

    def meet(target: Target, batch: slice, meetings: list[Meeting], scratch: Scratch) -> Array:
        pairs, amplitudes = pairing.pairs, target.amplitudes[:, batch]
        values = pairs.transforms.to_grid(target.rows[batch], target.places, scratch)
        coefficients = np.zeros_like(amplitudes)
        twice = target.are_mirrored(batch)
        for meeting in meetings:
            source, some, q = meeting.source, meeting.rows, meeting.transfer.q
            spectra = pairs.kernel.densities(source.values[some], values, pairs.places(meeting.transfer), scratch)
            weight, squares, scales = source.sign * weights[target], np.zeros(len(spectra)), np.ones(1, spectra.dtype)
            if meeting.mirrored:
                weight *= 2
                if not twice.all():
                    scales = np.where(twice, 1, np.sqrt(0.5)).astype(spectra.dtype)
                    spectra *= scales
            if compensation is None:
                parts = spectra.reshape(len(spectra), -1).view(spectra.real.dtype)
                squares += np.vecdot(parts, parts)
            else:
                moments = compensation.moments(source.amplitudes[:, some], amplitudes * scales)
                integrals = compensation.to_potentials(q, spectra, moments, squares)
                if with_derivatives:
                    coefficients += 2 * weight * compensation.coefficients(source.amplitudes[:, some], integrals)
                    add(*(weight * part for part in compensation.derivatives(q, spectra, moments)))
            with lock:
                sums.squares[q] = sums.squares.get(q, 0) + weight * squares
        return coefficients

    def add(gradients: Real, strain: Real) -> None:
        with lock:
            sums.gradients[...] += gradients
            sums.strain[...] += strain

    def visit(target: Target, sources: list[Source], team: Team) -> None:
        for batch in target.batches:
            shares = pairing.meetings(target, batch, sources, team.size)
            parts = team.map(lambda share, batch=batch: meet(target, batch, share, team.scratch), shares)  # type: ignore[misc]
            of_projectors[target][:, batch] += sum(parts)

    def through_projectors(target: Target, team: Team) -> None:
        """δE = 2 Re Σ ⟨δp_i|ψ_n⟩ c*_in. The sources' projectors give as much as the targets', which c includes."""
        assert compensation is not None
        coefficients = compensation.without_bloch_phases(target.sphere, of_projectors[target]).conj()
        projectors = compensation.projectors
        arguments = target.sphere, lambda rows: coefficients[rows] @ target.rows, team
        add(projectors.gradients(*arguments), projectors.strain_derivative(*arguments))

    items = [
        (block, sign) for block in basis.blocks for sign in (1, -1) if (sign * occupied.fractions[block] > 0).any()
    ]
    weights = dict(basis.team.share(prepared, items))
    of_projectors = {target: np.zeros_like(target.amplitudes) for target in weights}
    pairing.sweep(basis, list(weights), visit)
    if with_derivatives:
        basis.team.share(through_projectors, list(weights))
    return sums
