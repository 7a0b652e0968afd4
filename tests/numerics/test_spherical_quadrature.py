from itertools import product

import numpy as np
import pytest
from scipy.special import gamma

from ase_adaptive.numerics.spherical_quadrature import gauss_product_rule, lebedev_rule


def largest_error(points, weights, degree):
    """Over the monomials of this degree, whose integrals are products of gamma functions."""
    powers = np.array([(a, b, degree - a - b) for a, b in product(range(degree + 1), repeat=2) if a + b <= degree])
    exact = 2 * gamma((powers + 1) / 2).prod(axis=1) / gamma((degree + 3) / 2) * (powers % 2 == 0).all(axis=1)
    return abs((points ** powers[:, None]).prod(axis=2) @ weights - exact).max()


@pytest.mark.parametrize(
    ("rule", "degree", "count"),
    [(lebedev_rule, 11, 50), (lebedev_rule, 17, 110), (lebedev_rule, 23, 194), (gauss_product_rule, 13, 98)],
)
def test_a_rule_is_exact_to_its_degree_and_no_further(rule, degree, count):
    points, weights = rule(degree)
    assert len(points) == count and (weights > 0).all()
    assert max(largest_error(points, weights, lower) for lower in range(degree + 1)) < 2e-13
    assert largest_error(points, weights, degree + 1) > 1e-8
