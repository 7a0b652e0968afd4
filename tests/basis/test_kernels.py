"""The parts of the compiled FFT, and its use on fields, against numpy's."""

import numpy as np
import pytest

from ase_adaptive.basis.kernels.base import Filter
from ase_adaptive.basis.kernels.butterflies import Pair, fourier
from ase_adaptive.basis.multiplier import Multiplier
from ase_adaptive.runtime.threads import Scratch
from tests.builders import SKEWED, grid_for, needs_compiler, random_array


@pytest.mark.parametrize("sign", [1, -1])
def test_butterflies_of_every_length(sign):
    for n in range(1, 33):
        x = random_array(np.random.default_rng(n), (n,), complex)
        found = [complex(*pair) for pair in fourier([Pair(z.real, z.imag) for z in x], sign)]
        np.testing.assert_allclose(found, n * np.fft.ifft(x) if sign > 0 else np.fft.fft(x), atol=1e-13)


@needs_compiler
def test_the_quickest_length_is_near_and_can_be_transformed():
    from ase_adaptive.basis.kernels.lines import can_transform, quickest_length

    for least in range(1, 600):
        assert least <= quickest_length(least) <= 1.13 * least + 1 and can_transform(quickest_length(least))
    assert not can_transform(2 * 37)


@needs_compiler
@pytest.mark.parametrize("shape", [(12, 15, 16), (13, 14, 17), (50, 1, 2)])
def test_a_field_goes_to_the_grid_and_back(shape, team):
    grid, values = grid_for(SKEWED, 5.0, shape), np.random.default_rng(0).normal(size=shape)
    assert grid.kernel() is None
    kernel, field = grid.kernel(wanted=True), grid.to_fourier(values)
    np.testing.assert_allclose(kernel.to_fourier(values, team), field, atol=1e-13)
    np.testing.assert_allclose(kernel.to_real(field, team), grid.to_real(field), atol=1e-13)
    with pytest.raises(ValueError, match="shape"):
        kernel.to_real(field[:-1], team)


@needs_compiler
def test_the_multiplier_with_each_kind_of_filter():
    grid = grid_for(SKEWED, 5.0, (12, 15, 16))
    values, other = np.random.default_rng(0).normal(size=(2, *grid.shape))
    for factors in None, Filter(1 / (1 + grid.g2)), Filter(grid.g_vectors[1], imaginary=True):
        fused, plain = (
            Multiplier(grid, values, compiled).apply(grid.to_fourier(other), factors, Scratch())
            for compiled in (True, False)
        )
        assert 0 < abs(fused - plain).max() < 2e-6 * abs(plain).max()
