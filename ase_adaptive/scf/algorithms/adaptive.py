"""The default scheme: quasi-Newton steps on the free energy, and a backtracking search that the energy judges."""

from collections.abc import Callable, Iterator
from functools import partial
from math import sqrt
from typing import Generic

from ase_adaptive.scf.algorithms.corrected import CorrectedResponse
from ase_adaptive.scf.algorithms.moves import Mover, straight_move
from ase_adaptive.scf.algorithms.newton import Proposal, Quadratic, lanczos
from ase_adaptive.scf.algorithms.protocol import Iterate, Linear, ModelledProblem, Response, S, Trial, residual
from ase_adaptive.scf.algorithms.secants import Secants

# Lengths are √⟨δV, −χ₀ δV⟩, and these two are per √atom: the first trust radius, and the summed length of steps
# after which the model of the response is rebuilt.
FIRST_RADIUS = 0.25
RESPONSE_RANGE = 0.01
# The eigensolver's error in the energy, over the squared length of the step. Secants from earlier geometries make
# a step so good that the first share would be what holds the SCF back.
TOLERANCE_SHARE, INFORMED_TOLERANCE_SHARE = 0.025, 0.005
# A rejected trial has already corrected the model along its direction, so the first cut is mild.
CUTS = (0.7, 0.4, 0.4)
# A spurious trial teaches the model nothing, so its cut is deep.
SPURIOUS_CUT = 0.3
# No step is longer than this many times the last.
MOST_GROWTH = 4.0
# The floor on the curvatures sinks by this factor, down to a least share, after a step that it held back, that was
# shorter than this, and that gained this share of what was predicted. After a poor step it rises again.
CAUTION_FALL, CAUTION_RISE, LEAST_CAUTION = 0.4, 1.5, 0.02
SHORT_STEP, GOOD_SHARE = 0.06, 0.6
# Along a soft mode a long step gains little. Its squared length then counts as no more than this times the gain.
LENGTH_PER_GAIN = 4.0


class EnergyModel(Generic[S]):
    """The quadratic model of the energy at any iterate, from the problem's response and from all trials so far."""

    def __init__(self, problem: ModelledProblem[S], secants: Secants, scale: float) -> None:
        """``scale`` is the square root of the number of atoms."""
        self._problem, self._secants, self.scale = problem, secants, scale
        self._response: Response[S] | None = None
        self._travelled, self._caution = 0.0, 1.0

    def learn(self, state: S, trial: S, accepted: bool) -> None:
        refilling = self._response.refilling(state, trial) if self._response else None
        squared_length = self._secants.learn(state, trial, self._problem.resolved, refilling)
        if accepted:
            self._travelled += sqrt(abs(squared_length))

    def carry(self, transport: Linear) -> None:
        """After a curved step. The model of the response is then out of date, however short the step."""
        self._secants.carry(transport)
        self._response = None

    def judge(self, step: Proposal, change: float) -> None:
        """The floor on the curvatures sinks while it holds back short steps that go as predicted."""
        if step.is_held_back and step.length < SHORT_STEP and change < GOOD_SHARE * step.predicted:
            self._caution = max(self._caution * CAUTION_FALL, LEAST_CAUTION)
        elif change > step.predicted / 4:
            self._caution = min(self._caution * CAUTION_RISE, 1)

    def at(self, state: S, corrected: bool = True) -> Quadratic:
        """Unless ``corrected``, without the secants."""
        if self._response is None or self._travelled > RESPONSE_RANGE * self.scale or not self._response.serves(state):
            self._response = None  # two of them would raise the peak of the memory
            self._response, self._travelled = self._problem.response(state), 0.0
        secants = self._secants if corrected else Secants()
        return lanczos(
            CorrectedResponse(self._response, secants, residual(state), self._problem.resolved), self._caution
        )


def adaptive_steps(
    problem: ModelledProblem[S],
    state: S,
    energy_model: EnergyModel[S],
    tolerance_share: float = TOLERANCE_SHARE,
    mover: Mover[S] | None = None,
    is_spurious: Callable[[S], bool] = lambda _: False,
) -> Iterator[tuple[Trial[S], Quadratic]]:
    """The start, then each trial without end, each with the model at the iterate that the next trial starts from.

    A trial that ``is_spurious`` is rejected however low its energy.
    """
    mover = mover or partial(straight_move, problem)
    radius, rejections = FIRST_RADIUS * energy_model.scale, 0
    quadratic = energy_model.at(state)
    yield Trial(state, 0.0, accepted=True), quadratic
    while True:
        step = quadratic.step(radius)
        del quadratic
        move = mover(state, step, tolerance_share * min(step.length**2, LENGTH_PER_GAIN * abs(step.predicted)))
        trial, change = move.trial, energy_change(state, move.straightened)
        # So many rejections mean a jump in the energy, or a start whose own energy is too low by noise: move on.
        accepted = bool(change < 0) or rejections == len(CUTS)
        if accepted and is_spurious(trial):
            accepted, radius = False, SPURIOUS_CUT * step.length or radius
        else:
            energy_model.learn(state, move.straightened, accepted)
            energy_model.judge(step, change)
            if not accepted:
                radius, rejections = CUTS[rejections] * step.length or radius, rejections + 1
        if accepted:
            if move.transport:
                energy_model.carry(move.transport)
            if change < step.predicted / 4 or change >= 0:
                radius = max(radius, 2 * step.length)
            state, rejections, radius = trial, 0, min(radius, MOST_GROWTH * step.length) or radius
        del move
        quadratic = energy_model.at(state)
        yield Trial(trial, step.damping, accepted, forced=accepted and change >= 0), quadratic
        del trial  # a rejected one's orbitals


def energy_change(state: Iterate, trial: Iterate) -> float:
    """Where the difference of the energies is noise, the trapezoid rule on dE = R·dρ, which is right to third order.

    That rule takes both to be exact eigenstates, so a trial also gets credit for being more exact.
    """
    change = trial.energy - state.energy
    if abs(change) > state.energy_error + trial.energy_error:
        return change
    trapezoid = float((residual(state) + residual(trial)) @ (trial.density - state.density)) / 2
    return trapezoid + min(trial.energy_error - state.energy_error, 0)
