"""Dense algebra on sets of long vectors, which are the rows of a matrix. Threads take a range of columns each."""

from collections.abc import Sequence

import numpy as np

from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Team

# Fewer columns than this are not worth waking a thread for.
COLUMN_GRAIN = 1024
# OpenBLAS multiplies real matrices up to this many operations without copying them, so thin products go in panels.
SMALL_PRODUCT = 1_000_000
PANEL = 128


def widened(small: Array) -> Array:
    """The same numbers in double precision."""
    return small.astype(np.promote_types(small.dtype, np.float64), copy=False)


def overlaps(left: Array, right: Array, team: Team) -> Array:
    """⟨left_i|right_j⟩, in double precision."""

    def part(columns: slice) -> Array:
        a, b = left[:, columns], right[:, columns]
        if not np.iscomplexobj(a):
            return a @ b.T
        # numpy cannot ask BLAS to conjugate, so copy the smaller factor.
        if len(a) <= len(b):
            return np.conjugate(a, out=team.scratch.array("conjugate", a.shape, a.dtype)) @ b.T
        return (a @ np.conjugate(b, out=team.scratch.array("conjugate", b.shape, b.dtype)).T).conj()

    first, *others = team.split(part, left.shape[1], COLUMN_GRAIN)
    return sum(others, widened(first))


def combine(coefficients: Array, rows: Array, team: Team, out: Array | None = None) -> Array:
    """out_j = Σ_i coefficients_ij rows_i, in the precision of the rows."""
    matrix = np.ascontiguousarray(coefficients.T, rows.dtype)
    result = np.empty((len(matrix), rows.shape[1]), rows.dtype) if out is None else out
    panel = PANEL if 1 < matrix.size * PANEL <= SMALL_PRODUCT and not np.iscomplexobj(rows) else 0

    def part(columns: slice) -> None:
        source, target = rows[:, columns], result[:, columns]
        whole = panel and source.shape[1] // panel * panel
        if whole:
            np.matmul(matrix, _panels(source[:, :whole]), out=_panels(target[:, :whole]))
        np.matmul(matrix, source[:, whole:], out=target[:, whole:])

    team.split(part, rows.shape[1], COLUMN_GRAIN)
    return result


def _panels(rows: Array) -> Array:
    return rows.reshape(len(rows), -1, PANEL).swapaxes(0, 1)


def subtract_multiples(targets: Array, factors: Real, rows: Array) -> None:
    """targets_i −= factors_i rows_i, a row at a time so that nothing large is allocated."""
    for target, factor, row in zip(targets, factors.tolist(), rows, strict=True):
        target -= factor * row


def squared_norms(rows: Array) -> Real:
    parts = rows.view(rows.real.dtype)
    return np.vecdot(parts, parts).astype(np.float64)


def diagonal_expectations(rows: Array, diagonal: Real) -> Real:
    """⟨row|diagonal|row⟩ for each row."""
    parts = rows.view(rows.real.dtype)
    weights = np.repeat(diagonal.astype(parts.dtype), parts.shape[1] // len(diagonal))
    return np.array([np.dot(row * weights, row) for row in parts], np.float64)


def orthonormalising(overlap: Array, floor: float) -> Array:
    """T with T†ST = 1. Directions whose squared length is under ``floor`` are left out."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(overlap)).conj().T
        if np.linalg.norm(inverse, axis=0).max(initial=0) ** 2 * floor < 1:
            return inverse
    except np.linalg.LinAlgError:
        pass
    lengths, directions = np.linalg.eigh(overlap)
    kept = lengths > floor
    return directions[:, kept] / np.sqrt(lengths[kept])


def inverse_square_root(overlap: Array) -> Array:
    """S^(-1/2), which orthonormalises with the least change. Löwdin, J. Chem. Phys. 18, 365 (1950)."""
    lengths, directions = np.linalg.eigh(overlap)
    return (directions / np.sqrt(np.maximum(lengths, 1e-12))) @ directions.conj().T


def newton_schulz_step(overlap: Array) -> Array:
    """(3 − S) / 2, which is S^(-1/2) up to the square of S − 1."""
    return 1.5 * np.eye(len(overlap)) - overlap / 2


class BlockDiagonal:
    """A matrix made of square blocks. Each stack has the shape (block, size, size).

    If the columns that it multiplies are longer by a factor, it acts alike on each of so many components.
    """

    def __init__(self, stacks: Sequence[Array]) -> None:
        self._stacks, self._size = stacks, sum(len(stack) * stack.shape[1] for stack in stacks)

    def __add__(self, other: "BlockDiagonal") -> "BlockDiagonal":
        return BlockDiagonal([a + b for a, b in zip(self._stacks, other._stacks, strict=True)])

    def __matmul__(self, columns: Array) -> Array:
        if not columns.size:
            return widened(columns)
        source = np.ascontiguousarray(widened(columns)).reshape(self._size, -1)
        result, start = np.empty_like(source), 0
        for stack in self._stacks:
            rows, shape = slice(start, start := start + len(stack) * stack.shape[1]), (*stack.shape[:2], -1)
            given, out = (array[rows].view(stack.dtype).reshape(shape) for array in (source, result))
            np.matmul(stack, given, out=out)
        return result.reshape(columns.shape)
