"""Charge and magnetisation as the rows of one array. docs/conventions.md explains the choice.

A density has the rows ρ_s = (n + t_s·m) / S, and a potential v_s = V + t_s·B. The t_s are the corners of a simplex:
none without spin, ±1 for up and down, and those of a tetrahedron for a vector m. So in every case the rows of a density
sum to the charge, a scalar potential is the same in each row, and Σ v_s ρ_s = V n + B·m.
"""

import numpy as np

from ase_adaptive.numerics.arrays import Array, Complex, Real

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# By the number of rows.
CORNERS = {
    1: np.zeros((1, 0)),
    2: np.array([[1.0], [-1.0]]),
    4: np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
}
VECTOR_ROWS = 4
# A spinor adds ψ† M_s ψ to the rows of a density, and feels the potential Σ v_s M_s.
ROW_MATRICES = (np.eye(2) + np.tensordot(CORNERS[VECTOR_ROWS], PAULI, 1)) / VECTOR_ROWS


def magnetisation(density: Array) -> Array:
    """Its first axis has no, one or three entries."""
    return np.tensordot(CORNERS[len(density)].T, density, 1)


def magnetic_field(potential: Array) -> Array:
    return magnetisation(potential) / len(potential)


def density_rows(charge: Array | float, magnetisation: Array) -> Array:
    rows = len(magnetisation) + 1
    return (charge + np.tensordot(CORNERS[rows], magnetisation, 1)) / rows


def by_axis(moments: Real, rows: int) -> Real:
    """The moments of the atoms, numbers or vectors, as the magnetisation of a density with so many rows."""
    return np.atleast_2d(moments.T)[: rows - 1]


def row_map(matrix: Real) -> Real:
    """What m → matrix m does to the rows of a density. For a square matrix, it does the same to a potential."""
    after, before = (CORNERS[size + 1] for size in matrix.shape[-2:])
    return (1 + after @ matrix @ before.T) / len(after)


def spin_shares(rows: int, spin: int) -> Real:
    """The weights of the rows in the density of spin up (0) or down (1) along z."""
    return (1 + (-1) ** spin * CORNERS[rows][:, -1:].sum(axis=1)) / 2


def clipped(density: Real, least: float = 0.0) -> Real:
    """Values with each spin raised to its share of ``least``. For a vector m, the spins are those along it."""
    if len(density) < VECTOR_ROWS:
        return np.maximum(density, least / len(density))
    charge, vector = density.sum(axis=0), magnetisation(density)
    length = np.linalg.norm(vector, axis=0)
    up, down = clipped(density_rows(charge, length[None]), least)
    return density_rows(up + down, vector * ((up - down) / np.maximum(length, 1e-100)))


def anticommutator(density: Real) -> Real:
    """The matrix over rows that takes a potential v to the density (ρv + vρ) / 2. Both are matrices in spin."""
    if len(density) < VECTOR_ROWS:
        return np.einsum("st,s...->st...", np.eye(len(density)), density)
    return np.tensordot(2 * np.einsum("sab,tbc,rca->str", *[ROW_MATRICES] * 3).real, density, 1)


def rotated(vectors: Real, rotations: Real) -> Real:
    """By Rodrigues's formula. Both have the shape (axis, ...), and a rotation is its axis times its angle."""
    angles, across = np.linalg.norm(rotations, axis=0), np.cross(rotations, vectors, axis=0)
    twice = np.cross(rotations, across, axis=0)
    return vectors + np.sinc(angles / np.pi) * across + np.sinc(angles / (2 * np.pi)) ** 2 / 2 * twice


def spinor_rotation(rotation: Real) -> Complex:
    """A unitary U that turns a spinor's ψ†σψ by a proper rotation. Its phase is arbitrary.

    With σ_0 = 1, Σ_μ (U σ_μ U†) X σ_μ = 2 tr(U†X) U for any X, and one of the σ_μ has a large trace there.
    """
    before = np.array([np.eye(2), *PAULI])
    after = np.array([np.eye(2), *np.tensordot(rotation.T, PAULI, 1)])
    multiple = max(np.einsum("mab,xbc,mcd->xad", after, before, before), key=np.linalg.norm)
    return multiple * np.sqrt(2) / np.linalg.norm(multiple)


def turned_spinors(rows: Array, rotation: Real) -> Array:
    """Each row holds its two components in turn."""
    return (spinor_rotation(rotation).astype(rows.dtype) @ rows.reshape(len(rows), 2, -1)).reshape(rows.shape)


def spinors_along(axis: Real) -> Complex:
    """Two rows: spin up along this vector, and down."""
    return np.linalg.eigh(np.tensordot(axis, PAULI, 1))[1].T[::-1]
