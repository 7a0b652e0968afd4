"""Runs calculations, and keeps from each what helps the next."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.calculators.calculator import SCFError
from ase.units import Bohr, Hartree

from ase_adaptive.assembly import analyse, assemble
from ase_adaptive.basis.basis import Basis
from ase_adaptive.checks import atoms_warnings
from ase_adaptive.choices import Held, choice_warnings, choose
from ase_adaptive.choices.discretisation import mesh_still_serves
from ase_adaptive.model import Model
from ase_adaptive.parallel import Ranks, Team
from ase_adaptive.parameters import Settings
from ase_adaptive.plan import Plan, check_memory, is_near, same_atoms, same_electrons
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.records import SCFRecord
from ase_adaptive.reporting.log import Log
from ase_adaptive.sampling import PointList
from ase_adaptive.scf.driver import Scheme, Step, scf_steps
from ase_adaptive.scf.extrapolation import WarmStart
from ase_adaptive.scf.stopping import Errors
from ase_adaptive.solution import Solution, solution_warnings


class Engine:
    def __init__(self) -> None:
        self.team = Team()
        self.history: list[SCFRecord] = []
        self.latest: Solution | None = None  # the last accepted step, converged or not
        self.warm = WarmStart()
        self.previous: Plan | None = None
        self._basis: Basis | None = None
        self._collapsed: Plan | None = None  # the last whose initial moments were tried, if they vanished
        self._warned: set[str] = set()  # kinds, for the present atoms and keywords

    def plan(
        self,
        atoms: Atoms,
        settings: Settings,
        pseudos: tuple[Pseudopotential, ...],
        threads: int,
        ranks: Ranks,
        dry_run: bool = False,
    ) -> Plan:
        """For atoms that have passed ``check_atoms``."""
        choices = choose(atoms, settings, pseudos, self._held(atoms, settings))
        if not dry_run:  # the search for symmetry is slow in a cell so large that even Γ alone does not fit
            gamma = analyse(atoms, settings, replace(choices, kpts=PointList(np.zeros((1, 3)))))
            check_memory(Plan(atoms, settings, choices, gamma, threads, ranks, []), "at least")
        crystal = analyse(atoms, settings, choices)
        cautions = [*atoms_warnings(atoms, settings), *choice_warnings(atoms, settings, choices)]
        return Plan(atoms.copy(), settings, choices, crystal, threads, ranks, cautions)

    def run(self, plan: Plan, log: Log, observe: Callable[[SCFRecord], None], resuming: bool = False) -> Solution:
        """The converged solution. After an error or an interruption, the next run goes on from the last good step.

        ``resuming`` uses an adopted solution even without ``warm_start``.
        """
        began = time.perf_counter()
        self.history, self.latest = [], None
        log.plan(plan)
        check_memory(plan)
        if not self._continues(plan) or self.previous is None or self.previous.settings != plan.settings:
            self._warned = set()
        self._warn_once(log, plan.warnings)
        if not (plan.settings.warm_start or resuming) or not self._continues(plan) or self._may_magnetise(plan):
            self.warm, self._collapsed = WarmStart(), None
        self.previous = plan
        with self.team.working(plan.threads):
            solution = self._solve(plan, log, observe, began)
        try:
            self._warn_once(log, list(solution_warnings(solution)))
        except Warning:  # the user has made it an error, so asking again must not serve this result
            self.latest = None
            raise
        return solution

    def adopt(self, solution: Solution) -> None:
        """Go on from a solution that was saved."""
        if self.previous is not None and not self._continues(solution.plan):
            self.warm, self._collapsed = WarmStart(), None
        self.previous, self.latest, self._basis = solution.plan, solution, solution.model.basis
        self._remember()

    def _warn_once(self, log: Log, messages: list[str]) -> None:
        """Not at each step of a relaxation. A warning's opening words tell its kind; its figures and axes may drift."""
        kinds = {message: " ".join(message.split()[:5]) for message in messages}
        log.warn(*(message for message in messages if kinds[message] not in self._warned))
        self._warned.update(kinds.values())

    def _continues(self, plan: Plan) -> bool:
        return self.previous is not None and same_electrons(self.previous, plan)

    def _may_magnetise(self, plan: Plan) -> bool:
        """A state without moments is stationary, so a warm start would stay there even once it has become unstable."""
        return self._collapsed is not None and not is_near(self._collapsed, plan)

    def _solve(self, plan: Plan, log: Log, observe: Callable[[SCFRecord], None], began: float) -> Solution:
        model = assemble(plan.atoms, plan.settings, plan.choices, plan.crystal, self.team, plan.ranks, self._basis)
        self._basis = model.basis
        try:
            solution = self._converge(plan, model, log, observe, began)
            iterated = time.perf_counter()
            log.result(solution, solution.forces, (iterated - began, time.perf_counter() - iterated))
        finally:
            model.nonlocal_pseudo.release()
            self._remember()
        return solution

    def _converge(
        self, plan: Plan, model: Model, log: Log, observe: Callable[[SCFRecord], None], began: float
    ) -> Solution:
        settings, wanted = plan.settings, plan.settings.convergence
        bounds = Errors(
            wanted.energy * len(plan.atoms) / Hartree, wanted.forces * Bohr / Hartree, wanted.stress * Bohr**3 / Hartree
        )
        start = self.warm.start(model, plan.choices.moments, plan.choices.bands)
        log.start(start.description, model)
        steps = scf_steps(model, start, Scheme(settings.damping, settings.preconditioner, settings.anderson), bounds)
        del start
        for step in steps:
            if step.converged:
                self.latest = Solution(plan, model, model.polished(step.state), step.best_potential, True)
            elif step.accepted:
                self.latest = Solution(plan, model, step.state, step.state.v_in, False)
            self.history.append(
                _record(model, step, self.latest if step.converged else None, time.perf_counter() - began)
            )
            log.step(len(self.history), self.history[-1])
            observe(self.history[-1])
            if step.converged:
                assert self.latest is not None
                return self.latest
            if len(self.history) >= settings.maxiter:
                break
            del step  # a rejected trial's orbitals
        estimates = [record.estimated_error for record in self.history if record.estimated_error is not None]
        raise SCFError(
            f"The SCF has not converged in maxiter={settings.maxiter} diagonalisations"
            + (f"; the energy is still about {estimates[-1]:.1e} eV per atom off" if estimates else "")
            + (". Asking again goes on from here." if settings.warm_start else ". Raise maxiter.")
            + " If it stalls, check the structure and the initial moments, or widen the smearing."
        )

    def _remember(self) -> None:
        if (latest := self.latest) is not None and np.isfinite(latest.state.energy):
            self.warm.remember(
                latest.model, latest.best_potential, latest.state.bands, latest.moments, latest.converged
            )
            self._collapsed = (self._collapsed or latest.plan) if latest.has_lost_its_moments else None

    def _held(self, atoms: Atoms, settings: Settings) -> Held | None:
        before = self.previous
        if before is None or not same_atoms(before.atoms, atoms):
            return None
        same_mesh = settings.kpts == before.settings.kpts and mesh_still_serves(before.choices.kpts, atoms, settings)
        same_grid = all(
            getattr(settings, name) == getattr(before.settings, name)
            for name in ("ecut", "gpts", "pseudopotentials", "xc")
        )
        return Held(
            before.choices.first_cell,
            before.choices.kpts if same_mesh else None,
            before.choices.shape if same_grid else None,
        )


def _record(model: Model, step: Step, final: Solution | None, seconds: float) -> SCFRecord:
    state, basis = final.state if final else step.state, model.basis
    residual = (state.v_out - state.v_in)[: 2 * basis.spins * len(basis.grid)]
    electrons = state.bands.weights.sum(axis=(1, 2))
    return SCFRecord(
        free_energy=float(state.energy * Hartree),
        residual=float(np.sqrt(residual @ residual / (basis.spins * basis.grid.volume)) * Hartree),
        damping=float(step.damping),
        accepted=step.accepted,
        hamiltonian_applications=state.applications,
        estimated_error=float(step.errors.energy * Hartree / len(model.structure)) if step.errors else None,
        magmom=float(electrons[0] - electrons[-1]),
        seconds=seconds,
    )
