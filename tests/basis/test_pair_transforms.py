import numpy as np
import pytest

from ase_adaptive.basis.pair_transforms import PairTransforms
from ase_adaptive.runtime.threads import Scratch
from tests.builders import needs_compiler, random_array

SHAPE = (6, 5, 4)


@pytest.mark.parametrize(
    "real, pairs", [(float, 0), *(pytest.param(real, 1e9, marks=needs_compiler) for real in (np.float32, float))]
)
def test_kernels_give_the_plain_fourier_sums(real, pairs):
    generator, scratch, transforms = np.random.default_rng(0), Scratch(), PairTransforms(SHAPE, real, pairs)
    kernel, dtype, lanes = transforms.kernel, transforms.dtype.type, transforms.lanes
    assert (type(kernel).__name__ == "CompiledPairs") == bool(pairs) and kernel.shape == SHAPE
    miller = generator.permutation(np.indices(SHAPE).reshape(3, -1).T - 2)[:70]
    waves = np.exp(2j * np.pi * miller @ (np.indices(SHAPE).reshape(3, -1) / np.array(SHAPE)[:, None]))
    rows, others = (random_array(generator, (count, 70), dtype) for count in (lanes, 2))
    factors, weights, places = generator.random(70), generator.random(lanes), kernel.places(miller)

    def assert_close(actual, expected):
        assert abs(actual - expected).max() < 30 * np.finfo(real).eps * abs(expected).max()

    psi, phi = rows @ waves, others @ waves
    densities = (phi.conj()[:, None] * psi) @ waves.conj().T
    potentials = (densities * factors) @ waves
    sources = transforms.to_sources(others, places, scratch)
    assert_close(sources, phi)
    assert_close(transforms.from_sources(sources, places, scratch), others * waves.shape[1])
    batch = transforms.to_grid(rows, places, scratch)
    spectra = kernel.densities(sources, batch, places, scratch)
    assert_close(spectra, densities.transpose(2, 0, 1))
    for at_once in True, False:
        result, mirror = kernel.zeros("result", scratch), (np.zeros_like(sources), weights)
        if at_once:
            table = kernel.shifted(kernel.factors(miller + np.array([1, -2, 1]), factors), (1, -2, 1))
            kernel.convolve(sources, batch, table, result, mirror, scratch)
        else:
            kernel.add_products(
                sources, batch, spectra * factors.astype(real)[:, None, None], places, result, mirror, scratch
            )
        assert_close(
            transforms.to_waves(result, places, scratch), (phi[:, None] * potentials).sum(axis=0) @ waves.conj().T
        )
        assert_close(mirror[0], weights @ (potentials.conj() * psi))
