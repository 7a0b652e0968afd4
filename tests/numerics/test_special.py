import numpy as np
import scipy.special

from ase_adaptive.numerics.special import erfc


def test_erfc_matches_scipy_and_keeps_the_shape() -> None:
    x = np.append(np.linspace(-9, 9, 98), [-np.inf, 1e300]).reshape(4, 5, 5)
    np.testing.assert_allclose(erfc(x), scipy.special.erfc(x), rtol=1e-13, atol=1e-22, strict=True)
    assert erfc(np.array([30.0])) == 0
