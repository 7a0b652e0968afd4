"""Block Davidson for the lowest eigenpairs. Davidson, J. Comput. Phys. 17, 87 (1975).

The search space is seldom orthogonalised in full. A small matrix, kept in double precision, does that instead, and
drops the directions that rounding would spoil.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ase_adaptive.errors import NumericalFailure
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.linalg import combine, diagonal_expectations, orthonormalising, overlaps, squared_norms
from ase_adaptive.parallel import LARGEST_ARRAY, SECOND_ARRAY, Team

# The search space holds this many vectors for each band before it is restarted.
SPACE_PER_BAND = 3
MAX_ITERATIONS = 40
# The least squared length of the new part of a unit vector, in units of the rounding error.
INDEPENDENCE = 3e3
# Past this relative error of the small matrices, new vectors are orthogonalised in full.
MATRIX_ERROR = 1e-4
# Single-precision products follow a residual down by about this factor. Then the images are computed anew.
ROUGH_REACH = 1e-5


class Operator(Protocol):
    @property
    def kinetic(self) -> Real: ...

    @property
    def rough_dtype(self) -> np.dtype:
        """The precision of ``apply_roughly``."""

    def apply(self, rows: Array, out: Array) -> None: ...

    def apply_roughly(self, rows: Array, out: Array) -> None: ...


@dataclass(frozen=True)
class Eigenpairs:
    values: Real
    vectors: Array
    residuals: Real  # ‖Hψ − εψ‖
    applications: int


class SearchSpace:
    """Vectors and their images under H, interleaved so that one matrix product serves both."""

    def __init__(self, operator: Operator, guess: Array, capacity: int, team: Team) -> None:
        self._operator, self._team = operator, team
        self._pairs = team.scratch.array(LARGEST_ARRAY, (capacity, 2, guess.shape[1]), guess.dtype)
        self._floor = INDEPENDENCE * float(np.finfo(operator.rough_dtype).eps)
        self._most_cancellation = MATRIX_ERROR / float(np.finfo(operator.rough_dtype).eps)
        self._lengths = np.ones(capacity)
        self.size = self.applications = 0
        self._frame = np.zeros((0, 0))  # T, with T†ST = 1
        self.hamiltonian = np.zeros((0, 0))  # T†HT
        self.free_rows(len(guess))[...] = guess
        self.extend(len(guess), roughly=False)

    @property
    def room(self) -> int:
        return len(self._pairs) - self.size

    def free_rows(self, count: int) -> Array:
        return self._pairs[self.size : self.size + count, 0]

    def extend(self, count: int, roughly: bool) -> None:
        """Take in the vectors that were written to the free rows."""
        new = self._pairs[self.size : self.size + count]
        (self._operator.apply_roughly if roughly else self._operator.apply)(new[:, 0], new[:, 1])
        self.applications += count
        columns, hamiltonian = self._orthonormalised(count)
        lengths = self._lengths[: len(columns), None]
        if np.linalg.norm(columns * lengths, axis=0).max(initial=0) ** 2 > self._most_cancellation:
            # Errors of the small matrices grow as the square of the cancellation, those of the vectors only as itself.
            count = self._overwrite(self.size, columns)
            columns, hamiltonian = self._orthonormalised(count)
        self._frame = np.hstack([np.pad(self._frame, ((0, count), (0, 0))), columns])
        self.size, self.hamiltonian = self.size + count, hamiltonian

    def _orthonormalised(self, count: int) -> tuple[Array, Array]:
        """The columns that the first free rows add to T, and T†HT with them."""
        old, end = self.size, self.size + count
        # ⟨new|H old⟩ and not ⟨H new|old⟩: the residual is then as exact as the images of the first vectors.
        products = overlaps(self._pairs[old:end, 0], self._pairs[:end].reshape(2 * end, -1), self._team)
        if not np.isfinite(products).all():
            raise NumericalFailure("The eigensolver met a value that is not finite.")
        s, h = products[:, ::2], products[:, 1::2]
        self._lengths[old:end] = np.sqrt(np.maximum(s[:, old:].diagonal().real, 1e-30))
        scale = 1 / self._lengths[old:end]
        s_old, h_old = (s[:, :old] @ self._frame).conj().T, (h[:, :old] @ self._frame).conj().T
        remainder = scale[:, None] * (s[:, old:] - s_old.conj().T @ s_old) * scale
        fresh = scale[:, None] * orthonormalising(_hermitian(remainder), self._floor)
        back = -s_old @ fresh  # what Gram-Schmidt subtracts
        h_fresh = h_old @ fresh
        across = self.hamiltonian @ back + h_fresh
        corner = _hermitian(back.conj().T @ (across + h_fresh) + fresh.conj().T @ h[:, old:] @ fresh)
        hamiltonian = np.vstack([np.hstack([self.hamiltonian, across]), np.hstack([across.conj().T, corner])])
        return np.vstack([self._frame @ back, fresh]), hamiltonian

    def _overwrite(self, start: int, coefficients: Array) -> int:
        """Put combinations of the vectors, and of their images, in the rows from ``start`` on. Returns their number."""
        known, count = coefficients.shape
        spare = self._team.scratch.array("addend", (count, self._pairs.shape[2]), self._pairs.dtype)
        for side in (0, 1):
            self._pairs[start : start + count, side] = combine(
                coefficients, self._pairs[:known, side], self._team, spare
            )
        return count

    def coefficients(self, rotation: Array) -> Array:
        return self._frame @ rotation

    def vectors(self, rotation: Array) -> Array:
        return combine(self.coefficients(rotation), self._pairs[: self.size, 0], self._team)

    def rough_expectations(self, diagonal: Real, rotation: Array) -> Real:
        """⟨ψ|diagonal|ψ⟩ without the terms between different vectors of the space."""
        rows, shares = self._pairs[: self.size, 0], abs(self.coefficients(rotation)) ** 2
        parts = self._team.split(lambda some: diagonal_expectations(rows[some], diagonal), self.size)
        return np.concatenate(parts) @ shares / (self._lengths[: self.size] ** 2 @ shares)

    def residuals(self, rotation: Array, values: Real) -> Array:
        coefficients = self.coefficients(rotation)
        both = np.stack([-values * coefficients, coefficients], axis=1).reshape(2 * self.size, -1)
        out = self._team.scratch.array(SECOND_ARRAY, (len(values), self._pairs.shape[2]), self._pairs.dtype)
        return combine(both, self._rows(), self._team, out)

    def restart(self, rotation: Array, values: Real) -> None:
        """Keep only these Ritz vectors."""
        count = self._overwrite(0, self.coefficients(rotation))
        self._lengths[:count] = 1
        self.size, self._frame, self.hamiltonian = count, np.eye(count), np.diag(values)

    def _rows(self) -> Array:
        return self._pairs[: self.size].reshape(2 * self.size, -1)


def davidson(operator: Operator, guess: Array, tolerances: Real, team: Team, eager: Array | None = None) -> Eigenpairs:
    """As many eigenpairs as there are tolerances, or the best that a limited effort gives.

    The work is in the precision of the guess, which is left untouched. Bands marked ``eager`` get at least one
    correction.
    """
    count = len(tolerances)
    space = SearchSpace(operator, guess, max(SPACE_PER_BAND * count, len(guess) + count), team)
    if len(space.hamiltonian) < count:
        raise NumericalFailure("The starting orbitals are not independent.")
    values, rotation = np.linalg.eigh(space.hamiltonian)
    kinetic = space.rough_expectations(operator.kinetic, rotation[:, :count])
    # About the least that H − ε can be outside the bands: compact states are stiffer.
    floors = 0.1 + 0.2 * kinetic

    norms, active = np.zeros(count), np.arange(count)
    for iteration in range(MAX_ITERATIONS + 1):
        residuals = space.residuals(rotation[:, active], values[active])
        norms[active] = np.sqrt(squared_norms(residuals))
        unconverged = norms[active] > tolerances[active]
        if iteration == 0 and eager is not None:
            unconverged |= eager & (norms > 0)
        active = active[unconverged]
        if not len(active) or iteration == MAX_ITERATIONS:
            break
        if iteration == 0:
            reach = ROUGH_REACH * norms
        elif guess.dtype != operator.rough_dtype and (norms < reach)[active].all():
            rest = davidson(operator, space.vectors(rotation[:, :count]), tolerances, team)
            return replace(rest, applications=rest.applications + space.applications)
        if space.room < len(active):
            space.restart(rotation[:, :count], values[:count])
        corrections = space.free_rows(len(active))
        _precondition(
            residuals, np.flatnonzero(unconverged), operator.kinetic, floors[active], norms[active], corrections, team
        )
        dimension = len(space.hamiltonian)
        space.extend(len(active), roughly=True)
        values, rotation = np.linalg.eigh(space.hamiltonian)
        if len(space.hamiltonian) == dimension:  # nothing new: rounding has the last word
            break
    return Eigenpairs(values[:count], space.vectors(rotation[:, :count]), norms, space.applications)


def _precondition(
    residuals: Array, chosen: Integers, kinetic: Real, floors: Real, norms: Real, out: Array, team: Team
) -> None:
    """Divide by about H − ε: the kinetic energy of the plane wave, plus the band's floor."""
    parts = out.real.dtype
    diagonal = np.repeat(kinetic.astype(parts), out.itemsize // parts.itemsize)
    floors = floors.astype(parts)

    def divide(some: slice) -> None:
        result = out[some].view(parts)
        np.add(diagonal, floors[some, None], out=result)
        result *= norms[some, None].astype(parts)
        np.divide(residuals.view(parts)[chosen[some]], result, out=result)

    team.split(divide, len(out))


def _hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2
