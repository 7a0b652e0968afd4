"""The search space of the eigensolver.

It is seldom orthogonalised in full. A small matrix, kept in double precision, does that instead, and drops the
directions that rounding would spoil.
"""

import numpy as np

from ase_adaptive.electrons.hamiltonian import Hamiltonian
from ase_adaptive.errors import NumericalFailure
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import combine, diagonal_expectations, orthonormalising, subtract_multiples
from ase_adaptive.runtime.threads import Team

# The least squared length of the new part of a unit vector, in units of the rounding error.
INDEPENDENCE = 3e3
# Past this relative error of the small matrices, new vectors are orthogonalised in full.
MATRIX_ERROR = 1e-4
# H acts on corrections through a coarse grid, and the relative error of that is measured. It is taken to be at least
# the first of these, for rounding. Past the second, as at a cutoff that is far too low, the exact H is the cheaper way.
LEAST_COARSE_ERROR, MOST_COARSE_ERROR = 1e-5, 0.05


class SearchSpace:
    """Vectors v and their (H − shift) v, interleaved so that one matrix product serves both.

    An orbital's shift is its energy, so (H − shift) v is small, and so are the rounding errors of products with it.
    Without that, deep levels would stall in single precision.
    """

    def __init__(self, operator: Hamiltonian, guess: Array, storage: Array, team: Team) -> None:
        """``storage`` has the shape (capacity, 2, plane wave)."""
        self._operator, self._team, self._pairs = operator, team, storage
        self.distribution, capacity = operator.sphere.distribution, len(storage)
        self._floor = INDEPENDENCE * float(np.finfo(operator.coarse_dtype).eps)
        self._most_cancellation = MATRIX_ERROR / float(np.finfo(operator.coarse_dtype).eps)
        self._lengths, self._shifts = np.ones(capacity), np.zeros(capacity)
        self._errors = np.zeros(capacity)  # of each (H − shift) v
        self._coarse_error: float | None = None
        self.size = self.applications = 0
        self._frame = np.zeros((0, 0))  # T, with T†ST = 1
        self.hamiltonian = np.zeros((0, 0))  # T†HT
        vectors, h_psi = self._pairs[: len(guess)].swapaxes(0, 1)
        vectors[...] = guess
        operator.apply_exact(vectors, h_psi)
        self._shifts[: len(guess)] = self._shift_first(vectors, h_psi)
        self._take_in(len(guess))

    @property
    def room(self) -> int:
        return len(self._pairs) - self.size

    def free_rows(self, count: int) -> Array:
        return self._pairs[self.size : self.size + count, 0]

    def extend(self, count: int) -> None:
        """Take in the corrections that were written to the free rows."""
        new = slice(self.size, self.size + count)
        vectors, h_psi = self._pairs[new].swapaxes(0, 1)
        if self._coarse_error != 0:
            self._operator.apply_coarse(vectors, h_psi)
        if self._coarse_error is None:
            self._coarse_error = self._measured_coarse_error(vectors, h_psi)
        if self._coarse_error == 0:
            self._operator.apply_exact(vectors, h_psi)
        self._shifts[new], self._errors[new] = 0, self._coarse_error
        self._take_in(count)

    def _shift_first(self, vectors: Array, h_psi: Array) -> Real:
        """Turn H on each vector into H − θ, and return those Rayleigh quotients θ."""
        energies, norms = self._plain_expectations(vectors, h_psi)
        quotients = energies / np.maximum(norms, 1e-30)
        self._subtract_multiples(h_psi, quotients, vectors)
        return quotients

    def _plain_expectations(self, vectors: Array, h_psi: Array) -> Real:
        """⟨v|h_psi⟩ and ⟨v|v⟩ for each vector."""
        left, right = (rows.view(rows.real.dtype) for rows in (vectors, h_psi))
        parts = self._team.split(lambda some: [np.vecdot(left[some], rows[some]) for rows in (right, left)], len(left))
        return self.distribution.sum(np.concatenate(parts, axis=1))

    def _subtract_multiples(self, h_psi: Array, factors: Real, vectors: Array) -> None:
        left, right = (rows.view(rows.real.dtype) for rows in (vectors, h_psi))
        self._team.split(lambda some: subtract_multiples(right[some], factors[some], left[some]), len(left))

    def _measured_coarse_error(self, vectors: Array, h_psi: Array) -> float:
        """Compare the coarse H on the corrections with the exact H on their sum. Zero means too coarse to use."""
        total = vectors.sum(axis=0, keepdims=True)
        exact = np.empty_like(total)
        self._operator.apply_exact(total, exact)
        self.applications += 1
        squared = self.distribution.sum(np.square([np.linalg.norm(exact - h_psi.sum(axis=0))], dtype=float))
        error = float(np.sqrt(squared[0])) / len(vectors) ** 0.5
        return max(error, LEAST_COARSE_ERROR) if error < MOST_COARSE_ERROR else 0.0

    def _take_in(self, count: int) -> None:
        self.applications += count
        columns, hamiltonian, cancellation = self._orthonormalised(count)
        if cancellation > self._most_cancellation:
            # Errors of the small matrices grow as the square of the cancellation, those of the vectors only as itself.
            count = self._overwrite(self.size, columns, np.zeros(columns.shape[1]))
            columns, hamiltonian, _ = self._orthonormalised(count)
        self._frame = np.hstack([np.vstack([self._frame, np.zeros((count, self._frame.shape[1]))]), columns])
        self.size, self.hamiltonian = self.size + count, hamiltonian

    def _orthonormalised(self, count: int) -> tuple[Array, Array, float]:
        """The columns that the first free rows add to T, T†HT with them, and the squared cancellation in them."""
        old, end = self.size, self.size + count
        products = self._products(slice(old, end))
        if not np.isfinite(products).all():
            raise NumericalFailure("The eigensolver met a value that is not finite.")
        s = products[:, ::2]
        h = products[:, 1::2] + s * self._shifts[:end]
        self._lengths[old:end] = np.sqrt(np.maximum(s[:, old:].diagonal().real, 1e-30))
        return self.distribution.agreed(self._gram_schmidt, s, h)

    def _gram_schmidt(self, s: Array, h: Array) -> tuple[Array, Array, float]:
        """The same, from the new rows of the overlap and of H."""
        old, end = self.size, s.shape[1]
        scale = 1 / self._lengths[old:end]
        s_old, h_old = (s[:, :old] @ self._frame).conj().T, (h[:, :old] @ self._frame).conj().T
        remainder = scale[:, None] * (s[:, old:] - s_old.conj().T @ s_old) * scale
        fresh = scale[:, None] * orthonormalising(_hermitian(remainder), self._floor)
        # In a tiny basis, rounding can pass for a direction beyond the last, and give a null vector any eigenvalue.
        if fresh.shape[1] > (left := self._operator.sphere.whole.width - len(self.hamiltonian)):
            cancellations = np.linalg.norm(fresh / scale[:, None], axis=0)
            fresh = fresh[:, np.argsort(cancellations)[:left]]
        back = -s_old @ fresh  # what Gram-Schmidt subtracts
        h_fresh = h_old @ fresh
        across = self.hamiltonian @ back + h_fresh
        corner = _hermitian(back.conj().T @ (across + h_fresh) + fresh.conj().T @ h[:, old:] @ fresh)
        hamiltonian = np.vstack([np.hstack([self.hamiltonian, across]), np.hstack([across.conj().T, corner])])
        columns = np.vstack([self._frame @ back, fresh])
        return columns, hamiltonian, np.linalg.norm(columns * self._lengths[:end, None], axis=0).max(initial=0) ** 2

    def _products(self, new: slice) -> Array:
        """⟨new|old⟩ and ⟨new|H − shift|old⟩ in turn, for all vectors up to the last new one.

        It is not ⟨H new|old⟩, so the residual is as exact as H on the first vectors.
        """
        known = self._pairs[: new.stop].reshape(2 * new.stop, -1)
        return self.distribution.overlaps(self._pairs[new, 0], known, self._team)

    def _overwrite(self, start: int, coefficients: Array, shifts: Real) -> int:
        """Put combinations of the vectors, and H on them, in the rows from ``start`` on. Returns their number."""
        known, count = coefficients.shape
        with self._team.scratch.lend((count, self._pairs.shape[2]), self._pairs.dtype) as spare:
            self._pairs[start : start + count, 1] = self._shifted_h_psi(coefficients, shifts, spare)
            self._pairs[start : start + count, 0] = combine(coefficients, self._pairs[:known, 0], self._team, spare)
        self._shifts[start : start + count], self._errors[start : start + count] = shifts, self._error(coefficients)
        return count

    def _shifted_h_psi(self, coefficients: Array, shifts: Real, out: Array) -> Array:
        """H − shift on each combination of the vectors."""
        known = len(coefficients)
        both = np.stack([(self._shifts[:known, None] - shifts) * coefficients, coefficients], axis=1)
        return combine(both.reshape(2 * known, -1), self._pairs[:known].reshape(2 * known, -1), self._team, out)

    def _error(self, coefficients: Array) -> Real:
        return np.sqrt(self._errors[: len(coefficients)] ** 2 @ abs(coefficients) ** 2)

    def ritz_pairs(self) -> tuple[Real, Array]:
        """The eigenvalues of T†HT, and the rotation to its eigenvectors."""
        return self.distribution.agreed(np.linalg.eigh, self.hamiltonian)

    def errors(self, rotation: Array) -> Real:
        """About how far the residuals are from the true ones."""
        return self.distribution.agreed(lambda: self._error(self.coefficients(rotation)))

    def coefficients(self, rotation: Array) -> Array:
        return self._frame @ rotation

    def vectors(self, rotation: Array) -> Array:
        return combine(self.coefficients(rotation), self._pairs[: self.size, 0], self._team)

    def diagonal_estimates(self, diagonal: Real, rotation: Array) -> Real:
        """⟨ψ|diagonal|ψ⟩ without the terms between different vectors of the space."""
        rows, shares = self._pairs[: self.size, 0], abs(self.coefficients(rotation)) ** 2
        parts = self._team.split(lambda some: diagonal_expectations(rows[some], diagonal), self.size)
        return self.distribution.sum(np.concatenate(parts)) @ shares / (self._lengths[: self.size] ** 2 @ shares)

    def residuals(self, rotation: Array, values: Real, out: Array) -> Array:
        return self._shifted_h_psi(self.coefficients(rotation), values, out)

    def truncate(self, rotation: Array, values: Real) -> None:
        """Search only among these Ritz vectors and what is yet to come. It frees no room, but touches no long row."""
        self._frame, self.hamiltonian = self.coefficients(rotation), np.diag(values)

    def restart(self, rotation: Array, values: Real) -> None:
        """Keep only these Ritz vectors."""
        count = self._overwrite(0, self.coefficients(rotation), values)
        self._lengths[:count] = 1
        self.size, self._frame, self.hamiltonian = count, np.eye(count), np.diag(values)


def _hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2
