import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

from ase_adaptive.numerics.harmonics import (
    gaunt_coefficients,
    harmonics_up_to,
    rotation_matrix,
    solid_harmonic_gradients,
    solid_harmonics,
)

VECTORS = np.random.default_rng(0).standard_normal((30, 3)) / 2
each_degree = pytest.mark.parametrize("l", range(7))


@each_degree
def test_addition_theorem(l: int) -> None:
    """Which holds only for a complete orthonormal set."""
    lengths, values = np.linalg.norm(VECTORS, axis=1), solid_harmonics(l, VECTORS)
    products = np.outer(lengths, lengths)
    expected = (2 * l + 1) / (4 * np.pi) * products**l * eval_legendre(l, VECTORS @ VECTORS.T / products)
    assert values.shape == (2 * l + 1, len(VECTORS))
    np.testing.assert_allclose(values.T @ values, expected, atol=1e-11)


@each_degree
def test_gradients(l: int) -> None:
    numeric = [(solid_harmonics(l, VECTORS + h) - solid_harmonics(l, VECTORS - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(solid_harmonic_gradients(l, VECTORS), numeric, atol=1e-8)


@pytest.mark.parametrize("handedness", [1, -1])
@each_degree
def test_rotation_matrix(l: int, handedness: int) -> None:
    rotation = handedness * Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    turned = solid_harmonics(l, VECTORS @ rotation.T)
    np.testing.assert_allclose(rotation_matrix(l, rotation) @ solid_harmonics(l, VECTORS), turned, atol=1e-12)


@pytest.mark.parametrize("lmax", range(4))
def test_gaunt_coefficients_expand_each_product(lmax: int) -> None:
    values = harmonics_up_to(2 * lmax, VECTORS / np.linalg.norm(VECTORS, axis=1, keepdims=True))
    low = values[: (lmax + 1) ** 2]
    np.testing.assert_allclose(gaunt_coefficients(lmax) @ values, low[:, None] * low, atol=1e-13)
