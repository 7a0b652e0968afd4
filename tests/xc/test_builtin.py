import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_adaptive.xc import get_functional

pytestmark = pytest.mark.filterwarnings("error")

LIBXC_NUMBERS = {"LDA": (1, 12), "PBE": (101, 130), "PBEsol": (116, 133), "revPBE": (102, 130), "RPBE": (117, 130)}


@pytest.fixture(params=LIBXC_NUMBERS)
def functional(request):
    return get_functional(request.param)


def libxc_outputs(pylibxc, name, rho, sigma):
    inputs = {"rho": rho.T.copy()} | ({} if name == "LDA" else {"sigma": sigma.T.copy()})
    x, c = (pylibxc.LibXCFunctional(number, len(rho)).compute(inputs, do_fxc=True) for number in LIBXC_NUMBERS[name])
    return {key: (x[key] + c[key]).T for key in x if x[key] is not None}


def symmetric(packed, size):
    matrix = np.empty((size, size, packed.shape[1]))
    rows, columns = np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = packed
    return matrix


def test_energy_and_first_derivatives_match_libxc(pylibxc, functional, points):
    rho, sigma, _, _ = points
    expected = libxc_outputs(pylibxc, functional.name, rho, sigma)
    values = functional.evaluate(rho, sigma)
    assert_allclose(values.energy, expected["zk"][0] * rho.sum(axis=0), rtol=1e-12)
    assert_allclose(values.d_rho, expected["vrho"], rtol=1e-10)
    if functional.uses_gradient:
        scale = rho.sum(axis=0) ** (4 / 3)
        assert_allclose(values.d_sigma * scale, expected["vsigma"] * scale, rtol=1e-10, atol=1e-14)
    else:
        assert values.d_sigma is None


def test_second_derivatives_match_libxc(pylibxc, functional, points):
    rho, sigma, delta_rho, delta_sigma = points
    second = libxc_outputs(pylibxc, functional.name, rho, sigma)
    delta_d_rho, delta_d_sigma, _ = functional.response(*points)
    expected = (symmetric(second["v2rho2"], len(rho)) * delta_rho).sum(axis=1)
    if functional.uses_gradient:
        mixed = second["v2rhosigma"].reshape(len(rho), len(sigma), -1)
        expected += (mixed * delta_sigma).sum(axis=1)
        from_sigma = (symmetric(second["v2sigma2"], len(sigma)) * delta_sigma).sum(axis=1)
        from_rho = (mixed * delta_rho[:, None]).sum(axis=0)
        scale = rho.sum(axis=0) ** (4 / 3)
        assert_allclose(delta_d_sigma * scale, (from_rho + from_sigma) * scale, rtol=1e-8, atol=1e-13)
    assert_allclose(delta_d_rho, expected, rtol=1e-8)


def test_energy_at_full_polarisation_matches_libxc(pylibxc, functional):
    rho = np.array([[0.3, 0.01], [0.0, 0.0]])
    sigma = np.array([[0.4, 4e-4], [0.0, 0.0], [0.0, 0.0]])
    expected = libxc_outputs(pylibxc, functional.name, rho, sigma)
    # libxc fills the empty channel with 1e-12, which costs it these digits.
    assert_allclose(functional.evaluate(rho, sigma).energy, expected["zk"][0] * rho[0], rtol=1e-7)


def test_derivatives_match_finite_differences(functional, points):
    rho, sigma, delta_rho, delta_sigma = points
    h = 1e-5
    above, here, below = (functional.evaluate(rho + t * delta_rho, sigma + t * delta_sigma) for t in (h, 0, -h))
    slope = (here.d_rho * delta_rho).sum(axis=0)
    delta_d_rho, delta_d_sigma, _ = functional.response(*points)
    root = np.cbrt(rho.sum(axis=0))
    if functional.uses_gradient:
        slope += (here.d_sigma * delta_sigma).sum(axis=0)
        difference = (above.d_sigma - below.d_sigma) / (2 * h)
        assert_allclose(delta_d_sigma * root**4, difference * root**4, rtol=1e-5, atol=1e-8)
    assert_allclose(slope / root**4, (above.energy - below.energy) / (2 * h) / root**4, atol=1e-8)
    assert_allclose(delta_d_rho / root, (above.d_rho - below.d_rho) / (2 * h) / root, atol=1e-7)


