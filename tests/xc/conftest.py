import os

import numpy as np
import pytest


@pytest.fixture
def pylibxc():
    """The real library. In CI its absence is a failure, not a skip."""
    if os.environ.get("CI"):
        import pylibxc

        return pylibxc
    return pytest.importorskip("pylibxc")


@pytest.fixture(params=[1, 2], ids=["unpolarised", "polarised"])
def points(request):
    """rho, sigma and a change of each: densities of 1e-6 to 100, |ζ| up to 0.999, reduced gradients of 0.01 to 10."""
    spins, n = request.param, 400
    rng = np.random.default_rng(spins)
    rho = 10 ** rng.uniform(-6, 2, n) * 10 ** rng.uniform(-3, 0, (spins, n))
    gradient = rng.normal(size=(spins, 3, n)) * (4 * rho ** (4 / 3) * 10 ** rng.uniform(-2, 1, (spins, n)))[:, None]
    pairs = [(0, 0), (0, 1), (1, 1)][: 2 * spins - 1]
    sigma = np.array([(gradient[s] * gradient[t]).sum(axis=0) for s, t in pairs])
    return rho, sigma, rho * rng.normal(size=rho.shape), sigma * rng.normal(size=sigma.shape)
