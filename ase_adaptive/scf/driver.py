"""Runs a scheme on the Kohn-Sham model, and says after each diagonalisation how far the answer still is."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt
from typing import Literal

from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.preconditioners import PRECONDITIONERS
from ase_adaptive.scf.protocol import residual
from ase_adaptive.scf.published import published_steps


@dataclass(frozen=True)
class Start:
    potential: Real
    orbitals: Guess
    miss: float | None  # about how far the atoms are from those that the start is right for; None if cold
    description: str


@dataclass(frozen=True)
class Errors:
    """Distances from the self-consistent answer: the cell's energy, and any component of the forces and the stress."""

    energy: float
    forces: float
    stress: float

    def within(self, bounds: "Errors") -> bool:
        return self.energy <= bounds.energy and self.forces <= bounds.forces and self.stress <= bounds.stress


@dataclass(frozen=True)
class Scheme:
    damping: Literal["adaptive", "paper"] | float
    preconditioner: str
    history: int | None


@dataclass(frozen=True)
class Step:
    state: State
    damping: float
    accepted: bool
    errors: Errors | None  # for an accepted step
    best_potential: Real  # the estimate of the self-consistent one
    converged: bool


class _Problem:
    def __init__(self, model: Model) -> None:
        self._model, self.kernel_form = model, model.kernel_form

    def evaluate(self, v: Real, near: State, tolerance: float) -> State:
        return self._model.evaluate(v, near, sqrt(tolerance / self._model.filling.electrons))


def scf_steps(model: Model, start: Start, scheme: Scheme, bounds: Errors) -> Iterator[Step]:
    """One step for each diagonalisation. It ends with the first that is within the bounds."""
    state = model.evaluate(start.potential, start.orbitals, 1e-2 if start.miss is None else 1e-4)
    yield Step(state, 0.0, True, None, state.v_in, False)
    precondition = PRECONDITIONERS["ldos" if scheme.preconditioner == "auto" else scheme.preconditioner]
    fixed = None if isinstance(scheme.damping, str) else scheme.damping
    loosest = model.filling.electrons * 2e-4**2
    for trial in published_steps(
        _Problem(model),
        state,
        lambda s: precondition(model, s),
        10 if scheme.history is None else scheme.history,
        fixed,
        loosest,
    ):
        error = (
            abs(float(residual(trial.state) @ (trial.state.density - state.density))) + trial.state.eigensolver_error
        )
        errors = Errors(error, sqrt(error), sqrt(error / model.structure.volume) / 10)
        converged = trial.accepted and errors.within(bounds)
        yield Step(trial.state, trial.damping, trial.accepted, errors, trial.state.v_in, converged)
        if converged:
            return
        if trial.accepted:
            state = trial.state
