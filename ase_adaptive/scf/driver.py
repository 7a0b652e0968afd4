"""Runs a scheme on the Kohn-Sham model, and says after each diagonalisation how far the answer still is."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from math import sqrt
from typing import Any, Generic, Literal

from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.adaptive import INFORMED_TOLERANCE_SHARE, TOLERANCE_SHARE, EnergyModel, adaptive_steps
from ase_adaptive.scf.algorithms.moves import Mover
from ase_adaptive.scf.algorithms.newton import Quadratic
from ase_adaptive.scf.algorithms.protocol import S, Trial
from ase_adaptive.scf.algorithms.published import published_steps
from ase_adaptive.scf.algorithms.secants import Secants
from ase_adaptive.scf.orientation.arcs import Arcs
from ase_adaptive.scf.preconditioners import PRECONDITIONERS
from ase_adaptive.scf.problem import Coordinates, KohnShamProblem, ResponseHistory
from ase_adaptive.scf.spin_reversal import opposes, reversed_guess, reversed_spins
from ase_adaptive.scf.spurious import SpuriousTrials
from ase_adaptive.scf.stopping import ErrorGauge, Errors
from ase_adaptive.scf.turning.problem import TurningProblem

# The eigensolver's loosest residual: for our scheme, and for the published ones as in their source.
LOOSEST_RESIDUAL = 3e-2
LOOSEST_PUBLISHED_RESIDUAL = 2e-4
PUBLISHED_HISTORY = 10
# A warm start that is right for atoms a distance d away has an error in the energy of about this times d².
WARM_STIFFNESS = 0.15
# Under cold or Methfessel-Paxton smearing the response can vanish along a residual, so that the energy is stationary
# away from self-consistency. The estimated error is then kept above this share of the model's own, and the descent
# pauses after so many failed searches, for so many steps.
LEAST_SHARE_OF_MODEL = 0.1
MOST_FORCED_STEPS, ANDERSON_TURN = 2, 30
# After so many trials towards a ghost state, the way down leads nowhere else. Anderson's method does not follow the
# energy, and with this damping it still finds the sound state from the start.
MOST_GHOST_TRIALS, DAMPING_NEAR_A_GHOST = 4, 0.3


@dataclass(frozen=True)
class Start:
    model: Model
    potential: Real
    orbitals: Guess
    miss: float | None  # about how far the atoms are from those that the start is right for; None if cold
    description: str
    response_history: ResponseHistory = field(default_factory=ResponseHistory)  # the SCF adds to it

    @classmethod
    def cold(cls, model: Model, moments: Real, bands: int) -> "Start":
        return cls(model, model.atomic_potential(moments), Guess(bands, {}), None, "from free atoms")


@dataclass(frozen=True)
class Scheme:
    damping: Literal["adaptive", "paper"] | float = "adaptive"
    preconditioner: str = "auto"
    history: int | None = None

    @property
    def is_quasi_newton(self) -> bool:
        """With a named preconditioner there is no model of the response, and so the published search runs."""
        return self.damping == "adaptive" and self.preconditioner == "auto"


@dataclass(frozen=True)
class Step:
    state: State
    damping: float
    accepted: bool
    errors: Errors | None  # where an estimate was made
    best_potential: Real  # once converged, a step nearer than the state's to the self-consistent one
    converged: bool


@dataclass(frozen=True)
class Estimate(Generic[S]):
    """What the model of the energy says of an iterate."""

    coordinates: Coordinates[S]
    energy_model: EnergyModel[S]
    iterate: S
    quadratic: Quadratic

    def error_without_secants(self) -> float:
        return self.energy_model.at(self.iterate, corrected=False).error

    def best_potential(self) -> Real:
        return self.coordinates.potential(self.iterate, self.quadratic.step().change)


Trials = Iterator[tuple[Trial[State], Estimate[Any] | None]]


def scf_steps(start: Start, scheme: Scheme, bounds: Errors) -> Iterator[Step]:
    """One step for each diagonalisation. It ends with the first that is within the bounds."""
    model = start.model
    gauge = ErrorGauge(model.structure, model.symmetry)
    goal = gauge.goal(bounds)
    loosest = LOOSEST_RESIDUAL if scheme.is_quasi_newton else LOOSEST_PUBLISHED_RESIDUAL
    careful, history = not scheme.is_quasi_newton and isinstance(scheme.damping, str), start.response_history
    problem = KohnShamProblem(model, history, loosest, goal, careful)
    has_angles = scheme.is_quasi_newton and (spin := model.symmetry.spin) is not None and spin.lets_moments_turn
    coordinates: Coordinates[Any] = TurningProblem(problem, history) if has_angles else problem
    if any(len(pair.s.resolved) != len(coordinates.resolved) for pair in history.secants.pairs):
        history.secants = Secants()  # another smearing, mesh or scheme has changed what the model covers
    secants = history.secants
    secants.limit(scheme.history if scheme.is_quasi_newton else None)
    share = INFORMED_TOLERANCE_SHARE if secants.pairs else TOLERANCE_SHARE
    energy_model = EnergyModel(coordinates, secants, scale=sqrt(len(model.structure)))
    tolerance = float("inf") if start.miss is None else TOLERANCE_SHARE * WARM_STIFFNESS * start.miss**2
    state = problem.evaluate(start.potential, start.orbitals, tolerance)
    keeps_signs = start.miss is None and model.filling.moment is None and model.basis.spin.densities > 1
    afresh = replace(start, orbitals=Guess(start.orbitals.count, {}))
    spurious = SpuriousTrials(model, state, keeps_moments=keeps_signs)
    trials = (
        _quasi_newton_trials(problem, coordinates, state, energy_model, share, goal, spurious)
        if scheme.is_quasi_newton
        else _published_trials(problem, state, energy_model, scheme, goal)
    )
    del start, state  # their orbitals

    for trial, estimate in trials:
        state, errors = trial.state, None
        if trial.accepted and estimate is not None:
            errors = gauge.errors(estimate.quadratic.error, state.eigensolver_error)
            if errors.within(bounds) and not model.filling.is_monotonic:
                least = LEAST_SHARE_OF_MODEL * estimate.error_without_secants()
                errors = gauge.errors(max(estimate.quadratic.error, least), state.eigensolver_error)
            if errors.within(bounds):
                best = estimate.best_potential()
                is_reversed = keeps_signs and opposes(model, state.density, afresh.potential)
                yield Step(state, trial.damping, True, errors, best, converged=not is_reversed)
                if is_reversed:
                    history.secants, history.polarisability = Secants(), None
                    again = Start(model, reversed_spins(model, best), reversed_guess(state.bands), 0.0, "", history)
                    yield from scf_steps(again, scheme, bounds)
                return
        yield Step(state, trial.damping, trial.accepted, errors, state.v_in, converged=False)
        del trial, state, estimate
        if spurious.ghosts == MOST_GHOST_TRIALS:
            break
    del trials  # its iterates
    history.secants, history.polarisability = Secants(), None
    yield from scf_steps(afresh, Scheme(DAMPING_NEAR_A_GHOST), bounds)


def _quasi_newton_trials(
    problem: KohnShamProblem,
    coordinates: Coordinates[Any],
    state: State,
    energy_model: EnergyModel[Any],
    share: float,
    goal: float,
    spurious: SpuriousTrials,
) -> Trials:
    """Descend. If that stalls, run the published scheme for a while, and then descend again.

    Under cold or Methfessel-Paxton smearing the solution can be a saddle of the free energy. No descent reaches that,
    but Anderson's method seeks any root of the residual.
    """
    # Spinors tie the orientation of a shell to its spin.
    mover = None if problem.model.basis.spin.has_spinors else Arcs(problem).move
    skipped = 0  # each scheme first yields the state that it is given, which is news only the first time
    while True:
        forced = 0
        descent = _descent(coordinates, state, energy_model, share, mover, spurious)
        for trial, estimate in islice(descent, skipped, None):
            yield trial, estimate
            state, forced = trial.state if trial.accepted else state, forced + trial.forced
            del trial, estimate  # a rejected trial's orbitals
            if forced == MOST_FORCED_STEPS and not problem.model.filling.is_monotonic:
                break
        del descent  # its iterates
        plain = energy_model if coordinates is problem else EnergyModel(problem, Secants(), energy_model.scale)
        skipped, anderson = 1, _published_trials(problem, state, plain, Scheme("paper"), goal)
        for trial, estimate in islice(anderson, skipped, ANDERSON_TURN):
            yield trial, estimate
            state = trial.state if trial.accepted else state
            del trial, estimate


def _descent(
    coordinates: Coordinates[S],
    state: State,
    energy_model: EnergyModel[S],
    share: float,
    mover: Mover[S] | None,
    spurious: SpuriousTrials,
) -> Trials:
    def is_spurious(trial: S) -> bool:
        return spurious.includes(coordinates.state(trial))

    steps = adaptive_steps(coordinates, coordinates.iterate(state), energy_model, share, mover, is_spurious)
    del state
    for trial, quadratic in steps:
        estimate = Estimate(coordinates, energy_model, trial.state, quadratic) if trial.accepted else None
        yield Trial(coordinates.state(trial.state), trial.damping, trial.accepted, trial.forced), estimate
        del trial, quadratic, estimate


def _published_trials(
    problem: KohnShamProblem, state: State, energy_model: EnergyModel[State], scheme: Scheme, goal: float
) -> Trials:
    """These schemes do not use the model of the energy. It is made only near the end, to tell when to stop."""
    preconditioner = partial(PRECONDITIONERS.get(scheme.preconditioner, PRECONDITIONERS["ldos"]), problem.model)
    history = PUBLISHED_HISTORY if scheme.history is None else scheme.history
    fixed = None if isinstance(scheme.damping, str) else scheme.damping
    yield Trial(state, 0.0, accepted=True), None
    for trial in published_steps(problem, state, preconditioner, history, fixed):
        energy_model.learn(state, trial.state, trial.accepted)
        near_end = abs(trial.state.energy - state.energy) < 1e4 * goal + state.energy_error + trial.state.energy_error
        state = trial.state if trial.accepted else state
        is_wanted = goal and trial.accepted and near_end
        yield trial, Estimate(problem, energy_model, state, energy_model.at(state)) if is_wanted else None
        del trial
