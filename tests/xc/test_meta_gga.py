"""The built-in r2SCAN against libxc, and what all meta-GGAs must do beyond the bounds that orbitals keep."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_adaptive.xc import get_functional
from ase_adaptive.xc.at_points import differentiate, respond
from ase_adaptive.xc.odd_extension import OddExtension
from ase_adaptive.xc.r2scan import R2SCAN, THOMAS_FERMI

IN_LIBXC = "MGGA_X_R2SCAN+MGGA_C_R2SCAN"


def tau_for(rho, sigma):
    """α from 0.001 to 30."""
    uniform = THOMAS_FERMI * (len(rho) * rho) ** (5 / 3) / len(rho)
    return sigma[::2] / (8 * rho) + uniform * 10 ** np.random.default_rng(5).uniform(-3, 1.5, rho.shape)


def test_r2scan_matches_libxc(pylibxc, points):
    rho, sigma, _, _ = points
    tau, total = tau_for(rho, sigma), rho.sum(axis=0)
    inputs = {name: np.ascontiguousarray(x.T) for name, x in (("rho", rho), ("sigma", sigma), ("tau", tau))}
    parts = [pylibxc.LibXCFunctional(name.lower(), len(rho)).compute(inputs) for name in IN_LIBXC.split("+")]
    zk, vrho, vsigma, vtau = (sum(part[key].T for part in parts) for key in ("zk", "vrho", "vsigma", "vtau"))
    values = R2SCAN(least_tau=0).evaluate(rho, sigma, tau)
    assert_allclose(values.energy, zk[0] * total, rtol=1e-11)
    assert_allclose(values.d_rho, vrho, rtol=1e-8)
    assert_allclose(values.d_sigma * total ** (4 / 3), vsigma * total ** (4 / 3), rtol=1e-8, atol=1e-12)
    assert_allclose(values.d_tau * total ** (1 / 3), vtau * total ** (1 / 3), rtol=1e-8, atol=1e-12)
    # The floor under α's denominator matters only where there is next to no energy.
    shift = abs(get_functional("r2SCAN").evaluate(rho, sigma, tau).energy - values.energy)
    assert shift.max() < 3e-7 and (shift < 1e-7 * abs(values.energy))[rho.min(axis=0) > 1e-2].all()


def test_response_of_r2scan_matches_that_of_libxc(pylibxc, points):
    rho, sigma, _, _ = points
    tau, total = tau_for(rho, sigma), rho.sum(axis=0)
    arguments = *points, tau, tau * np.random.default_rng(6).normal(size=tau.shape)
    ours, theirs = (functional.response(*arguments) for functional in (R2SCAN(least_tau=0), get_functional(IN_LIBXC)))
    thick = rho.min(axis=0) > 1e-8
    for found, expected, power in zip(ours, theirs, (-1 / 3, 4 / 3, 1 / 3), strict=True):
        assert_allclose((found * total**power)[:, thick], (expected * total**power)[:, thick], rtol=1e-6, atol=1e-9)


def test_the_hydrogen_atom_has_exact_exchange_and_no_correlation():
    r = np.linspace(0, 20, 4001)
    rho = np.array([np.exp(-2 * r) / np.pi, 0 * r])
    energy = get_functional("r2SCAN").evaluate(rho, np.array([4 * rho[0] ** 2, 0 * r, 0 * r]), rho / 2).energy
    assert np.trapezoid(4 * np.pi * r**2 * energy, r) == pytest.approx(-5 / 16, abs=2e-6)


@pytest.mark.parametrize("thickness", [1, 2e-3])
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", ["r2SCAN", "MGGA_X_TPSS+MGGA_C_TPSS", "MGGA_X_SCAN+GGA_C_PBE"])
def test_the_potential_is_the_derivative_also_where_tau_is_too_small_or_the_density_negative(
    name, spins, thickness, request
):
    if "+" in name:
        request.getfixturevalue("pylibxc")
    functional, generator = OddExtension(get_functional(name)), np.random.default_rng(spins)
    values = generator.normal(size=(spins, 5, 200)) * 0.02
    values[:, 0] = generator.uniform(0.01, 0.03, (spins, 200))
    ratios = generator.uniform(-0.3, 2, (spins, 200))
    ratios[abs(ratios - 1) < 2e-3] = 1.5  # just under τ_W, libxc's functionals keep the derivatives from above it
    values[:, 4] = (values[:, 1:4] ** 2).sum(axis=1) / (8 * values[:, 0]) * ratios
    values[:, :, :50] *= -1
    values *= thickness ** np.array([1, 4 / 3, 4 / 3, 4 / 3, 5 / 3])[:, None]
    change = values * generator.normal(size=values.shape)
    above, below = (differentiate(functional, values + step * change)[0] for step in (1e-6, -1e-6))
    differentiate(functional, values)
    assert_allclose((values * change).sum(axis=(0, 1)), (above - below) / 2e-6, atol=1e-10 * thickness)
    assert abs(values[:, 4]).max() < 1e3


@pytest.mark.parametrize("spins", [1, 2])
def test_r2scan_is_finite_at_the_extremes(spins):
    densities, gradients, taus = [-1e-6, 0, 1.1e-14, 1e-9, 1e-3, 1e6], [0, 1e-12, 1, 1e7], [-1e-3, 0, 1e-12, 1e9]
    table = np.array(np.meshgrid(*[densities] * spins, *[gradients] * spins, *[taus] * spins)).reshape(3, spins, -1)
    values = np.stack([table[0], table[1], 0 * table[1], 0 * table[1], table[2]], axis=1)
    change = np.ones_like(values)
    respond(get_functional("r2SCAN"), values, change)
    energy, _ = differentiate(get_functional("r2SCAN"), values)
    assert all(np.isfinite(array).all() for array in (energy, values, change))


@pytest.mark.parametrize("name", ["MGGA_X_SCAN+MGGA_C_SCAN", "MGGA_X_TPSS+MGGA_C_TPSS"])
def test_an_empty_channel_has_a_moderate_potential_in_libxc(pylibxc, name):
    rho = np.array([[1.0], [0.0]]) * np.geomspace(1e-12, 0.3, 50)
    values = np.stack([rho, 2 * rho, 0 * rho, 0 * rho, rho / 2], axis=1)
    differentiate(get_functional(name), values)
    assert abs(values[1]).max() < 5


def test_the_potential_of_tau_stays_moderate_in_a_flat_thin_density():
    """In the empty channel of a hydrogen atom, midway between its images."""
    rho = np.array([[1.0], [0.0]]) * np.geomspace(1e-14, 1e-2, 200)
    arguments = rho, np.zeros((3, 200)), 0 * rho
    assert get_functional("r2SCAN").evaluate(*arguments).d_tau.min() > -1
    assert R2SCAN(least_tau=0).evaluate(*arguments).d_tau.min() < -100
