import numpy as np
import pytest
from ase.eos import birchmurnaghan

from ase_adaptive.numerics.birch_murnaghan import BirchMurnaghan


def test_it_recovers_the_parameters_of_ases_formula():
    volumes = np.linspace(38, 43, 5)
    fit = BirchMurnaghan.fit(volumes, birchmurnaghan(volumes, -210.0, 0.55, 4.7, 41.0))
    assert (fit.energy, fit.modulus, fit.derivative, fit.volume) == pytest.approx((-210, 0.55, 4.7, 41), rel=1e-6)


def test_a_curve_may_have_no_minimum():
    volumes = np.linspace(38, 43, 5)
    assert BirchMurnaghan.fit(volumes, volumes ** (-2 / 3) + volumes**-2) is None
