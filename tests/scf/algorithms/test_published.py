"""The rules of Herbst and Levitt's line search, as DFTK 0.3.10 has them, one by one and then on the toy model."""

from dataclasses import dataclass, field, replace
from itertools import islice, pairwise

import numpy as np
import pytest

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.parabola import Parabola
from ase_adaptive.scf.algorithms.protocol import Linear, Trial, residual
from ase_adaptive.scf.algorithms.published import backtrack, is_acceptable, published_steps
from tests.scf.algorithms.toy import Toy, ToyState, ring, until_converged


def plain(_: ToyState) -> Linear:
    return lambda residual: residual


@dataclass
class Line:
    """From any state, the model has this slope and curvature. The true change is the model's over 1 + misfit.

    The residual grows a little, so that only the energy can accept a step, unless it is told to shrink.
    """

    slope: float
    curvature: float
    misfit: float
    shrink: float = 1.01
    noise: float = 0.0
    starts: list[ToyState] = field(default_factory=list)

    def evaluate(self, v: Real, near: ToyState, tolerance: float) -> ToyState:
        self.starts.append(near)
        r = residual(near)
        a = ((v - near.v_in) / r).item()
        change = (self.slope * a + self.curvature * a * a / 2) / (1 + self.misfit)
        return ToyState(v, v + self.shrink * r, near.density + self.slope * a / r, near.energy + change, self.noise)

    def kernel_form(self, state: ToyState, change: Real) -> float:
        return (self.curvature + self.slope) * (change * residual(state) / self.slope).item() ** 2

    def trials(self, count: int, fixed: float | None = None) -> list[Trial]:
        start = ToyState(np.zeros(1), np.ones(1), np.zeros(1), 0.0, self.noise)
        return list(islice(published_steps(self, start, plain, 0, fixed), count))


# The dampings tried, and a letter for each: kept or rejected.
RULES = {
    "first trial is 0.8, and stays when the model asks for less": (Line(-1, 2, 0.05), [0.8, 0.8], "kk"),
    "next trial grows to 1.1 times a good minimum": (Line(-1, 1.25, 0.09), [0.8, 0.88], "kk"),
    "next trial is at most 1": (Line(-1, 0.2, 0.05), [0.8, 1.0], "kk"),
    "bad model leaves the next trial alone": (Line(-1, 0.2, 0.11), [0.8, 0.8], "kk"),
    "model without a minimum does too": (Line(-1, -0.2, 0.0), [0.8, 0.8], "kk"),
    "smaller residual accepts a higher energy": (Line(-1, 10, 0.05, shrink=0.99), [0.8, 0.8], "kk"),
    "good model gives its minimum, which is the next trial": (Line(-1, 4, 0.09), [0.8, 0.25, 0.25], "rkk"),
    "next trial is at least 0.2": (Line(-1, 8, 0.05), [0.8, 0.125, 0.2], "rkk"),
    "bad model halves": (Line(-1, 4, 0.11), [0.8, 0.4, 0.4], "rkk"),
    "misfit under 10 still halves": (Line(-1, 4, 9.9), [0.8, 0.4], "rk"),
    "misfit of 10 quarters": (Line(-1, 4, 10.1), [0.8, 0.2], "rk"),
    "third trial is kept though it is worse": (Line(-1, 100, 0.5), [0.8, 0.4, 0.2, 0.2], "rrkr"),
    "damping is at least 0.05, and then kept though it is worse": (Line(-1, 100, 0.05), [0.8, 0.05, 0.2], "rkr"),
    "search ends under 0.0875": (Line(-1, 100, 0.5), [0.8, 0.4, 0.2, 0.2, 0.1, 0.05], "rrkrrk"),
    "very good model steps backwards; the next trial is its size": (Line(1, 2, 0.019), [0.8, -0.5, 0.5], "rkr"),
    "merely good model does not": (Line(1, 2, 0.021), [0.8, 0.4, 0.2], "rrk"),
    "step backwards shrinks to 0.95 of the last": (Line(1, 0.1, 0.01), [0.8, -0.76], "rk"),
    "rise without a minimum halves": (Line(1, -0.5, 0.0), [0.8, 0.4], "rr"),
    "energy lost in noise is judged by the residual, with no model": (Line(-1, 1, 0.0, noise=1.0), [0.8, 0.4], "rr"),
}


