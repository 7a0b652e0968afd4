import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import gamma, gammainc, spherical_jn

from ase_adaptive.numerics.radial import BesselTransform, coulomb_potential, reduced_bessel, resample, simpson_weights


def gaussian_transform(l: int, width: float) -> BesselTransform:
    r = 0.01 * np.arange(3000)
    return BesselTransform(l, r, simpson_weights(np.full(3000, 0.01)), r ** (l + 2) * np.exp(-((r / width) ** 2) / 2))


@pytest.mark.parametrize("count", [4, 5, 6, 100, 101])
def test_simpson_is_exact_to_its_order_on_either_parity(count: int) -> None:
    r, step = np.linspace(1, 3, count, retstep=True)
    weights = simpson_weights(np.full(count, step))
    assert weights @ r**2 == pytest.approx(26 / 3, rel=1e-14)
    # The parabola on the last interval of an even mesh overshoots a cubic by h⁴/4.
    assert weights @ r**3 == pytest.approx(20 + (count % 2 == 0) * step**4 / 4, rel=1e-14)


@pytest.mark.parametrize("count", [100, 101])
def test_simpson_is_of_fourth_order_on_a_logarithmic_mesh(count: int) -> None:
    def error(points: int) -> float:
        x, step = np.linspace(0, 1, points, retstep=True)
        return abs(simpson_weights(step * np.exp(x)) @ np.exp(2 * x) - (np.e**3 - 1) / 3)

    assert error(count) / error(count + 100) == pytest.approx(16, rel=0.15)


@pytest.mark.parametrize("l", range(4))
def test_reduced_bessel_matches_scipy(l: int) -> None:
    x = np.concatenate([np.geomspace(1e-6, 1, 50), np.linspace(1, 300, 2000)])
    assert reduced_bessel(l, x) == pytest.approx(spherical_jn(l, x) / x**l, rel=1e-10, abs=1e-15)


def test_resampling_is_exact_for_a_quintic() -> None:
    r, new_r = np.geomspace(0.01, 5, 40), np.linspace(0, 5, 33)
    assert resample(r, np.array([r**5 - r, r**2]), new_r) == pytest.approx(np.array([new_r**5 - new_r, new_r**2]))


@pytest.mark.parametrize("width", [0.2, 3.0])
@pytest.mark.parametrize("l", range(4))
def test_transform_of_a_gaussian(l: int, width: float) -> None:
    q = np.append(np.random.default_rng(0).uniform(0, 6 / width, 19_999), 0.0).reshape(4, -1)
    height = (2 * np.pi) ** 1.5 * width ** (2 * l + 3)
    exact = np.exp(-((q * width) ** 2) / 2)
    transform = gaussian_transform(l, width)
    assert np.abs(transform.form_factor(q) / height - exact).max() < 1e-8
    assert np.abs(transform.slope(q) / height / (-(width**2) / 2) - exact).max() < 2e-4


def test_slope_is_the_derivative_of_the_interpolant() -> None:
    transform, q2, step = gaussian_transform(1, 1.0), np.array([1e-5, 0.3, 1.0, 16.1, 17.3]), 1e-6
    difference = transform.form_factor(np.sqrt(q2 + step)) - transform.form_factor(np.sqrt(q2 - step))
    assert transform.slope(np.sqrt(q2)) == pytest.approx(difference / (2 * step), rel=1e-7)


def test_values_do_not_depend_on_how_the_table_grew() -> None:
    q = np.linspace(0, 60, 301)
    expected = gaussian_transform(2, 0.2).form_factor(q)
    shared = gaussian_transform(2, 0.2)
    sizes = [1, 250, 30, 301, 7, 120]
    with ThreadPoolExecutor(3) as pool:
        for size, values in zip(sizes, pool.map(lambda n: shared.form_factor(q[:n]), sizes), strict=True):
            assert (values == expected[:size]).all()
    assert (pickle.loads(pickle.dumps(shared)).form_factor(q) == expected).all()
    assert shared.form_factor(np.empty((0, 3))).shape == (0, 3)


@pytest.mark.parametrize("l", range(7))
def test_coulomb_potential_of_a_gaussian_multipole(l: int) -> None:
    r = np.exp(np.arange(-9, 2.5, 0.02))
    inside, outside = gamma(l + 1.5) * gammainc(l + 1.5, r**2) / r ** (l + 1), r**l * np.exp(-(r**2))
    found = coulomb_potential(l, r, 0.02 * r, r ** (l + 2) * np.exp(-(r**2)))
    expected = 2 * np.pi / (2 * l + 1) * (inside + outside)
    np.testing.assert_allclose(found, expected, atol=1e-6 * expected.max(), rtol=0)
