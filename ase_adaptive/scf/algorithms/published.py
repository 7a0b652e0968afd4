"""Fixed damping, and the adaptive damping of Herbst and Levitt, J. Comput. Phys. 459, 111127 (2022).

The constants are those of DFTK 0.3.10, which made the paper's table. They are a baseline, and must not be tuned.
"""

from collections.abc import Callable, Iterator
from math import copysign, inf

from numpy.linalg import norm

from ase_adaptive.scf.algorithms.anderson import Anderson
from ase_adaptive.scf.algorithms.parabola import Parabola, fit_parabola
from ase_adaptive.scf.algorithms.protocol import Iterate, Linear, Problem, S, Trial, residual

FIRST_TRIAL = 0.8
LEAST_TRIAL = 0.2
LEAST_DAMPING = 0.05
MAX_TRIALS = 3
GOOD_MISFIT = 0.1
ENERGY_SLACK = 1e-11
# The eigensolver's error in the energy, over the size |⟨δV, δρ⟩| of the longer of the last two steps.
TOLERANCE_SHARE = 1e-3


def published_steps(
    problem: Problem[S],
    state: S,
    preconditioner: Callable[[S], Linear],
    history: int,
    fixed: float | None,
) -> Iterator[Trial[S]]:
    """Steps V ← V + α δV without end, with α ``fixed`` or from a backtracking line search."""
    anderson, first, tolerance = Anderson(history), fixed or FIRST_TRIAL, inf
    earlier_step = 0.0
    while True:
        precondition = preconditioner(state)
        direction, damping = anderson.direction(state, precondition, first), first
        for number in range(1, MAX_TRIALS + 1):
            trial = problem.evaluate(state.v_in + damping * direction, state, tolerance)
            if fixed:
                break
            good = is_acceptable(state, trial, precondition)
            if good and number == 1:
                first = next_first_trial(damping, fit_parabola(problem, state, trial, damping))
                break
            if good or number == MAX_TRIALS or abs(damping) < 1.75 * LEAST_DAMPING:
                first = next_first_trial(damping, None)
                break
            yield Trial(trial, damping, accepted=False)
            damping = backtrack(damping, fit_parabola(problem, state, trial, damping))
            del trial  # its orbitals
        step = abs(float((trial.v_in - state.v_in) @ (trial.density - state.density)))
        state, tolerance, earlier_step = trial, TOLERANCE_SHARE * max(step, earlier_step), step
        yield Trial(state, damping, accepted=True)


def is_acceptable(state: Iterate, trial: Iterate, precondition: Linear) -> bool:
    """A lower energy, or a smaller preconditioned residual. An energy change within the noise says nothing."""
    change, noise = trial.energy - state.energy, state.energy_error + trial.energy_error
    if change < ENERGY_SLACK and (noise < ENERGY_SLACK or change < -noise):
        return True
    return bool(norm(precondition(residual(trial))) < norm(precondition(residual(state))))


def trusted_minimum(parabola: Parabola | None) -> float | None:
    """The minimum of a good model. A step backwards needs a model five times as good."""
    if parabola is None or parabola.minimum is None:
        return None
    return parabola.minimum if parabola.misfit < GOOD_MISFIT / (1 if parabola.minimum > 0 else 5) else None


def backtrack(damping: float, parabola: Parabola | None) -> float:
    proposal = trusted_minimum(parabola)
    if proposal is None:
        proposal = damping / (4 if parabola is not None and parabola.misfit >= 10 else 2)
    return copysign(max(min(abs(proposal), 0.95 * abs(damping), 1.0), LEAST_DAMPING), proposal)


def next_first_trial(damping: float, parabola: Parabola | None) -> float:
    """The damping that was kept, or more if the model of an accepted first trial says so."""
    return min(max(abs(damping), 1.1 * abs(trusted_minimum(parabola) or 0.0), LEAST_TRIAL), 1.0)
