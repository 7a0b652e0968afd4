import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_adaptive.errors import BadInput, MissingLibrary
from ase_adaptive.xc import get_functional


@pytest.mark.parametrize(("ours", "theirs"), [("LDA", "lda_x+lda_c_pw"), ("PBE", "GGA_X_PBE + GGA_C_PBE")])
def test_agrees_with_the_built_in_twin(pylibxc, ours, theirs, points):
    built_in, library = get_functional(ours), pickle.loads(pickle.dumps(get_functional(theirs)))
    assert library.name == theirs.upper().replace(" ", "")
    assert library.uses_gradient == built_in.uses_gradient
    results = [(*f.evaluate(*points[:2]), *f.response(*points)) for f in (built_in, library)]
    for expected, found in zip(*results, strict=True):
        if expected is None:
            assert found is None
        else:
            assert_allclose(found, expected, rtol=1e-6)


def test_an_lda_and_a_gga_can_be_summed(pylibxc, points):
    whole, local, gradient = (
        get_functional(name).evaluate(*points[:2]) for name in ("LDA_X+GGA_C_LYP", "LDA_X", "GGA_C_LYP")
    )
    assert_allclose(whole.d_rho, local.d_rho + gradient.d_rho)
    assert_allclose(whole.d_sigma, gradient.d_sigma)


@pytest.mark.parametrize("name", ["GGA_X_PBE+GGA_C_PBE", "GGA_X_B88+GGA_C_LYP"])
def test_empty_channels_have_a_moderate_potential(pylibxc, name):
    rho = np.array([[0.05, 0.05, -1e-9, 0.0, -1e-9], [0.0, -1e-9, 0.05, 0.0, -1e-9]])
    sigma = np.array([[0.01, 0.01, 0, 0, 1e-12], [0, 0, 0, 0, 0], [0, 0, 0.01, 0, 1e-12]])
    functional = get_functional(name)
    values = functional.evaluate(rho, sigma)
    assert np.abs(values.d_rho).max() < 5
    assert_allclose(values.d_rho[:, 0], values.d_rho[::-1, 2])
    assert not values.energy[3:].any()
    assert all(np.isfinite(array).all() for array in functional.response(rho, sigma, rho, sigma)[:2])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("GGA_X_B88+GGA_C_LYPP", "Did you mean 'GGA_C_LYP'"),
        ("GGA_X_LB", "no exchange-correlation energy"),
        ("LDA_K_TF", "no exchange-correlation energy"),
        ("LDA_X_2D", "three dimensions"),
        ("MGGA_X_SCANL", "Laplacian"),
        ("MGGA_X_TB09", "no exchange-correlation energy"),
        ("LDA_X+LDA_X", "twice"),
    ],
)
def test_unusable_parts_are_refused(pylibxc, name, message):
    with pytest.raises(BadInput, match=message):
        get_functional(name)


def test_missing_library_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pylibxc", None)
    with pytest.raises(MissingLibrary, match="conda-forge pylibxc"):
        get_functional("GGA_X_B88+GGA_C_LYP")
