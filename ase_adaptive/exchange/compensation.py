"""The compensation charges of pair densities, n̂_mn = Σ ⟨φ_m|p_i⟩ Q_ij ⟨p_j|ψ_n⟩, in reciprocal space.

Paier, Hirschl, Marsman and Kresse, J. Chem. Phys. 122, 234102 (2005). With Q_ij = Σ_L Δ_Lij g_L, a pair has a *moment*
for each atom and L. Amplitudes ⟨p|ψ⟩ have the shape (projector, band), and moments (atom and L, source, lane).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.sphere import Form, Sphere
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.exchange.pair_basis import PairBasis
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.harmonics import gradient_matrices, harmonics_up_to
from ase_adaptive.pseudo.base import RadialFunction
from ase_adaptive.runtime.threads import Team

# The table of the g_L of all atoms exists only for so many entries at once, which stay in the cache.
ENTRIES_AT_ONCE = 60_000


@dataclass(frozen=True, eq=False)
class Species:
    atoms: Integers
    radials: tuple[RadialFunction, ...]
    couplings: Real  # Δ, of shape (L, i, j)
    rows: slice  # of the amplitudes
    moments: slice

    def of(self, amplitudes: Array) -> Array:
        """Its part, of shape (atom, i, band)."""
        return amplitudes[self.rows].reshape(len(self.atoms), self.couplings.shape[1], -1)


class Compensation:
    def __init__(self, overlap: Overlap, pairs: PairBasis) -> None:
        self.projectors, self._structure, self._pairs = overlap.projectors, overlap.structure, pairs
        self._dtype, self._species = pairs.transforms.dtype, list[Species]()
        row = self._size = 0
        for pseudo, atoms in self._structure.species.items():
            if augmentation := pseudo.augmentation:
                couplings = augmentation.unpacked(augmentation.multipoles.T)
                rows = slice(row, row := row + len(atoms) * couplings.shape[1])
                moments = slice(self._size, self._size + len(atoms) * len(couplings))
                self._species.append(Species(atoms, augmentation.radials, couplings, rows, moments))
                self._size = moments.stop

    def amplitudes(self, sphere: Sphere, rows: Array, team: Team) -> Array:
        """On a complex sphere. Unlike those of the Hamiltonian, they have the Bloch phase of their atom."""
        return self.projectors.project(sphere, rows, team) * self._bloch_phases(sphere)

    def without_bloch_phases(self, sphere: Sphere, coefficients: Array) -> Array:
        """For the rows of ``projectors``."""
        return (coefficients * self._bloch_phases(sphere).conj()).astype(self._dtype)

    def moments(self, of_sources: Array, of_batch: Array) -> Array:
        parts = [s.of(of_sources).conj().mT[:, None] @ (s.couplings @ s.of(of_batch)[:, None]) for s in self._species]
        return np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts], dtype=self._dtype)

    def coefficients(self, amplitudes: Array, integrals: Array) -> Array:
        """Σ_m Δ_Lij ⟨p_j|φ_m⟩ ∫ g_L V_mn: what each projector adds to the exchange of orbital n."""
        parts = []
        for species in self._species:
            own = integrals[species.moments].reshape(len(species.atoms), -1, *integrals.shape[1:])
            parts.append((species.couplings @ (species.of(amplitudes)[:, None] @ own)).sum(axis=1))
        return np.concatenate([part.reshape(-1, integrals.shape[2]) for part in parts])

    def to_potentials(self, q: tuple[float, ...], spectra: Array, moments: Array, squares: Real | None = None) -> Array:
        """Turn smooth pair densities into the potentials of the whole ones, and return ∫ g_L V.

        Σ |n|² of each wave is added to ``squares``.
        """
        flat, coefficients = spectra.reshape(len(spectra), -1), moments.reshape(len(moments), -1)
        interaction, integrals = self._pairs.values(q).astype(flat.real.dtype), np.zeros_like(coefficients)
        for waves, table in self._tables(q):
            flat[waves] += table.T @ coefficients
            parts = flat[waves].view(interaction.dtype)
            if squares is not None:
                squares[waves] += np.vecdot(parts, parts)
            parts *= interaction[waves, None]
            integrals += np.conjugate(table, out=table) @ flat[waves]
        return integrals.reshape(moments.shape)

    def derivatives(self, q: tuple[float, ...], potentials: Array, moments: Array) -> tuple[Real, Real]:
        """Of 2 Re Σ V* n̂ at fixed moments: by the position of each atom, and by the strain."""
        flat, coefficients = potentials.reshape(len(potentials), -1), moments.reshape(len(moments), -1)
        vectors, gradients, strain = self._sphere(q).vectors, np.zeros((len(self._structure), 3)), np.zeros((3, 3))
        tables = [(self._forms(s, q), self._phases(s, q), self._form_gradients(s, q)) for s in self._species]
        for waves in self._chunks(len(flat)):
            products = coefficients @ flat[waves].conj().T
            for species, (forms, phases, slopes) in zip(self._species, tables, strict=True):
                own = products[species.moments].reshape(len(phases), len(forms), -1) * phases[:, None, waves]
                gradients[species.atoms] += 2 * (own * forms[:, waves]).imag.sum(axis=1) @ vectors[waves]
                strain -= 2 * (own.sum(axis=0) * slopes[..., waves]).real.sum(axis=1) @ vectors[waves]
        return gradients, strain

    def _bloch_phases(self, sphere: Sphere) -> Array:
        return np.exp(2j * np.pi * self._structure.positions[self.projectors.labels[:, 0]] @ sphere.k)[:, None]

    def _chunks(self, waves: int) -> list[slice]:
        step = max(ENTRIES_AT_ONCE // self._size, 256)
        return [slice(start, min(start + step, waves)) for start in range(0, waves, step)]

    def _tables(self, q: tuple[float, ...]) -> Iterator[tuple[slice, Array]]:
        """g_L(q + G) of all atoms, for a few waves at a time."""
        factors = [(self._forms(species, q), self._phases(species, q)) for species in self._species]
        for waves in self._chunks(factors[0][0].shape[1]):
            table = np.empty((self._size, waves.stop - waves.start), self._dtype)
            for species, (forms, phases) in zip(self._species, factors, strict=True):
                own = table[species.moments].reshape(len(phases), len(forms), -1)
                np.multiply(phases[:, None, waves], forms[:, waves], out=own)
            yield waves, table

    def _sphere(self, q: tuple[float, ...]) -> Sphere:
        return Sphere(self._pairs.cell, np.array(q), self._pairs.miller(q), Form.COMPLEX, np.zeros(3))

    def _phases(self, species: Species, q: tuple[float, ...]) -> Array:
        """exp(−i (q + G)·τ)."""

        def build() -> Array:
            positions = self._structure.positions[species.atoms]
            of_q = np.exp(-2j * np.pi * positions @ np.array(q)).astype(self._dtype)
            return self._sphere(q).phases(positions, self._dtype.type) * of_q[:, None]

        return self._pairs.table(("phases", species.radials), q, build)

    def _forms(self, species: Species, q: tuple[float, ...]) -> Array:
        def build() -> Array:
            sphere = self._sphere(q)
            harmonics, lengths = _harmonics(species, sphere), np.sqrt(sphere.q2)
            forms = [(-1j) ** r.l * r.form_factor(lengths) * harmonics[_of_degree(r.l)] for r in species.radials]
            return np.concatenate(forms, dtype=self._dtype)

        return self._pairs.table(("forms", species.radials), q, build)

    def _form_gradients(self, species: Species, q: tuple[float, ...]) -> Array:
        """By the wave vector, with the shape (axis, L, G)."""

        def build() -> Array:
            sphere = self._sphere(q)
            harmonics, lengths, vectors = _harmonics(species, sphere), np.sqrt(sphere.q2), sphere.vectors.T[:, None]
            angular = gradient_matrices(max(radial.l for radial in species.radials)) @ harmonics
            parts = [
                (-1j) ** r.l
                * (
                    2 * r.slope(lengths) * vectors * harmonics[_of_degree(r.l)]
                    + r.form_factor(lengths) * angular[:, _of_degree(r.l)]
                )
                for r in species.radials
            ]
            return np.concatenate(parts, axis=1, dtype=self._dtype)

        return self._pairs.table(("gradients", species.radials), q, build)


def _harmonics(species: Species, sphere: Sphere) -> Real:
    return harmonics_up_to(max(radial.l for radial in species.radials), sphere.vectors)


def _of_degree(l: int) -> slice:
    """Among the harmonics of all degrees."""
    return slice(l**2, (l + 1) ** 2)
