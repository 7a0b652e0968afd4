"""The compiled loop, against the same formulas in numpy."""

import numpy as np
import pytest

from ase_adaptive.xc import get_functional
from ase_adaptive.xc.at_points import component_count, differentiate, differentiate_many
from ase_adaptive.xc.odd_extension import OddExtension
from tests.builders import needs_compiler


@needs_compiler
@pytest.mark.parametrize(
    ("name", "spins", "odd"),
    [
        ("LDA", 1, False),
        ("LDA", 2, True),
        ("PBE", 1, True),
        ("PBE", 2, False),
        ("PBEsol", 2, True),
        ("RPBE", 1, False),
        ("r2SCAN", 1, True),
        ("r2SCAN", 2, True),
    ],
)
def test_it_holds_for_thin_empty_and_negative_densities(name, spins, odd):
    functional = OddExtension(get_functional(name)) if odd else get_functional(name)
    generator, points = np.random.default_rng(0), 3001
    plain = generator.normal(size=(spins, component_count(functional), points))
    plain *= 10 ** generator.uniform(-16, 2, points)
    plain[:, 0, :1500] = abs(plain[:, 0, :1500])
    plain[0, 0, :100] = 0
    plain[0, 0, 100:200] *= 1e-7
    fused = plain.copy()
    (energy, tensor), expected = differentiate_many(functional, fused), differentiate(functional, plain, True)
    np.testing.assert_allclose(energy, expected[0], rtol=1e-10)
    np.testing.assert_allclose(tensor, expected[1] + np.zeros((3, 3)), atol=1e-11)
    np.testing.assert_allclose(fused, plain, rtol=1e-10, atol=1e-14)
