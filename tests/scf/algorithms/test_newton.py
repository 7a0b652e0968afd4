"""The quadratic model and its step, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms import newton
from ase_adaptive.scf.algorithms.corrected import CorrectedResponse
from ase_adaptive.scf.algorithms.newton import ANHARMONICITY, LEAST_MODELLED_CURVATURE, Quadratic, lanczos
from ase_adaptive.scf.algorithms.protocol import residual
from ase_adaptive.scf.algorithms.secants import Secants
from tests.scf.algorithms.toy import Dense, with_curvatures

SIZE = 8
STIFF = with_curvatures(np.geomspace(0.6, 30, SIZE))
V = np.random.default_rng(1).normal(size=SIZE)
ALL = np.arange(SIZE)


@pytest.fixture
def to_the_end(monkeypatch: pytest.MonkeyPatch) -> None:
    """Lanczos goes on until it has every mode."""
    monkeypatch.setattr(newton, "UNSOLVED_SHARE", 1e-18)


def quadratic(response: Dense, r: Real, secants: Secants | None = None) -> Quadratic:
    return lanczos(CorrectedResponse(response, secants or Secants(), r, np.arange(len(response.a))))


def hessian(response: Dense) -> Real:
    return np.eye(len(response.a)) + response.k @ response.a


def softest_mode(response: Dense) -> Real:
    values, vectors = np.linalg.eig(hessian(response))
    return vectors[:, values.real.argmin()].real


@pytest.mark.usefixtures("to_the_end")
def test_full_step_is_newtons() -> None:
    state = STIFF.state(V)
    model = quadratic(STIFF, residual(state))
    step = model.step()
    assert_allclose(step.change, -V, atol=1e-7)
    assert (step.length, step.damping) == pytest.approx((np.sqrt(V @ STIFF.a @ V), 1))
    assert (model.error, -step.predicted) == pytest.approx((state.energy, state.energy))


def test_lanczos_stops_early_and_leaves_little_of_the_error() -> None:
    response, v = with_curvatures(np.geomspace(0.6, 10, 80)), np.random.default_rng(2).normal(size=80)
    state = response.state(v)
    left = response.state(v + quadratic(response, residual(state)).step().change).energy
    assert 1e-12 < left / state.energy < 3 * newton.UNSOLVED_SHARE


@pytest.mark.usefixtures("to_the_end")
@pytest.mark.parametrize("share", [0.7, 0.1, 1e-3])
def test_step_within_a_radius_solves_the_shifted_equations(share: float) -> None:
    state = STIFF.state(V)
    model = quadratic(STIFF, residual(state))
    full = model.step().length
    step = model.step(share * full)
    assert 0.85 * share < step.damping <= share
    assert (step.length, step.length) == pytest.approx(
        (step.damping * full, np.sqrt(step.change @ STIFF.a @ step.change))
    )
    assert step.predicted == pytest.approx(STIFF.state(V + step.change).energy - state.energy)
    left = residual(state) - hessian(STIFF) @ step.change
    shift = left @ step.change / (step.change @ step.change)
    assert shift > 0
    assert_allclose(left, shift * step.change, atol=1e-6)


@pytest.mark.usefixtures("to_the_end")
def test_negative_curvature_leads_away_from_the_saddle() -> None:
    saddle = with_curvatures(np.array([-0.8, *np.geomspace(1.5, 10, SIZE - 1)]))
    unstable = softest_mode(saddle)
    state = saddle.state(V)
    step = quadratic(saddle, residual(state)).step()
    along = (unstable @ saddle.a @ V) / (unstable @ saddle.a @ unstable) * unstable
    assert_allclose(V + step.change, 2 * along, atol=1e-6)  # Newton's step would end at the saddle, V = 0
    assert saddle.state(V + step.change).energy == pytest.approx(state.energy + step.predicted)
    assert state.energy + step.predicted < 0


@pytest.mark.parametrize(
    ("measured", "slope", "believed"),
    [
        (False, 1e-6, LEAST_MODELLED_CURVATURE),
        (True, 1e-6, 0.05),
        (True, 0.15**2 / ANHARMONICITY, 0.15),
        (True, 1.0, LEAST_MODELLED_CURVATURE),
    ],
)
def test_soft_mode_is_believed_if_it_is_measured_and_the_step_short(
    measured: bool, slope: float, believed: float
) -> None:
    soft, secants = with_curvatures(np.array([0.05, *np.geomspace(1.5, 10, SIZE - 1)])), Secants()
    mode = softest_mode(soft)
    r = slope * mode / np.sqrt(mode @ soft.a @ mode)
    if measured:
        secants.learn(soft.state(2 * mode), soft.state(mode), ALL)
    assert_allclose(quadratic(soft, r, secants).step().change, r / believed, rtol=0.01)


@pytest.mark.usefixtures("to_the_end")
def test_unresolved_entries_take_the_plain_step() -> None:
    r = residual(STIFF.state(V))
    model = quadratic(STIFF, np.append(r, [0.5, -2.0]))
    assert_allclose(model.step().change, [*-V, 0.5, -2.0], atol=1e-6)
    assert 0 < model.step(0.1).change[-1] / -2.0 < 1


def test_with_no_feedback_the_step_is_the_residual() -> None:
    assert_allclose(quadratic(Dense(STIFF.a, 0 * STIFF.k), V).step().change, V)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("response", "r"), [(STIFF, 0 * V), (Dense(0 * STIFF.a, STIFF.k), V)], ids=["zero", "unseen"])
def test_residual_of_no_length_has_no_error(response: Dense, r: Real) -> None:
    model = quadratic(response, r)
    step = model.step(1.0)
    assert (model.error, step.length, step.predicted, step.damping) == (0, 0, 0, 1)
    assert_allclose(step.change, r)
