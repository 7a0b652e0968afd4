from dataclasses import replace

import numpy as np
import pytest

from ase_adaptive.scf.algorithms.parabola import Parabola, fit_parabola
from ase_adaptive.scf.algorithms.protocol import residual
from ase_adaptive.scf.algorithms.published import published_steps
from tests.scf.algorithms.toy import ring, until_converged


@pytest.mark.parametrize("stoner", [None, 3.0])
@pytest.mark.parametrize("damping", [0.8, -0.3])
def test_model_is_the_energy_along_the_step_near_the_solution(stoner: float | None, damping: float) -> None:
    toy = ring(1, stoner=stoner)
    solution = until_converged(published_steps(toy, toy.start(), lambda _: lambda r: r, 10, None))[-1].state
    offset, sideways = 3e-5 * np.random.default_rng(0).standard_normal((2, len(solution.v_in)))
    state, direction = toy.evaluate(solution.v_in + offset), (sideways - offset) / 2
    parabola = fit_parabola(toy, state, toy.evaluate(state.v_in + damping * direction), damping)
    behind, ahead = (toy.evaluate(state.v_in + step * direction).energy - state.energy for step in (-1, 1))
    assert parabola.slope == pytest.approx((ahead - behind) / 2, rel=1e-3)
    assert parabola.curvature == pytest.approx(ahead + behind, rel=1e-3)
    assert parabola.misfit < 1e-3


def test_misfit_is_the_error_at_the_trial_over_the_change() -> None:
    toy = ring(2)
    state = toy.start()
    trial = toy.evaluate(state.v_in + 0.8 * residual(state))
    parabola, change = fit_parabola(toy, state, trial, 0.8), trial.energy - state.energy
    assert parabola.misfit == pytest.approx(abs((0.8 * parabola.slope + 0.32 * parabola.curvature) / change - 1))
    assert parabola.misfit > 1e-3
    assert fit_parabola(toy, state, replace(trial, energy_error=1.01 * abs(change)), 0.8) is None


def test_only_a_parabola_that_curves_upwards_has_a_minimum() -> None:
    minima = [Parabola(slope, curvature, 0).minimum for slope, curvature in [(-1, 4), (1, 4), (-1, 0), (-1, -2)]]
    assert minima == [0.25, -0.25, None, None]