def test_equal_spins_give_the_unpolarised_result(functional):
    rho, sigma = np.array([[1e-4, 0.02, 3.0]]), np.array([[1e-8, 1e-3, 5.0]])
    one = functional.evaluate(rho, sigma)
    two = functional.evaluate(np.repeat(rho / 2, 2, axis=0), np.repeat(sigma / 4, 3, axis=0))
    assert_allclose(two.energy, one.energy, rtol=1e-13)
    assert_allclose(two.d_rho, np.repeat(one.d_rho, 2, axis=0), rtol=1e-13)


def test_pbe_energy_of_the_hydrogen_atom():
    """For the exact density, exchange is −0.3059 Ha and correlation −0.0060 Ha."""
    r = np.linspace(0, 20, 4001)
    rho = np.exp(-2 * r) / np.pi
    energy = get_functional("PBE").evaluate(np.array([rho, 0 * r]), np.array([4 * rho**2, 0 * r, 0 * r])).energy
    assert np.trapezoid(4 * np.pi * r**2 * energy, r) == pytest.approx(-0.3119, abs=1e-4)


@pytest.mark.parametrize("spins", [1, 2])
def test_extremes_are_finite(functional, spins):
    densities = [-1e-6, 0.0, 1e-300, 1e-20, 1.1e-14, 1e-10, 1e-3, 1e4]
    gradients = [0.0, 1e-30, 1e-12, 1.0, 1e4]
    table = np.array(np.meshgrid(*[densities] * spins, *[gradients] * spins)).reshape(2 * spins, -1)
    rho, g = table[:spins], table[spins:]
    sigma = g**2 if spins == 1 else np.array([g[0] ** 2, -g[0] * g[1], g[1] ** 2])
    values = functional.evaluate(rho, sigma)
    response = functional.response(rho, sigma, np.ones_like(rho), np.ones_like(sigma))
    assert all(np.isfinite(array).all() for array in (*values, *response) if array is not None)
    nothing = (rho < 1e-15).all(axis=0)
    assert not values.energy[nothing].any()
    assert not values.d_rho[:, nothing].any()


def test_potential_of_an_emptying_channel_levels_off(functional):
    down = np.concatenate([[-1e-9, 0.0], np.geomspace(1e-16, 1e-3, 600)])
    rho = np.array([np.full_like(down, 0.05), down])
    potential = functional.evaluate(rho, np.array([4 * rho[0] ** 2, 0 * down, 0 * down])).d_rho[1]
    assert np.abs(potential).max() < 5
    assert np.abs(np.diff(potential)).max() < 0.1  # a few per cent of its range, for 5% more density
    assert potential[0] == potential[1]


def test_levelled_potential_is_still_the_derivative_of_the_energy():
    down = np.linspace(0, 1e-7, 4001)  # reaches past the margin
    rho = np.array([np.full_like(down, 0.05), down])
    values = get_functional("PBE").evaluate(rho, np.array([4 * rho[0] ** 2, 0 * down, 0 * down]))
    assert np.trapezoid(values.d_rho[1], down) == pytest.approx(values.energy[-1] - values.energy[0], rel=1e-5)


def test_pickles_and_leaves_its_input_alone(functional, points):
    for array in points:
        array.flags.writeable = False
    copy = pickle.loads(pickle.dumps(functional))
    assert copy == functional
    assert_allclose(copy.response(*points)[0], functional.response(*points)[0], rtol=0)
    assert_allclose(copy.evaluate(*points[:2]).energy, functional.evaluate(*points[:2]).energy, rtol=0)
