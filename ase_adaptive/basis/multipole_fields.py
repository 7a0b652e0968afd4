"""Functions f(r) Y_LM placed on the atoms of one species, as fields: the augmentation charges."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.numerics.arrays import Complex, Integers, Real
from ase_adaptive.numerics.harmonics import gradient_matrices, harmonics_up_to
from ase_adaptive.pseudo.base import RadialFunction
from ase_adaptive.runtime.threads import Team

Result = TypeVar("Result")

# The tables over functions and over atoms exist only for so many entries at once, which stay in the cache.
ENTRIES_AT_ONCE = 200_000
# With few functions their table is small, and is kept.
KEPT_FUNCTIONS = 25


class MultipoleField:
    """f(r) = Σ c_ai f_i(|r − τ_a|) Y_i, where i runs over the radial functions and then over M.

    Coefficients have the shape (spin, atom, i), and fields (spin, G).
    """

    def __init__(self, sites: Sites, atoms: Integers, radials: Sequence[RadialFunction], team: Team) -> None:
        self._grid, self._radials, self._team = sites.grid, radials, team
        self._positions, self._lmax = sites.structure.positions[atoms], max(radial.l for radial in radials)
        self._factors = np.concatenate([np.full(2 * radial.l + 1, (-1j) ** radial.l) for radial in radials])

    def field(self, coefficients: Real) -> Complex:
        weights = self._weights(coefficients)

        def part(some: slice) -> Complex:
            return np.vecdot(self._phases(some)[:, None], self._summed(weights, some, len(coefficients)))

        return np.concatenate(self._over_entries(part)).T * (self._grid.scale / self._grid.volume)

    def integrals(self, potentials: Complex) -> Real:
        """∫ V f_i Y_i for each spin, atom and function: the adjoint of ``field``."""
        scaled = potentials * (self._grid.scale / self._grid.volume)
        team, nothing = self._team, np.zeros((len(self._factors), 2 * len(potentials) * len(self._positions)))
        parts = team.map(lambda some: self._forms(some) @ self._at_atoms(scaled, some), team.own(self._chunks()))
        integrals = (team.ranks.sum(sum(parts, nothing)).view(complex) * self._factors[:, None].conj()).real
        return integrals.T.reshape(len(potentials), len(self._positions), -1)

    def gradients(self, coefficients: Real, potentials: Complex) -> Real:
        """∂/∂τ_a ∫ V f, summed over the spins."""
        weights, scaled = self._weights(coefficients), potentials * (self._grid.scale / self._grid.volume)

        def part(some: slice) -> Real:
            shifted = self._at_atoms(scaled, some).view(complex).conj()
            products = (shifted * self._summed(weights, some, 1)[:, 0]).imag
            return (self._grid.g_vectors[:, some] @ products).T.reshape(len(potentials), -1, 3).sum(axis=0)

        return np.sum(self._over_entries(part), axis=0)

    def strain_derivative(self, coefficients: Real, potentials: Complex) -> Real:
        """∫ V ∂f/∂ε, for the change of each function's shape in reduced coordinates. The factor 1/Ω is not in it."""
        weights, scaled = self._weights(coefficients), potentials * (self._grid.scale / self._grid.volume)
        grid = self._grid

        def part(some: slice) -> Real:
            vectors, amplitudes = grid.g_vectors[:, some], weights @ self._at_atoms(scaled, some).T
            harmonics, q = harmonics_up_to(self._lmax, vectors.T), np.sqrt(grid.g2[some])
            angular, radial_part, start = np.zeros(harmonics.shape), np.zeros(len(q)), 0
            for radial in self._radials:
                rows = amplitudes[start : (start := start + 2 * radial.l + 1)]
                degree = slice(radial.l**2, (radial.l + 1) ** 2)
                angular[degree] += grid.form_factor(radial)[some] * rows
                radial_part += 2 * radial.slope(q) * np.einsum("mg,mg->g", harmonics[degree], rows)
            slopes = np.einsum("amg,mg->ag", gradient_matrices(self._lmax) @ harmonics, angular)
            return -(slopes + radial_part * vectors) @ vectors.T

        return np.sum(self._over_entries(part), axis=0)

    def _weights(self, coefficients: Real) -> Real:
        """(−i)^L c as pairs of reals, of shape (i, spin × atom × 2)."""
        return np.ascontiguousarray((coefficients * self._factors).reshape(-1, len(self._factors)).T).view(float)

    def _summed(self, weights: Real, some: slice, spins: int) -> Complex:
        """Σ_i weight_i form_i(G), of shape (G, spin, atom)."""
        total = (self._forms(some).T @ weights).view(complex)
        return total.reshape(len(total), spins, -1)

    def _at_atoms(self, fields: Complex, some: slice) -> Real:
        """field(G) exp(iG·τ) as pairs of reals, of shape (G, spin × atom × 2)."""
        phases = self._phases(some)
        return (
            np.multiply(fields[:, some].T[:, :, None], phases[:, None], order="C").view(float).reshape(len(phases), -1)
        )

    def _phases(self, some: slice) -> Complex:
        """exp(iG·τ), of shape (G, atom)."""
        xy, z = self._phase_tables
        line, height = np.divmod(self._grid.bounding_box[1][some], len(z))
        phases = xy.take(line, axis=0)
        phases *= z.take(height, axis=0)
        return phases

    @cached_property
    def _phase_tables(self) -> tuple[Complex, Complex]:
        pairs = zip(self._grid.bounding_box[0], self._positions.T, strict=True)
        x, y, z = (np.exp(2j * np.pi * np.outer(m, coordinates)) for m, coordinates in pairs)
        return (x[:, None] * y).reshape(-1, len(self._positions)), z

    def _forms(self, some: slice) -> Real:
        """g_i(|G|) G^L Y_i(Ĝ), of shape (i, G)."""

        def build() -> Real:
            harmonics = harmonics_up_to(self._lmax, self._grid.g_vectors[:, some].T)
            forms, start = np.empty((len(self._factors), harmonics.shape[1])), 0
            for radial in self._radials:
                rows = forms[start : (start := start + 2 * radial.l + 1)]
                np.multiply(
                    harmonics[radial.l**2 : (radial.l + 1) ** 2], self._grid.form_factor(radial)[some], out=rows
                )
            return forms

        is_small = len(self._factors) <= KEPT_FUNCTIONS
        return self._team.cache.built((self, some.start), build) if is_small else build()

    def _over_entries(self, function: Callable[[slice], Result]) -> list[Result]:
        return self._team.map_across(function, self._chunks())

    def _chunks(self) -> list[slice]:
        for radial in self._radials:  # before the threads would each do it
            self._grid.form_factor(radial)
        step = max(ENTRIES_AT_ONCE // (len(self._factors) + 6 * len(self._positions)), 256)
        return [slice(start, start + step) for start in range(0, len(self._grid), step)]
