"""Runs calculations, and keeps from each what helps the next."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError, SCFError
from ase.units import Bohr, Hartree

from ase_adaptive.assembly import Crystal, analyse, assemble
from ase_adaptive.basis.basis import Basis
from ase_adaptive.checks import atoms_warnings
from ase_adaptive.choices import Choices, Held, choice_warnings, choose
from ase_adaptive.log import Log
from ase_adaptive.machine import memory_limit
from ase_adaptive.memory import estimate_memory
from ase_adaptive.model import Model, State
from ase_adaptive.mpi import ranks_on_node
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parallel import Ranks, Team
from ase_adaptive.parameters import Settings
from ase_adaptive.properties.moments import hirshfeld_moments
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.records import SCFRecord
from ase_adaptive.sampling import PointList
from ase_adaptive.scf.driver import Scheme, Step, scf_steps
from ase_adaptive.scf.extrapolation import WarmStart
from ase_adaptive.scf.stopping import Errors
from ase_adaptive.vacuum import finite_axes


@dataclass(frozen=True, eq=False)
class Plan:
    """A calculation that is checked and sized, but not begun."""

    atoms: Atoms
    settings: Settings
    choices: Choices
    crystal: Crystal
    threads: int
    ranks: Ranks
    warnings: list[str]

    @cached_property
    def memory(self) -> float:
        """Bytes on each rank."""
        mixed = self.settings.precision == "mixed"
        force_bound = self.settings.convergence.forces * Bohr / Hartree
        return estimate_memory(self.choices, self.crystal, mixed, force_bound, self.threads, self.ranks.size)


@dataclass(frozen=True, eq=False)
class Solution:
    """A state of the SCF with its model, in Hartree and Bohr."""

    plan: Plan
    model: Model
    state: State
    best_potential: Real  # to start from next time
    converged: bool
    has_orbitals: bool = True  # alike on all ranks; a restart file need not have them
    known: dict[str, Real] = field(default_factory=dict)  # the moments, forces and stress, once computed

    @property
    def energy(self) -> float:
        """Extrapolated to zero smearing."""
        smearing = self.model.filling.smearing
        return self.state.energy - (smearing.entropy_share if smearing else 0) * self.state.bands.occupations.minus_ts

    @property
    def moments(self) -> Real:
        if "moments" not in self.known:
            self.known["moments"] = hirshfeld_moments(self.model, self.state.electrons.density)
        return self.known["moments"]

    @property
    def forces(self) -> Real:
        """Without the net force, which comes only from evaluating exchange and correlation on a grid."""
        if "forces" not in self.known:
            forces = self.model.forces(self.state, self.moments)
            self.known["forces"] = forces - forces.mean(axis=0)
        return self.known["forces"]

    @property
    def stress(self) -> Real:
        if "stress" not in self.known:
            self.known["stress"] = self.model.stress(self.state, self.moments)
        return self.known["stress"]


class Engine:
    def __init__(self) -> None:
        self.team = Team()
        self.history: list[SCFRecord] = []
        self.latest: Solution | None = None  # the last accepted step, converged or not
        self.warm = WarmStart()
        self.previous: Plan | None = None
        self._basis: Basis | None = None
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
            _check_memory(Plan(atoms, settings, choices, gamma, threads, ranks, []), "at least")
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
        _check_memory(plan)
        if not self._continues(plan) or self.previous is None or self.previous.settings != plan.settings:
            self._warned = set()
        self._warn_once(log, plan.warnings)
        if not (plan.settings.warm_start or resuming) or not self._continues(plan):
            self.warm = WarmStart()
        self.previous = plan
        with self.team.working(plan.threads):
            solution = self._solve(plan, log, observe, began)
        self._warn_once(log, list(_solution_warnings(solution)))
        return solution

    def adopt(self, solution: Solution) -> None:
        """Go on from a solution that was saved."""
        if self.previous is not None and not self._continues(solution.plan):
            self.warm = WarmStart()
        self.previous, self.latest, self._basis = solution.plan, solution, solution.model.basis
        self._remember()

    def _warn_once(self, log: Log, messages: list[str]) -> None:
        """Not at each step of a relaxation. A warning's opening words tell its kind; its figures and axes may drift."""
        kinds = {message: " ".join(message.split()[:5]) for message in messages}
        log.warn(*(message for message in messages if kinds[message] not in self._warned))
        self._warned.update(kinds.values())

    def _continues(self, plan: Plan) -> bool:
        return self.previous is not None and same_electrons(self.previous, plan)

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

    def _held(self, atoms: Atoms, settings: Settings) -> Held | None:
        before = self.previous
        if before is None or not _same_atoms(before.atoms, atoms):
            return None
        same_mesh = settings.kpts == before.settings.kpts
        same_grid = all(
            getattr(settings, name) == getattr(before.settings, name)
            for name in ("ecut", "gpts", "pseudopotentials", "xc")
        )
        return Held(
            before.choices.first_cell,
            before.choices.kpts if same_mesh else None,
            before.choices.shape if same_grid else None,
        )


def _same_atoms(a: Atoms, b: Atoms) -> bool:
    return np.array_equal(a.numbers, b.numbers) and np.array_equal(a.pbc, b.pbc)


def same_electrons(before: Plan, now: Plan) -> bool:
    """Whether the earlier potential leads to the state that a fresh start would find."""
    a, b = before.choices, now.choices
    return (
        _same_atoms(before.atoms, now.atoms)
        and [pseudo.digest for pseudo in a.pseudos] == [pseudo.digest for pseudo in b.pseudos]
        and (a.spins, a.filling.electrons, a.filling.moment) == (b.spins, b.filling.electrons, b.filling.moment)
        and np.array_equal(a.moments, b.moments)
        and [(site.atom, site.shell) for site in a.hubbard] == [(site.atom, site.shell) for site in b.hubbard]
    )


def memory_allowance(settings: Settings) -> float:
    """Bytes for each rank."""
    return memory_limit(ranks_on_node()) if settings.max_memory is None else settings.max_memory * 1e9


def _check_memory(plan: Plan, how: str = "about") -> None:
    allowed = memory_allowance(plan.settings)
    if plan.memory > allowed:
        raise CalculatorSetupError(
            f"The calculation needs {how} {plan.memory / 1e9:.3g} GB, but "
            + ("this process may use" if plan.settings.max_memory is None else "max_memory is")
            + f" {allowed / 1e9:.3g} GB. Reduce the cell, its vacuum, ecut, kpts or nbands, or spread the k-points "
            "over more machines with MPI. To try anyway, raise max_memory."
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


def _solution_warnings(solution: Solution) -> Iterator[str]:
    bands, atoms = solution.state.bands, solution.plan.atoms
    fractions, filling = bands.occupations.fractions, solution.model.filling
    if filling.smearing is None:
        for channels, _ in filling.reservoirs(bands.basis.spins):
            energies, full = bands.eigenvalues[channels], fractions[channels] > 0.5
            if energies[full].max(initial=-np.inf) > energies[~full].min(initial=np.inf) - 1e-5:
                yield (
                    "smearing=None fills whole bands, but there is no gap above them: this is a metal or an open "
                    "shell, and the result is not its ground state. Use a smearing such as ('gaussian', 0.1)."
                )
                break
    elif finite_axes(atoms).all() and (abs(fractions - np.rint(fractions)) > 0.01).any():
        yield (
            "The smearing gives this molecule or atom fractional occupations, so its energy is that of an average over "
            "states. For one state, set initial moments and use a narrower smearing or none, with symmetry=False."
        )
