"""A wrong model of the response, corrected by steps of a linear problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.corrected import SCALE_LIMITS, SCALING_POWER, CorrectedResponse
from ase_adaptive.scf.algorithms.newton import lanczos
from ase_adaptive.scf.algorithms.protocol import residual
from ase_adaptive.scf.algorithms.secants import (
    HISTORY,
    LEAST_HISTORY,
    Secants,
    conjugated,
)
from tests.scf.algorithms.toy import Dense, with_curvatures

SIZE = 9
TRUE, WRONG = with_curvatures(np.geomspace(0.6, 9, SIZE)), with_curvatures(np.linspace(0.5, 4, SIZE), seed=5)
STEPS = np.random.default_rng(3).normal(size=(HISTORY + 2, SIZE))
ALL = np.arange(SIZE)


def learnt(steps: Real, resolved: np.ndarray = ALL) -> Secants:
    secants = Secants()
    for step in steps:
        secants.learn(TRUE.state(0 * step), TRUE.state(step), resolved)
    return secants


def test_carried_secants_are_those_of_the_turned_problem() -> None:
    turn = np.linalg.qr(STEPS[:SIZE])[0]
    carried = learnt(STEPS[:3])
    carried.carry(lambda rows: rows @ turn.T)
    for step, pair in zip(STEPS, carried.pairs, strict=False):
        assert_allclose(pair.s.resolved, turn @ step)
        assert_allclose(pair.y.resolved, turn @ TRUE.a @ turn.T @ pair.s.resolved)
        assert_allclose(pair.z.resolved, turn @ TRUE.k @ turn.T @ pair.y.resolved)


def matrices(model: Dense, secants: Secants) -> tuple[Real, Real]:
    """Of the corrected screening and kernel, when all entries are resolved."""
    corrected = CorrectedResponse(model, secants, np.zeros(SIZE), ALL)

    def dense(operator: Callable[[Real], Real]) -> Real:
        return np.array([operator(unit)[:SIZE] for unit in np.eye(SIZE, len(corrected.residual))]).T

    return dense(corrected.screening), dense(corrected.kernel)


def triple(response: Dense, s: Real) -> tuple[Real, Real, Real]:
    return s, response.a @ s, response.k @ response.a @ s


@pytest.mark.parametrize("count", [1, 4])
def test_corrected_response_reproduces_the_secants_and_stays_symmetric_and_positive(count: int) -> None:
    a, k = matrices(WRONG, learnt(STEPS[:count]))
    s, y, z = triple(TRUE, STEPS[:count].T)
    assert abs(WRONG.a @ s - y).max() > 0.1
    assert_allclose(a @ s, y, atol=1e-10)
    assert_allclose(k @ y, z, atol=1e-10)
    assert_allclose(a, a.T, atol=1e-10)
    assert_allclose(k, k.T, atol=1e-10)
    assert np.linalg.eigvalsh(a)[0] > 0


@pytest.mark.parametrize("factor", [1e-3, 0.7, 2.0, 1e3])
def test_model_is_rescaled_in_directions_that_no_step_took(factor: float) -> None:
    a, _ = matrices(Dense(factor * TRUE.a, TRUE.k), learnt(STEPS[:2]))
    s = STEPS[:2].T
    other = STEPS[2] - s @ np.linalg.solve(s.T @ TRUE.a @ s, s.T @ TRUE.a @ STEPS[2])
    assert_allclose(a @ other, np.clip(factor**-SCALING_POWER, *SCALE_LIMITS) * factor * TRUE.a @ other, atol=1e-9)


def test_secants_reach_entries_that_the_model_does_not_resolve() -> None:
    """The way to the solution is a sum of earlier steps, so the next step takes all of it."""
    resolved, v = ALL[::2], STEPS[0] - 0.5 * STEPS[1]
    secants = learnt(STEPS[:2], resolved)
    corrected = CorrectedResponse(TRUE.part(resolved), secants, residual(TRUE.state(v)), resolved)
    assert_allclose(corrected.expanded(corrected.residual), residual(TRUE.state(v)), rtol=1e-6)
    short = np.concatenate([STEPS[1][resolved], [0, 0, 0, 1, 0]])  # of the residual, then of s and z for each secant
    assert_allclose(corrected.expanded(short), STEPS[1], rtol=1e-6)
    assert short @ corrected.screening(short) == pytest.approx(STEPS[1] @ TRUE.a @ STEPS[1], rel=1e-5)
    assert_allclose(
        corrected.expanded(corrected.kernel(corrected.screening(short))), triple(TRUE, STEPS[1])[2], atol=1e-4
    )
    assert TRUE.state(v + lanczos(corrected).step().change).energy < 0.05 * TRUE.state(v).energy


def test_conjugated_secants_are_orthonormal_and_the_latest_keeps_its_direction() -> None:
    s, y, z = np.transpose(conjugated([triple(TRUE, step) for step in STEPS[:4]]), (1, 2, 0))
    assert_allclose(s.T @ y, np.eye(4), atol=1e-12)
    assert_allclose([y, z], triple(TRUE, s)[1:], atol=1e-12)
    assert_allclose(s[:, -1], STEPS[3] / np.sqrt(STEPS[3] @ TRUE.a @ STEPS[3]))


def test_repeated_and_out_of_date_secants_are_left_out() -> None:
    first, second = np.eye(2)
    latest = (first, first, first)
    for earlier, count in [
        ((second, second + 0.05 * first, second), 2),
        ((second, second + first, second), 1),  # s₁·y₂ is far from s₂·y₁
        ((2 * first + 1e-3 * second,) * 3, 1),
    ]:
        kept = conjugated([earlier, latest])
        assert len(kept) == count
        assert_allclose(kept[-1], latest)


def test_step_that_draws_electrons_uphill_is_noise_and_is_not_kept() -> None:
    secants, before, after = Secants(), TRUE.state(0 * STEPS[0]), TRUE.state(STEPS[0])
    assert secants.learn(before, replace(after, density=-after.density), ALL) < 0
    assert not secants.pairs
    assert secants.learn(before, after, ALL) == pytest.approx(STEPS[0] @ TRUE.a @ STEPS[0])
    assert len(secants.pairs) == 1


def test_history_keeps_the_latest() -> None:
    secants = learnt(STEPS)
    assert_allclose([pair.s.resolved for pair in secants.pairs], STEPS[-HISTORY:])
    secants.limit(2)
    assert_allclose([pair.s.resolved for pair in secants.pairs], STEPS[-2:])
    secants.limit(0)
    assert_allclose(matrices(WRONG, secants), [WRONG.a, WRONG.k])
    secants.limit(None)
    for step in STEPS[:3]:
        secants.learn(TRUE.state(0 * step), TRUE.state(step), ALL)
    assert len(secants.pairs) == 3


def test_large_secants_are_fewer_and_their_products_stay_right(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr("ase_adaptive.scf.algorithms.secants.HISTORY_BYTES", 1)
    secants = learnt(STEPS, ALL[:2])
    s, y, z = (part[2:] for part in triple(TRUE, STEPS[-LEAST_HISTORY:].T))
    assert_allclose(secants.products[:, ::2], y.T @ s, atol=1e-4)
    assert_allclose(secants.products[:, 1::2], y.T @ z, atol=1e-4)
