"""From a proposed step to its trial. The way is straight, unless the physics knows a curve that the energy follows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from ase_adaptive.scf.algorithms.newton import Proposal
from ase_adaptive.scf.algorithms.protocol import Linear, Problem, S


@dataclass(frozen=True)
class Move(Generic[S]):
    trial: S
    straightened: S  # the trial, with the vectors that it has in coordinates in which the way is straight
    transport: Linear | None = None  # takes rows of resolved entries along a curve, and keeps their products


# From an iterate, by a step, with a tolerance for the energy.
Mover = Callable[[S, Proposal, float], Move[S]]


def straight_move(problem: Problem[S], state: S, step: Proposal, tolerance: float) -> Move[S]:
    trial = problem.evaluate(state.v_in + step.change, state, tolerance)
    return Move(trial, trial)
