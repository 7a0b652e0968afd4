"""The rules of the default scheme, one by one on scripted energies, and then together on the toy model."""

from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pytest

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms import adaptive
from ase_adaptive.scf.algorithms.adaptive import (
    CAUTION_FALL,
    CAUTION_RISE,
    CUTS,
    FIRST_RADIUS,
    LEAST_CAUTION,
    MOST_GROWTH,
    RESPONSE_RANGE,
    SHORT_STEP,
    SPURIOUS_CUT,
    TOLERANCE_SHARE,
    EnergyModel,
    adaptive_steps,
    energy_change,
)
from ase_adaptive.scf.algorithms.newton import Proposal
from ase_adaptive.scf.algorithms.protocol import Trial, residual
from ase_adaptive.scf.algorithms.published import published_steps
from ase_adaptive.scf.algorithms.secants import Secants
from tests.scf.algorithms.toy import Toy, ToyState, ring, until_converged

FAR = 1e3


@dataclass
class Script:
    """Problem, model and quadratic in one. A step of length d is predicted to gain d, and gains ``share`` × d."""

    shares: list[float]
    full_lengths: list[float]
    scale: float = 2.0
    radii: list[float] = field(default_factory=list)
    calls: list[tuple[ToyState, float]] = field(default_factory=list)
    learnt: list[bool] = field(default_factory=list)

    def at(self, state: ToyState) -> "Script":
        return self

    def learn(self, state: ToyState, trial: ToyState, accepted: bool) -> None:
        self.learnt.append(accepted)

    def judge(self, step: Proposal, change: float) -> None:
        pass

    def step(self, radius: float) -> Proposal:
        full = self.full_lengths[len(self.radii)]
        self.radii.append(radius / (FIRST_RADIUS * self.scale))
        length = min(radius, full * FIRST_RADIUS * self.scale)
        return Proposal(np.array([length]), length, -length, 1.0, None, is_held_back=False)

    def evaluate(self, v: Real, near: ToyState, tolerance: float) -> ToyState:
        gain = self.shares[len(self.calls)] * (v - near.v_in).item()
        self.calls.append((near, tolerance))
        return ToyState(v, v, v, near.energy - gain, 0.0)

    def trials(self, **options: Any) -> list[Trial]:
        start = ToyState(*np.zeros((3, 1)), 0.0, 0.0)
        return [trial for trial, _ in islice(adaptive_steps(self, start, self, **options), len(self.shares) + 1)]


def trials_of(toy: Any, start: ToyState, history: int | None = None) -> list[Trial] | None:
    secants = Secants()
    if history is not None:
        secants.limit(history)
    steps = adaptive_steps(toy, start, EnergyModel(toy, secants, np.sqrt(len(toy.hopping))))
    return until_converged((trial for trial, _ in steps), 1e-7)


CUT = np.cumprod(CUTS).tolist()
# Shares of the predicted gain; lengths of the full steps; which are kept; radii after the first. In first radii.
RULES = {
    "a good step doubles the radius": ([1, 0.3, 1], [FAR] * 3, "kkk", [2, 4]),
    "a poor gain is kept and leaves the radius": ([0.2, 1], [FAR] * 2, "kk", [1]),
    "a step well inside leaves the radius": ([1, 1], [0.45, FAR], "kk", [1]),
    "a short step caps the next": ([1, 1], [0.01, FAR], "kk", [0.01 * MOST_GROWTH]),
    "a cut is from the step, not the radius": ([-1, 1], [0.5, FAR], "rk", [0.5 * CUTS[0]]),
    "no change is no gain": ([0, 1], [FAR] * 2, "rk", CUT[:1]),
    "each cut, then a step is forced and the cuts begin anew": (
        [-1] * (len(CUTS) + 2) + [1],
        [FAR] * (len(CUTS) + 3),
        "r" * len(CUTS) + "krk",
        [*CUT, 2 * CUT[-1], 2 * CUT[-1] * CUTS[0]],
    ),
    "a kept step begins the cuts anew": ([-1, 1, -1, 1], [FAR] * 4, "rkrk", [CUT[0], 2 * CUT[0], 2 * CUT[0] ** 2]),
}


@pytest.mark.parametrize("rule", RULES)
def test_search(rule: str) -> None:
    shares, full_lengths, kept, radii = RULES[rule]
    script = Script(shares, full_lengths)
    start, *trials = script.trials()
    assert (start.accepted, start.damping) == (True, 0)
    assert [trial.accepted for trial in trials] == [letter == "k" for letter in kept] == script.learnt
    assert script.radii == pytest.approx([1, *radii])
    state = start.state
    for trial, (near, tolerance) in zip(trials, script.calls, strict=True):
        assert near is state
        assert tolerance == pytest.approx(TOLERANCE_SHARE * (trial.state.v_in - state.v_in).item() ** 2)
        state = trial.state if trial.accepted else state


def test_a_spurious_trial_is_rejected_whatever_it_gains_and_teaches_nothing() -> None:
    script = Script([100, 1], [FAR] * 2)
    start, spurious, sound = script.trials(is_spurious=lambda trial: trial.energy < -10)
    assert (spurious.accepted, sound.accepted, script.learnt) == (False, True, [True])
    assert script.radii == pytest.approx([1, SPURIOUS_CUT])
    assert script.calls[1][0] is start.state


