"""``ground_state=True``: test a converged state, and follow its instabilities down. docs/scf.md has the method."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from ase.calculators.calculator import CalculatorSetupError, SCFError
from ase.units import Bohr, Hartree

from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.model import Model
from ase_adaptive.parameters import Stale
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.branch import Branch
from ase_adaptive.planning.plan import Plan, check_memory
from ase_adaptive.planning.reuse import invalidated
from ase_adaptive.run.converge import Observer, converge
from ase_adaptive.run.log import Log
from ase_adaptive.run.records import SCFRecord
from ase_adaptive.run.soft_modes import Distortion, SoftModes, attracted_shells, is_metal_with_open_level
from ase_adaptive.run.solution import Solution
from ase_adaptive.scf.driver import Start
from ase_adaptive.scf.extrapolation import FARTHEST, WarmStart
from ase_adaptive.terms.occupation_matrices import OccupationMatrices
from ase_adaptive.terms.shell_bias import ShellBias

# Gains. The first sets off a search. Within one, modes down to the second are followed, since a low barrier may hide a
# lower state.
UNSTABLE, SOFT = 1.0, 0.8
# After a search, a later geometry sets off another only once the gain has grown by this factor.
GROWTH = 1.1
# A cell that has been strained further at once is another system, whose state is looked for afresh.
MOST_STRAIN = 0.15
# The largest eigenvalue of the bias, in eV, and at least so many widths of the smearing.
BIAS, BIAS_WIDTHS = 1.0, 3.0
BIASED_STEPS, FREE_STEPS, MOST_ROUNDS = 4, 40, 4
# eV. How far a trial is converged for each atom, and how much lower the cell must be to count as another state.
TRIAL_ERROR, LEAST_DROP = 2e-5, 5e-4


@dataclass(frozen=True)
class GroundStateSearch:
    log: Log
    observe: Observer  # is told of every step, but of no trial's solution
    began: float

    def lowest(self, first: Solution, cold_step: Solution | None) -> Solution:
        """The solution itself if it passes the test. Otherwise the lowest state found, with its ``plan.branch``.

        ``cold_step`` is the first diagonalisation of its SCF, if that began from free atoms.
        """
        modes, cleared = _modes(first), first.plan.branch.cleared_gain
        is_soft = bool(modes.distortions(max(UNSTABLE, GROWTH * cleared)))
        may_be_trapped = not cleared and is_metal_with_open_level(first.plan, first.state)
        verdict = "looking further" if is_soft or may_be_trapped else "the state is kept"
        self.log.write("", f"Stability: the highest gain of a shell's mode is {modes.gain:.2f}; {verdict}")
        if not is_soft and not may_be_trapped:
            return first
        best = first
        if first.plan.choices.hubbard and not cleared:
            distortions = _modes(cold_step or self._cold_step(first)).distortions(UNSTABLE)
            if cold_step and not distortions and not is_soft:
                self.log.write("Stability: the start from free atoms was stable too; the state is kept")
                branch = replace(first.plan.branch, cleared_gain=modes.gain)
                return replace(first, plan=replace(first.plan, branch=branch))
            best = self._best_trial(first, distortions, best, from_atoms=True)
        parent = first
        for _ in range(MOST_ROUNDS):
            if is_soft or parent is not first:
                best = self._best_trial(parent, modes.distortions(SOFT), best)
            if best is parent:
                break
            parent, modes = best, _modes(best)
        drop = (first.state.energy - best.state.energy) * Hartree
        self.log.steps_of(f"in the lowest state, {drop:.4f} eV below the first" if drop else "in the first state again")
        plan = replace(
            best.plan, settings=first.plan.settings, branch=replace(best.plan.branch, cleared_gain=modes.gain)
        )
        return converge(plan, _start(best, plan, best.model), self.observe, self.began)

    def _cold_step(self, solution: Solution) -> Solution:
        self.log.steps_of("from free atoms, for the modes that such a start passes by")
        return self._descend(solution.plan, _start(None, solution.plan, solution.model), 1)

    def _best_trial(
        self, parent: Solution, distortions: list[Distortion], best: Solution, from_atoms: bool = False
    ) -> Solution:
        """A trial's free energy bounds that of its state from above, so it counts even if it has not converged."""
        for distortion in distortions:
            plan = _lowered(parent.plan, distortion)
            model = assemble(plan, parent.model.basis.team, parent.model.basis)
            biased = assemble(plan, model.basis.team, model.basis, [_bias(plan, model, distortion)])
            self.log.steps_of(
                f"with a bias along a mode of gain {distortion.gain:.2f}, which keeps {len(model.symmetry)} of "
                f"{len(parent.model.symmetry)} operations" + ", from free atoms" * from_atoms
            )
            trial = self._descend(plan, _start(None if from_atoms else parent, plan, biased), BIASED_STEPS)
            self.log.steps_of("without the bias")
            trial = self._descend(plan, _start(trial, plan, model), FREE_STEPS)
            best = trial if trial.state.energy < best.state.energy - LEAST_DROP / Hartree else best
            del trial
        return best

    def _descend(self, plan: Plan, start: Start, steps: int) -> Solution:
        """By the default scheme whatever the user's is, since Anderson's method would find the saddle again."""
        latest: list[Solution] = []

        def observe(record: SCFRecord, solution: Solution | None) -> None:
            if solution is not None:
                latest[:] = [solution]
            self.observe(record, None)

        rough = replace(plan.settings.convergence, energy=TRIAL_ERROR, forces=inf, stress=inf)
        settings = replace(
            plan.settings, maxiter=steps, convergence=rough, damping="adaptive", preconditioner="auto", anderson=None
        )
        with suppress(SCFError):
            converge(replace(plan, settings=settings), start, observe, self.began)
        return latest.pop()


