"""Real solid harmonics r^l Y_lm, as polynomials. The Y_lm are orthonormal on the unit sphere, in the order m = −l … l.

Those of all degrees together have the combined index l² + l + m.
"""

import math
from functools import cache

import numpy as np

from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.numerics.spherical_quadrature import gauss_product_rule


def harmonics_up_to(lmax: int, vectors: Real) -> Real:
    """Shape ((lmax + 1)², n) for vectors of shape (n, 3).

    r^l Y_lm is Re or Im of (x + iy)^|m|, times a polynomial in z and r² that follows Legendre's recurrence.
    """
    x, y, z = np.ascontiguousarray(vectors.T)
    r2, values = x * x + y * y + z * z, np.empty(((lmax + 1) ** 2, len(vectors)))
    cos: Real | float = 1.0
    sin: Real | float = 0.0
    for m in range(lmax + 1):
        below: Real | float = 0.0
        legendre: Real | float = float(math.prod(range(1, 2 * m, 2)))
        for l in range(m, lmax + 1):
            if l > m:
                lower = (l + m - 1) / (l - m) * below * r2 if l > m + 1 else 0.0
                below, legendre = legendre, (2 * l - 1) / (l - m) * legendre * z - lower
            norm = math.sqrt((2 * l + 1) / (2 * np.pi if m else 4 * np.pi) / math.perm(l + m, 2 * m))
            values[l * l + l - m] = norm * legendre * sin if m else 0.0
            values[l * l + l + m] = norm * legendre * cos
        if m < lmax:
            cos, sin = x * cos - y * sin, x * sin + y * cos
    return values


def solid_harmonics(l: int, vectors: Real) -> Real:
    """Shape (2l + 1, n)."""
    return harmonics_up_to(l, vectors)[l * l :]


def solid_harmonic_gradients(l: int, vectors: Real) -> Real:
    """Shape (3, 2l + 1, n)."""
    return gradient_matrices(l)[:, l * l :] @ harmonics_up_to(l, vectors)


@cache
def gradient_matrices(lmax: int) -> Real:
    """∂_a r^l Y_lm = Σ matrix[a, lm, l′m′] r^l′ Y_l′m′, where l′ = l − 1 and matrix = (2l + 1) ∫ Y_lm r̂_a Y_l′m′."""
    points, weights = gauss_product_rule(2 * lmax + 1)
    values, l = harmonics_up_to(lmax, points), degrees_up_to(lmax)
    return (points.T[:, None] * weights * values) @ values.T * np.where(l[:, None] == l + 1, 2 * l[:, None] + 1, 0)


@cache
def gaunt_coefficients(lmax: int) -> Real:
    """∫ Y_a Y_b Y_c, for a and b up to the degree ``lmax`` and c up to twice that."""
    points, weights = gauss_product_rule(4 * lmax)
    values = harmonics_up_to(2 * lmax, points)
    low = values[: (lmax + 1) ** 2]
    integrals = (low[:, None] * low * weights) @ values.T
    return np.where(abs(integrals) > 1e-12, integrals, 0.0)


@cache
def angular_momentum(l: int) -> Complex:
    """⟨Y_m|L_a|Y_m′⟩ with L = −i r × ∇, of shape (3, 2l + 1, 2l + 1)."""
    points, weights = gauss_product_rule(2 * l)
    turned = np.cross(points.T[:, None], solid_harmonic_gradients(l, points), axis=0)
    return -1j * (weights * solid_harmonics(l, points)) @ turned.mT


def degrees_up_to(lmax: int) -> np.ndarray:
    """The l of each combined index."""
    return np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)


def rotation_matrix(l: int, rotation: Real) -> Real:
    """D with Y_m(R r) = Σ_m' D_mm' Y_m'(r), for a Cartesian rotation R, proper or not, or for a stack of them."""
    points, weights = gauss_product_rule(2 * l)
    turned = solid_harmonics(l, (points @ rotation.mT).reshape(-1, 3)).reshape(2 * l + 1, *rotation.shape[:-2], -1)
    return np.moveaxis(turned, 0, -2) @ (weights * solid_harmonics(l, points)).T
