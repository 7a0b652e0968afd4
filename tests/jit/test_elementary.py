"""The functions of vectors, against numpy's."""

import numpy as np
import pytest

pytest.importorskip("llvmlite")
from ase_adaptive.jit import elementary
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.values import Reals, Value

POSITIVE, FRACTIONS = np.geomspace(1e-60, 1e60, 4000), np.geomspace(1e-30, 1 - 1e-9, 4000)
ARGUMENTS = {
    "sqrt": POSITIVE,
    "cbrt": POSITIVE,
    "log1p": np.concatenate([POSITIVE, -FRACTIONS, np.linspace(-0.99, 3, 4000)]),
    "expm1": np.concatenate([-POSITIVE, FRACTIONS, np.linspace(-50, 50, 4000)]),
}


def in_place(code, values: Reals, count: Value, *, name):
    for start in code.range(0, count, 4):
        values[start] = getattr(elementary, name)(values.vector(start, 4))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_it_is_right_to_a_few_units_in_the_last_place(name):
    values = ARGUMENTS[name].copy()
    compiled(in_place, float, name=name)(values, len(values))
    np.testing.assert_allclose(values, getattr(np, name)(ARGUMENTS[name]), rtol=1e-15)
