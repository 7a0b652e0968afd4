"""The reduction of a lattice's basis."""

import itertools

import numpy as np

from ase_adaptive.numerics.arrays import Integers, Real

# The nearest point of a plane lattice is at most one step, along each of its two vectors, from the rounded one.
STEPS_IN_PLANE = np.array(list(itertools.product((-1, 0, 1), repeat=2)))


def shortest_basis(lattice: Real) -> Integers:
    """The whole combinations of the rows that are Minkowski's reduced basis."""
    combinations, improved = np.eye(3, dtype=np.intp), True
    while improved:
        improved = False
        for row in range(3):
            others = np.delete(combinations, row, axis=0)
            nearest = np.linalg.lstsq((others @ lattice).T, combinations[row] @ lattice)[0]
            candidates = combinations[row] - (np.rint(nearest).astype(np.intp) + STEPS_IN_PLANE) @ others
            lengths = np.linalg.norm(candidates @ lattice, axis=1)
            if lengths.min() < (1 - 1e-6) * np.linalg.norm(combinations[row] @ lattice):
                combinations[row], improved = candidates[lengths.argmin()], True
    return combinations
