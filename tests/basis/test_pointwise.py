"""The fused transforms of a semilocal functional, against their plain twin."""

import numpy as np
import pytest

from ase_adaptive.basis import pointwise as module
from tests.builders import SKEWED, grid_for, needs_compiler


@pytest.mark.parametrize("shape", [(12, 15, 16), (13, 14, 17)])
@pytest.mark.parametrize(("with_gradient", "pairs"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=needs_compiler)])
def test_it_equals_one_whole_transform_for_each_component(shape, with_gradient, pairs, compiled, team, monkeypatch):
    monkeypatch.setattr(module, "POINTS_AT_ONCE", 1100)
    grid = grid_for(SKEWED, 5.0, shape)
    noise = np.random.default_rng(0).normal(size=(4, *shape))
    fields, seconds = np.reshape([grid.to_fourier(values) for values in noise], (2, 2, -1))

    def function(values):
        total = (values**2).sum()
        values[...] = np.sin(values[::-1] + values[:, :1]) * np.arange(1, values.shape[1] + 1)[:, None]
        return total

    derivatives = np.vstack([np.ones(len(grid)), 1j * grid.g_vectors])[: 4 if with_gradient else 1]
    values = np.array([[grid.to_real(d * field).ravel() for d in derivatives] for field in fields])
    if pairs:
        values = np.concatenate([values, [[grid.to_real(field).ravel()] for field in seconds]], axis=1)
    total = function(values)
    plain = [
        sum(d.conj() * grid.to_fourier(v.reshape(shape)) for d, v in zip(derivatives, of_field, strict=not pairs))
        for of_field in values
    ]
    if pairs:
        fields = np.stack([fields, seconds], axis=1)
        plain = np.stack([plain, [grid.to_fourier(v.reshape(shape)) for v in values[:, -1]]], axis=1)
    monkeypatch.setattr("ase_adaptive.basis.grid.WORTH_COMPILING", 0 if compiled else np.inf)
    assert bool(grid.kernel()) == compiled
    fused, parts = module.pointwise(grid, fields, with_gradient, function, team)
    assert len(parts) > 2 and sum(parts) == pytest.approx(total, rel=1e-12)
    np.testing.assert_allclose(fused, plain, atol=1e-11)