def test_kept_step_of_no_length_leaves_the_radius(monkeypatch: pytest.MonkeyPatch) -> None:
    """It gains when the eigensolver does."""
    monkeypatch.setattr(adaptive, "energy_change", lambda state, trial: -1e-9)
    script = Script([1, 1], [0, FAR])
    script.trials()
    assert script.radii == [1, 1]


def test_under_noise_the_trapezoid_rule_gives_the_change_to_third_order() -> None:
    toy = ring()
    state, misses = toy.start(), []
    for damping in 0.02, 0.01:
        trial = toy.evaluate(state.v_in + damping * residual(state))
        exact = trial.energy - state.energy
        assert energy_change(state, trial) == exact < 0
        noisy = replace(state, energy_error=1.0), replace(trial, energy=trial.energy + 0.5, energy_error=1.0)
        misses.append(energy_change(*noisy) - exact)
        assert abs(misses[-1]) < 1e-2 * abs(exact)
    assert misses[0] / misses[1] == pytest.approx(8, rel=0.2)


def test_under_noise_a_more_exact_trial_gets_credit_and_a_rougher_one_no_blame() -> None:
    rough, exact = (replace(ring().start(), energy_error=error) for error in (3e-6, 1e-6))
    assert energy_change(rough, exact) == pytest.approx(-2e-6)
    assert energy_change(exact, rough) == 0


def test_response_is_made_anew_only_after_accepted_steps_have_gone_far(monkeypatch: pytest.MonkeyPatch) -> None:
    toy, made, response = ring(), [], Toy.response
    monkeypatch.setattr(Toy, "response", lambda self, state: made.append(state) or response(self, state))
    state = toy.start()
    trial = toy.evaluate(state.v_in + 0.1 * residual(state))
    length = np.sqrt((trial.v_in - state.v_in) @ (state.density - trial.density))
    energy_model, counts = EnergyModel(toy, Secants(), scale=1.5 * length / RESPONSE_RANGE), []
    for accepted in False, False, True, True, True:
        energy_model.learn(state, trial, accepted)
        energy_model.at(state)
        counts.append(len(made))
    assert counts == [1, 1, 1, 2, 2]


@pytest.mark.parametrize("seed", range(4))
def test_sloshing_that_defeats_a_fixed_damping_converges_downhill(seed: int) -> None:
    toy = ring(seed, repulsion=3, temperature=0.05)
    fixed = published_steps(toy, toy.start(), lambda _: lambda residual: residual, 0, 0.8)
    assert until_converged(fixed) is None
    trials = trials_of(toy, toy.start())
    assert trials is not None and len(trials) < 40
    assert all(b.state.energy < a.state.energy + 1e-12 for a, b in pairwise(t for t in trials if t.accepted))


@pytest.mark.parametrize("seed", range(4))
def test_magnet_leaves_the_saddle_without_moments(seed: int) -> None:
    toy = ring(seed, stoner=6)
    saddle = trials_of(replace(toy, stoner=None), replace(toy, stoner=None).start())
    trials = trials_of(toy, toy.start(np.random.default_rng(seed).normal(0, 0.01, len(toy.hopping))))
    assert saddle is not None and trials is not None
    assert trials[-1].state.energy < saddle[-1].state.energy - 0.01
    assert abs(toy.moments(trials[-1].state)).max() > 0.2


def test_floor_sinks_while_it_holds_back_good_short_steps_and_returns_after_poor_ones() -> None:
    toy = ring()
    energy_model, cautions = EnergyModel(toy, Secants(), scale=1.0), []
    held = Proposal(np.zeros(1), SHORT_STEP / 2, -1.0, 1.0, None, is_held_back=True)
    free, long = replace(held, is_held_back=False), replace(held, length=2 * SHORT_STEP)
    for step, change, times in (free, -1, 1), (long, -1, 1), (held, -1, 1), (held, -1, 9), (held, 1, 1), (free, 1, 19):
        for _ in range(times):
            energy_model.judge(step, change)
        cautions.append(energy_model.at(toy.start()).caution)
    assert cautions == pytest.approx([1, 1, CAUTION_FALL, LEAST_CAUTION, LEAST_CAUTION * CAUTION_RISE, 1])


def test_secants_save_steps() -> None:
    toy = ring()
    with_history, without = trials_of(toy, toy.start()), trials_of(toy, toy.start(), history=0)
    assert with_history is not None and without is not None
    assert len(with_history) < 0.7 * len(without)


def test_noise_in_the_energy_does_not_stop_the_descent(monkeypatch: pytest.MonkeyPatch) -> None:
    toy, generator, evaluate = ring(), np.random.default_rng(0), Toy.evaluate
    clean = trials_of(toy, toy.start())

    def noisy(*arguments: Any) -> ToyState:
        state = evaluate(*arguments)
        return replace(state, energy=state.energy + generator.uniform(-1e-4, 1e-4), energy_error=1e-4)

    monkeypatch.setattr(Toy, "evaluate", noisy)
    trials = trials_of(toy, toy.start())
    assert clean is not None and trials is not None
    assert len(trials) <= len(clean) + 2
