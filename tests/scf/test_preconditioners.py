"""The named preconditioners, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_adaptive.scf.preconditioners import LDOS_RADIUS, identity, kerker, ldos
from ase_adaptive.scf.response.local import local_density_of_states
from tests.calculations import WHOLE_CALCULATIONS
from tests.scf.systems import along, flat, solved, wave

pytestmark = WHOLE_CALCULATIONS


@pytest.mark.parametrize("periods", [1, 3])
def test_kerker_damps_the_charge_and_passes_the_spin_the_mean_and_the_hubbard_matrices(periods: int) -> None:
    model, state = solved("fixed moment and U")
    g2 = (2 * np.pi * periods / model.structure.cell[2, 2]) ** 2
    charge = wave(model, 2, periods)
    others = wave(model, 0, spins=(1, -1)) + flat(model, np.ones(model.basis.grid.shape), (2, 0.5))
    others[-5:] = 1
    assert_allclose(kerker(model, state)(charge + others), g2 / (g2 + 0.8**2) * charge + others, atol=1e-12)
    assert_allclose(identity(model, state)(charge), charge)


@pytest.mark.parametrize("name", ["slab", "spin"])
def test_ldos_inverts_the_dielectric_operator_of_its_model(name: str) -> None:
    model, state = solved(name)
    grid, residual = model.basis.grid.coarser(LDOS_RADIUS), wave(model, 2, spins=(1, 0.4)) + wave(model, 0, 2)
    saved = residual.copy()
    step = ldos(model, state)(residual)
    assert_allclose(residual, saved, rtol=0)
    assert np.linalg.norm(step - residual) > 0.1 * np.linalg.norm(residual)

    states = local_density_of_states(model, state.bands, grid)
    fields, expected = (model.layout.split(vector).smooth[:, : len(grid)] for vector in (step, residual))
    values = np.array([grid.to_real(field) for field in fields])
    pushed = (states * (values - (states * values).sum() / states.sum())).sum(axis=0)
    assert_allclose(fields + grid.coulomb * grid.to_fourier(pushed), expected, atol=1e-3 * abs(expected).max())


def test_ldos_damps_a_long_wave_in_a_metal_but_not_in_vacuum_or_an_insulator() -> None:
    model, state = solved("metal")
    assert np.linalg.norm(ldos(model, state)(wave(model, 0))) < 0.25 * np.linalg.norm(wave(model, 0))
    model, state = solved("slab")
    in_vacuum = flat(model, np.cos(np.pi * along(model, 2)) ** 60)
    assert np.linalg.norm(ldos(model, state)(in_vacuum) - in_vacuum) < 0.15 * np.linalg.norm(in_vacuum)
    model, state = solved("insulator")
    assert_allclose(ldos(model, state)(wave(model, 0)), wave(model, 0))
