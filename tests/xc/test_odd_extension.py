import numpy as np
import pytest

from ase_adaptive.xc import get_functional
from ase_adaptive.xc.odd_extension import OddExtension


@pytest.mark.parametrize("spins", [1, 2])
def test_troughs_cancel_crests_and_the_derivatives_follow(spins):
    functional = OddExtension(get_functional("PBE"))
    rho = np.array([[2e-5, -2e-5], [1e-5, -1e-5]])[:spins]
    sigma = np.full((2 * spins - 1, 2), 1e-12)
    values = functional.evaluate(rho, sigma)
    assert values.energy[0] < 0
    assert values.energy[1] == pytest.approx(-values.energy[0], rel=1e-12)

    def slope(d_rho, d_sigma):
        plus, minus = (functional.evaluate(rho + sign * d_rho, sigma + sign * d_sigma).energy for sign in (1, -1))
        return (plus - minus) / 2

    np.testing.assert_allclose(slope(1e-9, 0), 1e-9 * values.d_rho.sum(axis=0), rtol=1e-6)
    np.testing.assert_allclose(slope(0, 1e-16), 1e-16 * values.d_sigma.sum(axis=0), rtol=1e-6)
