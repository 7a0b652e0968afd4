"""The model of χ₀ and K, on tiny real systems."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_adaptive.scf.problem import KohnShamProblem, ResponseHistory
from ase_adaptive.scf.response.local import local_density_of_states, local_means
from tests.calculations import WHOLE_CALCULATIONS
from tests.scf.systems import SYSTEMS, along, flat, pushed_away, solved, wave

pytestmark = WHOLE_CALCULATIONS


def response_of(name: str) -> tuple:
    model, state = solved(name)
    problem = KohnShamProblem(model, ResponseHistory(), 1.0, 0.0, careful=False)
    return problem.response(state), problem.resolved


def whole_screening(response, potential):
    levels = response.levels
    return response.screening(potential) + levels.density(levels.pushed_out(levels.shifts(potential), levels.tangents))


@pytest.mark.parametrize("name", SYSTEMS)
def test_both_halves_are_symmetric_and_the_screening_positive(name: str) -> None:
    model, _ = solved(name)
    response, resolved = response_of(name)
    generator = np.random.default_rng(0)
    vectors = np.array([flat(model, generator.normal(size=model.basis.grid.shape), (1, -n)) for n in range(6)])
    for vector in vectors:
        for onsite in model.layout.split(vector).others.values():
            onsite[:] = generator.normal(size=onsite.shape)
    vectors = np.ascontiguousarray(vectors[:, resolved])
    screening, kernel = (
        vectors @ np.transpose([*map(half, vectors)]) for half in (partial(whole_screening, response), response.kernel)
    )
    # Parts of the model are in single precision.
    assert_allclose(screening, screening.T, atol=1e-5 * abs(screening).max())
    assert_allclose(kernel, kernel.T, atol=1e-5 * abs(kernel).max())
    assert np.linalg.eigvalsh(screening)[0] > 0 and kernel.any()


@pytest.mark.parametrize("name", SYSTEMS)
def test_screening_keeps_the_electrons(name: str) -> None:
    """A uniform magnetic field moves electrons between the spins, unless the moment is fixed."""
    model, _ = solved(name)
    response, resolved = response_of(name)
    ones = np.ones(model.basis.grid.shape)
    charge, moment = (flat(model, ones, spins)[resolved] for spins in [(1, 1), (1, -1)])
    pushed = whole_screening(response, wave(model, 2, spins=(1, 0.3))[resolved] + moment)
    assert abs(pushed).max() > 1e-3
    assert abs(charge @ pushed) < 1e-3 * np.linalg.norm(charge) * np.linalg.norm(pushed)
    assert (abs(moment @ pushed) > 1) == (name in ("spin", "PAW"))


@pytest.mark.parametrize(
    ("name", "axis", "periods", "spins"),
    [
        ("metal", 0, 1, (1, 1)),
        ("metal", 0, 2, (1, 1)),
        ("insulator", 0, 1, (1, 1)),
        ("insulator", 1, 2, (1, 1)),
        ("slab", 2, 1, (1, 1)),
        ("spin", 2, 1, (1, -1)),
        ("PAW", 0, 1, (1, 1)),
        ("PAW", 0, 1, (1, -1)),
    ],
)
def test_model_is_within_a_small_factor_of_the_truth(name: str, axis: int, periods: int, spins: tuple) -> None:
    model, state = solved(name)
    response, resolved = response_of(name)
    change = wave(model, axis, periods, spins)
    pushed = pushed_away(model, state, change)
    screening = change[resolved] @ whole_screening(response, change[resolved]) / (change @ pushed)
    kernel = pushed[resolved] @ response.kernel(pushed[resolved]) / model.kernel_form(state, pushed)
    assert 1 / 3 < screening < 3
    assert 1 / 2.5 < kernel < 2.5


@pytest.mark.parametrize(("name", "axis", "spins"), [("PAW", 0, (1, 1)), ("PAW", 0, (1, -1)), ("slab", 2, (1, 1))])
def test_kernel_has_the_spheres_and_the_dipole_layer(name: str, axis: int, spins: tuple) -> None:
    model, state = solved(name)
    response, resolved = response_of(name)
    pushed = pushed_away(model, state, flat(model, np.sin(2 * np.pi * along(model, axis) + 0.4), spins))
    assert pushed[resolved] @ response.kernel(pushed[resolved]) == pytest.approx(
        model.kernel_form(state, pushed), rel=0.1
    )


@pytest.mark.parametrize("name", ["slab", "fixed moment and U", "PAW"])
def test_levels_shift_as_a_diagonalisation_shifts_them(name: str) -> None:
    model, state = solved(name)
    response, resolved = response_of(name)
    change = wave(model, 2, spins=(1, 0.3))
    for onsite in model.layout.split(change).others.values():
        onsite[:] = 0.3
    lower, higher = (model.evaluate(state.v_in + step * change, state, 1e-7, double=True) for step in (-1e-6, 1e-6))
    places = response._frontier._places
    truth = (higher.bands.eigenvalues[places] - lower.bands.eigenvalues[places]) / 2e-6
    # Of degenerate levels only the sum has a meaning, so the sums over each block are compared.
    block = places[0] * len(model.basis.kpoints) + places[1]
    sums = [np.bincount(block, shifts) for shifts in (response.levels.shifts(change[resolved]), truth)]
    assert abs(truth).max() > 0.01
    assert_allclose(*sums, atol=0.03 * abs(truth).sum())


def test_states_at_the_fermi_level_are_in_the_metal_and_sum_to_the_slope_of_the_electron_count() -> None:
    model, state = solved("slab")
    coarse, bands, smearing = model.basis.grid.coarser(5.0), state.bands, model.filling.smearing
    states = local_density_of_states(model, bands, coarse)[0]
    profile = states.mean(axis=(0, 1))
    assert 0 <= profile[0] < 1e-3 * profile[len(profile) // 2]
    heights = bands.eigenvalues[0] - bands.occupations.fermi_levels[0]
    below, above = (smearing.occupation((heights + step) / smearing.width).sum(axis=1) for step in (1e-5, -1e-5))
    assert states.mean() * coarse.volume == pytest.approx(
        bands.basis.kpoints.weights @ (above - below) / 1e-5, rel=0.02
    )


def test_local_means_of_a_sharp_peak_do_not_ring() -> None:
    model, _ = solved("slab")
    fine = model.basis.grid
    coarse, peak = fine.coarser(1.5), np.exp(-(((along(model, 2) - 0.5) / 0.04) ** 2))
    means = local_means(fine.to_fourier(peak)[None], fine, coarse)[0]
    assert means.mean() == pytest.approx(peak.mean(), rel=0.02)
    assert means.min() >= 0 and means[..., :3].max() < 1e-4
