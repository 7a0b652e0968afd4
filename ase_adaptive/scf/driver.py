"""Runs a scheme on the Kohn-Sham model, and says after each diagonalisation how far the answer still is."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count, islice
from math import sqrt
from typing import Literal

from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.adaptive import INFORMED_TOLERANCE_SHARE, TOLERANCE_SHARE, Landscape, adaptive_steps
from ase_adaptive.scf.newton import Quadratic
from ase_adaptive.scf.preconditioners import PRECONDITIONERS
from ase_adaptive.scf.problem import Experience, KohnShamProblem
from ase_adaptive.scf.protocol import Trial
from ase_adaptive.scf.published import published_steps
from ase_adaptive.scf.stopping import ErrorGauge, Errors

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


@dataclass(frozen=True)
class Start:
    potential: Real
    orbitals: Guess
    miss: float | None  # about how far the atoms are from those that the start is right for; None if cold
    description: str
    experience: Experience = field(default_factory=Experience)  # the SCF adds to it

    @classmethod
    def cold(cls, model: Model, moments: Real, bands: int) -> "Start":
        return cls(model.atomic_potential(moments), Guess(bands, {}), None, "from free atoms")


@dataclass(frozen=True)
class Scheme:
    damping: Literal["adaptive", "paper"] | float = "adaptive"
    preconditioner: str = "auto"
    history: int | None = None

    @property
    def is_ours(self) -> bool:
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


def scf_steps(model: Model, start: Start, scheme: Scheme, bounds: Errors) -> Iterator[Step]:
    """One step for each diagonalisation. It ends with the first that is within the bounds."""
    gauge = ErrorGauge(model.structure, model.symmetry)
    goal = gauge.goal(bounds)
    loosest = LOOSEST_RESIDUAL if scheme.is_ours else LOOSEST_PUBLISHED_RESIDUAL
    careful, secants = not scheme.is_ours and isinstance(scheme.damping, str), start.experience.secants
    problem = KohnShamProblem(model, start.experience, loosest, goal, careful)
    secants.limit(scheme.history if scheme.is_ours else None)
    share = INFORMED_TOLERANCE_SHARE if secants.pairs else TOLERANCE_SHARE
    landscape = Landscape(problem, secants, scale=sqrt(len(model.structure)))
    tolerance = float("inf") if start.miss is None else TOLERANCE_SHARE * WARM_STIFFNESS * start.miss**2
    state = problem.evaluate(start.potential, start.orbitals, tolerance)
    trials = (
        _ours(problem, state, landscape, share, goal)
        if scheme.is_ours
        else _published(problem, state, landscape, scheme, goal)
    )
    del start, state  # their orbitals

    for trial, quadratic in trials:
        state, errors = trial.state, None
        if trial.accepted and quadratic is not None:
            errors = gauge.errors(quadratic.error, state.eigensolver_error)
            if errors.within(bounds) and not model.filling.is_monotonic:
                least = LEAST_SHARE_OF_MODEL * landscape.at(state, corrected=False).error
                errors = gauge.errors(max(quadratic.error, least), state.eigensolver_error)
            if errors.within(bounds):
                yield Step(state, trial.damping, True, errors, state.v_in + quadratic.step().change, converged=True)
                return
        yield Step(state, trial.damping, trial.accepted, errors, state.v_in, converged=False)
        del trial, state, quadratic


def _ours(
    problem: KohnShamProblem, state: State, landscape: Landscape[State], share: float, goal: float
) -> Iterator[tuple[Trial[State], Quadratic | None]]:
    """Where the solution is a saddle, no descent reaches it. Anderson's method, which seeks any root, takes turns."""
    for turn in count():
        forced, is_descent = 0, turn % 2 == 0
        steps = (
            adaptive_steps(problem, state, landscape, share)
            if is_descent
            else islice(_published(problem, state, landscape, Scheme("paper"), goal), ANDERSON_TURN)
        )
        for trial, quadratic in islice(steps, min(turn, 1), None):  # each begins with the state that it is given
            yield trial, quadratic
            state, forced = trial.state if trial.accepted else state, forced + trial.forced
            if forced == MOST_FORCED_STEPS and not problem.model.filling.is_monotonic:
                break
            del trial, quadratic


def _published(
    problem: KohnShamProblem, state: State, landscape: Landscape[State], scheme: Scheme, goal: float
) -> Iterator[tuple[Trial[State], Quadratic | None]]:
    """These schemes do not use the model of the energy. It is made only near the end, to tell when to stop."""
    preconditioner = partial(PRECONDITIONERS.get(scheme.preconditioner, PRECONDITIONERS["ldos"]), problem.model)
    history = PUBLISHED_HISTORY if scheme.history is None else scheme.history
    fixed = None if isinstance(scheme.damping, str) else scheme.damping
    yield Trial(state, 0.0, accepted=True), None
    for trial in published_steps(problem, state, preconditioner, history, fixed):
        landscape.learn(state, trial.state, trial.accepted)
        near_end = abs(trial.state.energy - state.energy) < 1e4 * goal + state.energy_error + trial.state.energy_error
        state = trial.state if trial.accepted else state
        yield trial, landscape.at(state) if goal and trial.accepted and near_end else None
        del trial
