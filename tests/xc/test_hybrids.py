import numpy as np
import pytest

from ase_adaptive.xc.hybrids import HYBRIDS


def reduced_gradients(rho, sigma):
    return np.sqrt(sigma[::2] / (len(rho) * 3 * np.pi**2) ** (2 / 3) / rho ** (8 / 3)) / 2


def of_libxc(pylibxc, name, rho, sigma, parameters=None):
    functional = pylibxc.LibXCFunctional(name, len(rho))
    if parameters:
        functional.set_ext_params(parameters)
    result = functional.compute({"rho": rho.T.copy(), "sigma": sigma.T.copy()})
    return result["zk"].ravel() * rho.sum(axis=0), result["vrho"].T, result["vsigma"].T


def test_pbe0_is_that_of_libxc(pylibxc, points):
    rho, sigma = points[:2]
    ours = HYBRIDS["PBE0"].semilocal.evaluate(rho, sigma)
    for mine, theirs in zip(ours, of_libxc(pylibxc, "HYB_GGA_XC_PBEH", rho, sigma), strict=False):
        assert mine == pytest.approx(theirs, rel=1e-8)
    assert pylibxc.LibXCFunctional("HYB_GGA_XC_PBEH", 1).get_hyb_exx_coef() == HYBRIDS["PBE0"].fraction


@pytest.mark.parametrize("fraction, omega", [(0.25, 0.11), (0.4, 0.05)])
def test_hse_is_the_sum_of_libxcs_parts_but_for_their_jumps(pylibxc, points, fraction, omega):
    rho, sigma = points[:2]
    ours = HYBRIDS["HSE06"]._replace(fraction=fraction, omega=omega).semilocal.evaluate(rho, sigma)
    exchange, correlation = (of_libxc(pylibxc, name, rho, sigma) for name in ("GGA_X_PBE", "GGA_C_PBE"))
    screened = of_libxc(pylibxc, "GGA_X_WPBEH", rho, sigma, [omega])
    energy, d_rho, d_sigma = (x + c - fraction * s for x, c, s in zip(exchange, correlation, screened, strict=True))
    assert ours.energy == pytest.approx(energy, rel=1e-4)
    s = reduced_gradients(rho, sigma)
    smooth = ((abs(s - 1) > 0.13) & (abs(s - 15) > 2) & (rho > 1e-7)).all(axis=0)
    assert smooth.mean() > 0.7
    assert ours.energy[smooth] == pytest.approx(energy[smooth], rel=1e-7)
    assert ours.d_rho[:, smooth] == pytest.approx(d_rho[:, smooth], rel=1e-4)
    # Exchange and correlation cancel in this derivative, so its scale is that of either alone.
    assert abs((ours.d_sigma - d_sigma)[::2] * rho ** (4 / 3))[:, smooth].max() < 1e-4 * 0.004


def test_the_screening_of_hse06_is_that_of_libxc(pylibxc):
    hse = HYBRIDS["HSE06"]
    assert pylibxc.LibXCFunctional("HYB_GGA_XC_HSE06", 1).get_cam_coef() == pytest.approx((hse.omega, 0, hse.fraction))


def test_potential_and_response_of_hse_are_derivatives(points):
    rho, sigma, delta_rho, delta_sigma = points
    functional, step = HYBRIDS["HSE06"].semilocal, 1e-6
    above, below = (functional.evaluate(rho + h * delta_rho, sigma + h * delta_sigma) for h in (step, -step))
    values, response = functional.evaluate(rho, sigma), functional.response(*points)
    slope = (values.d_rho * delta_rho).sum(axis=0) + (values.d_sigma * delta_sigma).sum(axis=0)
    assert abs((slope - (above.energy - below.energy) / (2 * step)) / values.energy).max() < 1e-8
    assert abs((response.d_rho - (above.d_rho - below.d_rho) / (2 * step)) / values.d_rho).max() < 1e-6
    assert abs((response.d_sigma - (above.d_sigma - below.d_sigma) / (2 * step))[::2] * rho ** (4 / 3)).max() < 1e-7


def test_hse_is_finite_in_the_vacuum_and_at_full_polarisation():
    rho = np.array([[0, 1e-13, 0.1, -1e-9, 1e4], [0, 0, 0, 1e-3, 1e4]])
    sigma = np.array([[0, 1.0, 0, 1e-9, 0], [0, 0, 0, 0, 0], [0, 0, 0, 1e-3, 0]])
    assert all(np.isfinite(part).all() for part in HYBRIDS["HSE06"].semilocal.evaluate(rho, sigma)[:3])
