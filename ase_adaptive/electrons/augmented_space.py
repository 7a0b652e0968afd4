"""The search space for Hψ = εSψ, where H and S share the projectors p of the ultrasoft and PAW atoms.

Sv is never stored. Each vector v carries its amplitudes ⟨p|v⟩, and (H − shift S) v is its stored row plus Σ b_i p_i.
These pending coefficients b are summed as small matrices, so a residual takes one product with the projectors for H
and S together.
"""

import numpy as np

from ase_adaptive.electrons.hamiltonian import Hamiltonian
from ase_adaptive.electrons.search_space import SearchSpace
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import widened
from ase_adaptive.runtime.threads import Team


class AugmentedSpace(SearchSpace):
    def __init__(self, operator: Hamiltonian, guess: Array, storage: Array, team: Team) -> None:
        assert operator.augmented is not None
        self._coupling, self._charges = operator.augmented.coupling, operator.augmented.charges
        self._projectors = operator.projectors_of(operator.augmented, guess.dtype)
        self._sphere = operator.sphere
        shape, dtype = (len(self._projectors) * self._sphere.components, len(storage)), widened(guess[:0]).dtype
        # For each vector: ⟨p|v⟩, q⟨p|v⟩ and b.
        self._amplitudes, self._charged, self._pending = np.zeros((3, *shape), dtype)
        super().__init__(operator, guess, storage, team)

    def extend(self, count: int) -> None:
        new = slice(self.size, self.size + count)
        self._pending[:, new] = self._coupling @ self._project(new)
        super().extend(count)

    def residuals(self, rotation: Array, values: Real, out: Array) -> Array:
        self._add_projectors(
            self._pending_of(self.coefficients(rotation), values), super().residuals(rotation, values, out)
        )
        return out

    def _shift_first(self, vectors: Array, h_psi: Array) -> Real:
        """Nothing is left pending here: the rows must be small, for single precision."""
        first = slice(0, len(vectors))
        amplitudes, (energies, norms) = self._project(first), self._plain_expectations(vectors, h_psi)
        coupled, charged = self._coupling @ amplitudes, self._charged[:, first]
        energies = energies + np.vecdot(amplitudes.T, coupled.T).real
        norms = norms + np.vecdot(amplitudes.T, charged.T).real
        quotients = (energies / np.maximum(norms, 1e-30)).astype(vectors.real.dtype).astype(float)
        self._subtract_multiples(h_psi, quotients, vectors)
        self._add_projectors(coupled - charged * quotients, h_psi)
        return quotients

    def _products(self, new: slice) -> Array:
        products, bras = super()._products(new), self._amplitudes[:, new].conj().T
        products[:, ::2] += bras @ self._charged[:, : new.stop]
        products[:, 1::2] += bras @ self._pending[:, : new.stop]
        return products

    def _overwrite(self, start: int, coefficients: Array, shifts: Real) -> int:
        known, new = len(coefficients), slice(start, start + coefficients.shape[1])
        self._pending[:, new] = self._pending_of(coefficients, shifts)
        for table in self._amplitudes, self._charged:
            table[:, new] = table[:, :known] @ coefficients
        return super()._overwrite(start, coefficients, shifts)

    def _pending_of(self, coefficients: Array, shifts: Real) -> Array:
        """For H − shift S on each combination of the vectors."""
        known = len(coefficients)
        moved = (self._shifts[:known, None] - shifts) * coefficients
        return self._pending[:, :known] @ coefficients + self._charged[:, :known] @ moved

    def _project(self, some: slice) -> Array:
        amplitudes = self._sphere.project(self._projectors, self._pairs[some, 0], self._team)
        self._amplitudes[:, some], self._charged[:, some] = amplitudes, self._charges @ amplitudes
        return amplitudes

    def _add_projectors(self, coefficients: Array, rows: Array) -> None:
        with self._team.scratch.lend(rows.shape, rows.dtype) as extra:
            self._sphere.superpose(coefficients, self._projectors, self._team, extra)
            self._team.split(lambda some: np.add(rows[some], extra[some], out=rows[some]), len(rows))