def on_branch_of(before: Plan | None, plan: Plan) -> Plan:
    """The plan for the state that an earlier calculation found, if this one is near enough to start from it."""
    # Spinors search for no state, but keep the one that they started from.
    if before is None or not (
        plan.choices.spin.has_spinors or (before.settings.ground_state and plan.settings.ground_state)
    ):
        return plan
    then, now = before.atoms, plan.atoms
    moves = nearest_image(now.get_scaled_positions() - then.get_scaled_positions()) @ now.cell.array / Bohr
    strain = np.linalg.solve(now.cell.array, then.cell.array) - np.eye(3)
    if np.linalg.norm(moves, axis=1).max() >= FARTHEST or abs(strain).max() >= MOST_STRAIN:
        return plan
    has_new_physics = Stale.MAGNETISM in invalidated(before.settings, plan.settings)
    return replace(plan, branch=Branch(before.branch.operations) if has_new_physics else before.branch)


def _modes(solution: Solution) -> SoftModes:
    return SoftModes(solution.model, solution.state.bands, attracted_shells(solution.plan))


def _lowered(plan: Plan, distortion: Distortion) -> Plan:
    lowered = replace(plan, branch=Branch(distortion.operations))
    try:
        check_memory(lowered)
    except CalculatorSetupError as error:
        raise CalculatorSetupError(
            f"ground_state=True has found a sign of a lower state, with less symmetry and more k-points. {error}"
        ) from None
    return lowered


def _bias(plan: Plan, model: Model, distortion: Distortion) -> ShellBias:
    smearing = plan.settings.smearing
    strength = max(BIAS, BIAS_WIDTHS * smearing.width if smearing else 0) / Hartree
    matrices = OccupationMatrices(model.structure, model.symmetry, distortion.sites, model.basis.spin)
    return ShellBias(matrices, strength * matrices.symmetrised(distortion.potentials))


def _start(source: Solution | None, plan: Plan, model: Model) -> Start:
    """From a solution of any symmetry, or from free atoms."""
    warm, choices = WarmStart(), plan.choices
    if source is not None:
        warm.remember(source.model, source.best_potential, source.state.electrons, choices.moments, converged=True)
    return replace(warm.start(model, choices.moments, choices.bands), miss=None)