@pytest.mark.parametrize("rule", RULES)
def test_line_search(rule: str) -> None:
    line, dampings, fates = RULES[rule]
    line = replace(line, starts=[])
    trials = line.trials(len(dampings))
    assert [trial.damping for trial in trials] == pytest.approx(dampings)
    assert "".join("k" if trial.accepted else "r" for trial in trials) == fates
    for trial, (start, following) in zip(trials, pairwise(line.starts), strict=False):
        assert following is (trial.state if trial.accepted else start)


@pytest.mark.parametrize(("minimum", "kept"), [(0.087, True), (0.088, False)])
def test_worse_trial_is_kept_only_under_a_damping_of_0_0875(minimum: float, kept: bool) -> None:
    class NeverBetter(Line):
        def evaluate(self, v: Real, near: ToyState, tolerance: float) -> ToyState:
            state = super().evaluate(v, near, tolerance)
            return replace(state, energy=abs(state.energy))

    second = NeverBetter(-1, 1 / minimum, 0.0).trials(2)[1]
    assert (second.damping, second.accepted) == (pytest.approx(minimum), kept)


def test_backtrack_keeps_the_sign_and_never_passes_one() -> None:
    assert backtrack(-0.6, None) == -0.3
    assert backtrack(-0.6, Parabola(-1, 1, 0.05)) == pytest.approx(0.57)
    assert backtrack(2.0, Parabola(-3, 1, 0.05)) == 1.0


def test_acceptance_allows_a_rise_of_1e_11_and_weighs_the_preconditioned_residual() -> None:
    state = ToyState(np.zeros(2), np.array([1.0, 1.0]), np.zeros(2), 0.0, 0.0)
    trial = replace(state, v_out=np.array([3.0, 0.5]))
    assert [is_acceptable(state, replace(trial, energy=rise), plain(state)) for rise in (9e-12, 2e-11)] == [True, False]
    assert is_acceptable(state, replace(trial, energy=1.0), lambda r: r * [0.1, 1])


def test_fixed_damping_keeps_every_step() -> None:
    assert [(trial.damping, trial.accepted) for trial in Line(1, 2, 0.0).trials(3, fixed=1.3)] == [(1.3, True)] * 3


def test_eigensolver_tolerance_tightens_with_the_steps() -> None:
    asked = []

    class Recording(Toy):
        def evaluate(self, v: Real, near: ToyState | None = None, tolerance: float = 0.0) -> ToyState:
            asked.append(tolerance)
            return super().evaluate(v)

    toy = ring()
    assert until_converged(published_steps(Recording(**vars(toy)), toy.start(), plain, 10, None))
    assert asked[0] > asked[1] > 1e-6
    assert asked[-1] < 1e-15


@pytest.mark.parametrize("seed", range(6))
def test_adaptive_damping_tames_sloshing_that_defeats_a_fixed_one(seed: int) -> None:
    toy = ring(seed, repulsion=2.0)

    def run(history: int, fixed: float | None) -> list[Trial] | None:
        return until_converged(published_steps(toy, toy.start(), plain, history, fixed), 1e-5, 300)

    adaptive, accelerated = run(0, None), run(10, None)
    assert run(0, 0.8) is None
    assert not all(trial.accepted for trial in adaptive)
    assert len(accelerated) < len(adaptive)
    assert adaptive[-1].state.energy == pytest.approx(accelerated[-1].state.energy, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_magnet_ends_below_the_state_without_moments(seed: int) -> None:
    toy = ring(seed, stoner=7.0)
    magnet, plain_metal = (
        until_converged(published_steps(toy, toy.start(moment), plain, 10, None))[-1].state for moment in (0.7, 0)
    )
    assert toy.moments(magnet).sum() > 1
    assert magnet.energy < plain_metal.energy - 0.01
