import numpy as np
import pytest
from scipy.linalg import block_diag

from ase_adaptive.numerics import linalg
from ase_adaptive.runtime.threads import Team
from tests.builders import random_array


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("columns", [17, 2500])
def test_products_match_numpy(dtype: type, columns: int, team: Team) -> None:
    generator, wide = np.random.default_rng(0), np.promote_types(dtype, float)
    few, many = (random_array(generator, (count, 2, columns), dtype)[:, 0] for count in (3, 8))
    a, b = few.astype(wide), many.astype(wide)
    coefficients, diagonal = random_array(generator, (8, 3), wide), generator.random(columns)
    results = [
        (linalg.overlaps(few, many, team), a.conj() @ b.T, wide),
        (linalg.overlaps(many, few, team), b.conj() @ a.T, wide),
        (linalg.combine(coefficients, many, team), coefficients.T @ b, dtype),
        (linalg.squared_norms(many), (abs(b) ** 2).sum(axis=1), float),
        (linalg.diagonal_expectations(many, diagonal), abs(b) ** 2 @ diagonal, float),
    ]
    for found, expected, kind in results:
        assert found.dtype == kind
        assert abs(found - expected).max() < 50 * np.finfo(dtype).eps * abs(expected).max()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("novelty", "rank"), [(1.0, 6), (1e-7, 5), (0.0, 5)])
def test_orthonormalising_drops_dependent_directions(dtype: type, novelty: float, rank: int) -> None:
    rows = random_array(np.random.default_rng(1), (6, 20), dtype)
    rows[4] = rows[0] - 2 * rows[2] + novelty * rows[4]
    overlap = rows.conj() @ rows.T
    frame = linalg.orthonormalising(overlap, 1e-10)
    np.testing.assert_allclose(frame.conj().T @ overlap @ frame, np.eye(rank), atol=1e-12)


def test_inverse_square_root() -> None:
    rows = random_array(np.random.default_rng(2), (6, 20), complex)
    overlap = rows.conj() @ rows.T
    root = linalg.inverse_square_root(overlap)
    np.testing.assert_allclose(root @ overlap @ root, np.eye(6), atol=1e-13)
    np.testing.assert_allclose(root, root.conj().T, atol=1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("columns", [0, 1, 4])
def test_block_diagonal_matches_the_whole_matrix(dtype: type, columns: int) -> None:
    generator = np.random.default_rng(0)
    stacks, right = (
        [generator.random((2, 3, 3)), generator.random((1, 5, 5))],
        random_array(generator, (columns, 11), dtype).T,
    )
    expected = block_diag(*stacks[0], *stacks[1]) @ right
    np.testing.assert_allclose(linalg.BlockDiagonal(stacks) @ right, expected, atol=1e-14)
