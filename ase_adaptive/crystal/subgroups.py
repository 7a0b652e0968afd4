"""The ways in which a degenerate mode can break a group while it keeps as much of it as possible."""

from collections.abc import Iterator

import numpy as np

from ase_adaptive.numerics.arrays import Array, Real

# An operation keeps a unit vector if it moves it by less than this.
KEPT = 1e-4


def symmetric_directions(operations: Real) -> Iterator[tuple[Real, Array]]:
    """Unit vectors with maximal isotropy subgroups, each with a mask of the operations that keep it.

    ``operations`` are the orthogonal matrices of a whole group, and act from the right. Of directions that the group
    turns into each other only one is given. Opposite ones both are, unless the group does that: a shell that is
    stretched along an axis is another state than one that is flattened.
    """
    changes = operations - np.eye(operations.shape[1])
    found: list[Real] = []
    for first in changes:
        space = _fixed(np.eye(len(first)), first)
        for change in changes:
            if len(space) <= 1:
                break
            space = smaller if len(smaller := _fixed(space, change)) else space
        for direction in (*space[:1], *-space[:1]):
            images = direction @ operations
            if not any(np.linalg.norm(images - known, axis=1).min() < KEPT for known in found):
                found.append(direction)
                yield direction, np.linalg.norm(images - direction, axis=1) < KEPT


def _fixed(space: Real, change: Real) -> Real:
    """Orthonormal rows that span what an operation keeps of a space."""
    left, lengths, _ = np.linalg.svd(space @ change, full_matrices=False)
    return left.T[lengths < KEPT] @ space
