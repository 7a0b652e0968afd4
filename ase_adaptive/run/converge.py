"""From a plan and a start to a converged solution. Nothing is kept here between calls."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from ase.calculators.calculator import SCFError
from ase.units import Bohr, Hartree

from ase_adaptive.electrons.fields import DENSITY
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import magnetisation
from ase_adaptive.planning.plan import Plan
from ase_adaptive.run.ghosts import check_for_ghosts
from ase_adaptive.run.records import SCFRecord
from ase_adaptive.run.solution import Solution
from ase_adaptive.scf.driver import Scheme, Start, Step, scf_steps
from ase_adaptive.scf.extrapolation import WarmStart
from ase_adaptive.scf.hybrid import hybrid_steps
from ase_adaptive.scf.stopping import Errors
from ase_adaptive.xc.hybrids import is_hybrid

# Is told of each diagonalisation: its record, and its solution unless the step was rejected.
Observer = Callable[[SCFRecord, Solution | None], None]


# A sharper bound on the forces than the user's is given up after so many steps within the user's.
MOST_EXTRA_STEPS = 15


class Sharpening(NamedTuple):
    """A bound on the forces to aim for, below the user's, and what to add to the forces."""

    bound: float
    offset: Real | None = None


def converge(
    plan: Plan, start: Start, observe: Observer, began: float | None = None, sharpening: Sharpening | None = None
) -> Solution:
    """Raises SCFError at ``maxiter``. The records count seconds from ``began``, a time of ``perf_counter``."""
    began, model, settings, bounds = began or time.perf_counter(), start.model, plan.settings, user_bounds(plan)
    aim, offset = sharpening or (bounds.forces, None)
    scheme = Scheme(settings.damping, settings.preconditioner, settings.anderson)
    run = partial(hybrid_steps, moments=plan.choices.moments) if is_hybrid(settings.xc) else scf_steps
    steps = run(start, scheme, replace(bounds, forces=aim))
    del start  # its orbitals
    estimate, extra_steps = None, 0
    for left in reversed(range(settings.maxiter)):
        step = next(steps)
        if sharpening and step.errors and step.errors.within(bounds):
            extra_steps += 1
            step = replace(step, converged=step.converged or not left or extra_steps > MOST_EXTRA_STEPS)
        if step.accepted or step.converged:  # before it is observed, so that no checkpoint or warm start keeps a ghost
            check_for_ghosts(model, step.state.electrons.density, step.converged)
        state = model.in_double_precision(step.state) if step.converged else step.state
        solution = Solution(plan, model, state, step.best_potential, step.converged, force_offset=offset)
        if step.converged and step.errors:
            solution.force_error = min(step.errors.forces, aim)  # an aim that was given up is not tried again
        record = _record(model, step, state, time.perf_counter() - began)
        observe(record, solution if step.accepted else None)
        if step.converged:
            return solution
        estimate = estimate if record.estimated_error is None else record.estimated_error
        del step, state, solution  # a rejected trial's orbitals
    raise SCFError(
        f"The SCF has not converged in maxiter={settings.maxiter} diagonalisations"
        + ("" if estimate is None else f"; the energy is still about {estimate:.1e} eV per atom off")
        + (". Asking again goes on from here." if settings.warm_start else ". Raise maxiter.")
        + " If it stalls, check the structure and the initial moments, or widen the smearing."
    )


def converge_again(solution: Solution, warm: WarmStart, sharpening: Sharpening | None = None) -> Solution:
    """At the same geometry and unobserved, from a warm start that remembers the solution."""
    plan = solution.plan
    start = warm.start(solution.model, plan.choices.moments, plan.choices.bands)
    return converge(plan, start, lambda *_: None, sharpening=sharpening)


def user_bounds(plan: Plan) -> Errors:
    wanted = plan.settings.convergence
    return Errors(
        wanted.energy * len(plan.atoms) / Hartree, wanted.forces * Bohr / Hartree, wanted.stress * Bohr**3 / Hartree
    )


def _record(model: Model, step: Step, state: State, seconds: float) -> SCFRecord:
    basis, residual = model.basis, (state.v_out - state.v_in)[model.layout.slices[DENSITY]]
    spins = magnetisation(state.electrons.density.smooth)
    electrons = state.bands.weights.sum(axis=(1, 2))
    moment = np.linalg.norm(basis.grid.total(spins)) if basis.spin.has_spinors else electrons[0] - electrons[-1]
    return SCFRecord(
        free_energy=float(state.energy * Hartree),
        residual=float(np.sqrt(residual @ residual / (basis.spin.densities * basis.grid.volume)) * Hartree),
        damping=float(step.damping),
        accepted=step.accepted,
        hamiltonian_applications=state.applications,
        estimated_error=float(step.errors.energy * Hartree / len(model.structure)) if step.errors else None,
        magmom=float(moment),
        seconds=seconds,
        absolute_magmom=model.absolute_moment(state),
        rounding_error=float(state.rounding_error * Hartree),
    )
