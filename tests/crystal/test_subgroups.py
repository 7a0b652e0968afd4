from itertools import permutations, product

import numpy as np

from ase_adaptive.crystal.subgroups import symmetric_directions

CUBE = np.array(
    [np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)]
)


def orders(operations):
    return sorted(int(kept.sum()) for _, kept in symmetric_directions(operations))


def test_a_polar_vector_in_a_cube_points_to_an_edge_a_corner_or_a_face():
    assert orders(CUBE) == [4, 6, 8]


def test_a_cube_is_stretched_or_flattened_along_an_axis():
    diagonals = np.array([[1, -1, 0] / np.sqrt(2), [1, 1, -2] / np.sqrt(6)])
    assert orders(diagonals @ CUBE**2 @ diagonals.T) == [16, 16]


def test_without_symmetry_a_mode_has_two_signs():
    assert [direction.tolist() for direction, _ in symmetric_directions(np.ones((1, 1, 1)))] in (
        [[1], [-1]],
        [[-1], [1]],
    )
