"""Runs calculations, and keeps from each what helps the next."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError, SCFError
from ase.units import Bohr, Hartree

from ase_adaptive.assembly import Crystal, analyse, assemble
from ase_adaptive.basis.basis import Basis
from ase_adaptive.checks import atoms_warnings, check_atoms
from ase_adaptive.choices import Choices, Held, choice_warnings, choose
from ase_adaptive.log import Log
from ase_adaptive.machine import memory_limit
from ase_adaptive.memory import estimate_memory
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parallel import Ranks, Team
from ase_adaptive.parameters import Settings, is_path
from ase_adaptive.properties.moments import hirshfeld_moments
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.records import SCFRecord
from ase_adaptive.scf.driver import Errors, Scheme, Step, scf_steps
from ase_adaptive.scf.extrapolation import WarmStart
from ase_adaptive.vacuum import vacuum_axes


@dataclass(frozen=True, eq=False)
class Plan:
    """A calculation that is checked and sized, but not begun."""

    atoms: Atoms
    settings: Settings
    choices: Choices
    crystal: Crystal
    threads: int
    ranks: Ranks
    memory: float  # bytes on each rank
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Solution:
    """A state of the SCF with its model, in Hartree and Bohr."""

    plan: Plan
    model: Model
    state: State

    @property
    def energy(self) -> float:
        """Extrapolated to zero smearing."""
        smearing = self.model.filling.smearing
        return self.state.energy - (smearing.entropy_share if smearing else 0) * self.state.bands.occupations.minus_ts

    @cached_property
    def moments(self) -> Real:
        return hirshfeld_moments(self.model, self.state.electrons.density)

    @cached_property
    def forces(self) -> Real:
        """Without the net force, which comes only from evaluating exchange and correlation on a grid."""
        forces = self.model.forces(self.state, self.moments)
        return forces - forces.mean(axis=0)

    @cached_property
    def stress(self) -> Real:
        return self.model.stress(self.state, self.moments)


class Engine:
    def __init__(self) -> None:
        self.team = Team()
        self.history: list[SCFRecord] = []
        self.latest: Solution | None = None  # the last accepted step, converged or not
        self.warm = WarmStart()
        self.previous: Plan | None = None
        self._basis: Basis | None = None

    def plan(
        self, atoms: Atoms, settings: Settings, pseudos: tuple[Pseudopotential, ...], threads: int, ranks: Ranks
    ) -> Plan:
        check_atoms(atoms)
        choices = choose(atoms, settings, pseudos, self._held(atoms, settings))
        crystal = analyse(atoms, settings, choices)
        memory = estimate_memory(choices, crystal, settings.precision == "mixed", threads, ranks.size)
        cautions = [*atoms_warnings(atoms, settings), *choice_warnings(atoms, settings, choices)]
        return Plan(atoms.copy(), settings, choices, crystal, threads, ranks, memory, cautions)

    def run(self, plan: Plan, log: Log, observe: Callable[[SCFRecord], None]) -> Solution:
        """The converged solution. After an error or an interruption, the next run goes on from the last good step."""
        began, settings, choices = time.perf_counter(), plan.settings, plan.choices
        self.history, self.latest = [], None
        log.plan(plan, self.previous)
        _check_memory(plan)
        if self.previous is None or plan.warnings != self.previous.warnings:
            _warn(plan.warnings, log)
        if not settings.warm_start or self.previous is None or not _same_electrons(self.previous, plan):
            self.warm = WarmStart()
        self.previous = plan

        with self.team.working(plan.threads):
            model = assemble(plan.atoms, settings, choices, plan.crystal, self.team, plan.ranks, self._basis)
            self._basis = model.basis
            try:
                potential = self._converge(plan, model, log, observe, began)
            except BaseException:
                self._remember(None)
                raise
            finally:
                model.nonlocal_pseudo.release()
            self._remember(potential)
            assert self.latest is not None
            solution, iterated = self.latest, time.perf_counter()
            log.result(solution, solution.forces, (iterated - began, time.perf_counter() - iterated))
        _warn(list(_solution_warnings(solution)), log)
        return solution

    def _converge(self, plan: Plan, model: Model, log: Log, observe: Callable[[SCFRecord], None], began: float) -> Real:
        settings, wanted = plan.settings, plan.settings.convergence
        bounds = Errors(
            wanted.energy * len(plan.atoms) / Hartree, wanted.forces * Bohr / Hartree, wanted.stress * Bohr**3 / Hartree
        )
        start = self.warm.start(model, plan.choices.moments, plan.choices.bands)
        log.start(start.description, model)
        steps = scf_steps(model, start, Scheme(settings.damping, settings.preconditioner, settings.anderson), bounds)
        del start
        for step in steps:
            if step.accepted:
                self.latest = Solution(plan, model, model.polished(step.state) if step.converged else step.state)
            self.history.append(
                _record(model, step, self.latest if step.converged else None, time.perf_counter() - began)
            )
            log.step(len(self.history), self.history[-1])
            observe(self.history[-1])
            if step.converged:
                return step.best_potential
            if len(self.history) >= settings.maxiter:
                break
            del step  # a rejected trial's orbitals
        estimates = [record.estimated_error for record in self.history if record.estimated_error is not None]
        raise SCFError(
            f"The SCF has not converged in maxiter={settings.maxiter} diagonalisations"
            + (f"; the energy is still about {estimates[-1]:.1e} eV per atom off" if estimates else "")
            + ". Asking again goes on from here. If it stalls, check the structure and the initial moments, or widen "
            "the smearing."
        )

    def _remember(self, converged_potential: Real | None) -> None:
        if self.latest is not None:
            model, state = self.latest.model, self.latest.state
            potential = state.v_in if converged_potential is None else converged_potential
            self.warm.remember(model, potential, state.bands, self.latest.moments, converged_potential is not None)

    def _held(self, atoms: Atoms, settings: Settings) -> Held | None:
        before = self.previous
        if before is None or not _same_atoms(before.atoms, atoms):
            return None
        same_mesh = is_path(settings.kpts) or settings.kpts == before.settings.kpts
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


def _same_electrons(before: Plan, now: Plan) -> bool:
    """Whether the earlier potential leads to the state that a fresh start would find."""
    a, b = before.choices, now.choices
    return (
        _same_atoms(before.atoms, now.atoms)
        and [pseudo.digest for pseudo in a.pseudos] == [pseudo.digest for pseudo in b.pseudos]
        and (a.spins, a.filling.electrons, a.filling.moment) == (b.spins, b.filling.electrons, b.filling.moment)
        and np.array_equal(a.moments, b.moments)
        and [(site.atom, site.shell) for site in a.hubbard] == [(site.atom, site.shell) for site in b.hubbard]
    )


def _check_memory(plan: Plan) -> None:
    allowed = memory_limit() if plan.settings.max_memory is None else plan.settings.max_memory * 1e9
    if plan.memory > allowed:
        raise CalculatorSetupError(
            f"The calculation needs about {plan.memory / 1e9:.3g} GB, but "
            + ("this process may use" if plan.settings.max_memory is None else "max_memory is")
            + f" {allowed / 1e9:.3g} GB. Reduce the cell, its vacuum, ecut, kpts or nbands, or spread the k-points over "
            "more machines with MPI. To try anyway, raise max_memory."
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
        estimated_error=step.errors and float(step.errors.energy * Hartree / len(model.structure)),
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
                    "smearing=None fills whole bands, but there is no gap above them: this is a metal or an open shell, "
                    "and the result is not its ground state. Use a smearing such as ('gaussian', 0.1)."
                )
                break
    elif (~atoms.pbc | vacuum_axes(atoms)).all() and (abs(fractions - np.rint(fractions)) > 0.01).any():
        yield (
            "The smearing gives this molecule or atom fractional occupations, so its energy is that of an average over "
            "states. For one state, set initial moments and use a narrower smearing or none, with symmetry=False."
        )


def _warn(messages: list[str], log: Log) -> None:
    for message in messages:
        log.write(f"Warning: {message}")
        warnings.warn(message, stacklevel=2)
