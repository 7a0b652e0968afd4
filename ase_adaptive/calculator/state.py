"""All that a calculator keeps between calls. It is the one mutable owner: what it calls keeps nothing."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError

from ase_adaptive.basis.basis import Basis
from ase_adaptive.calculator.checks import check_writable
from ase_adaptive.calculator.derived import Derived
from ase_adaptive.parameters import Settings
from ase_adaptive.planning import reuse
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.checks import check_atoms
from ase_adaptive.planning.dispersion import check_dispersion
from ase_adaptive.planning.magnetism import has_own_moments
from ase_adaptive.planning.plan import (
    Plan,
    check_grid_memory,
    check_memory,
    check_memory_at_gamma,
    make_plan,
    thread_count,
)
from ase_adaptive.planning.resolved import resolved_parameters
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.library import Request, requests
from ase_adaptive.restart.checkpoint import Checkpoint
from ase_adaptive.restart.file import RestartFile, write_restart
from ase_adaptive.restart.pickles import Pickled
from ase_adaptive.restart.snapshot import Snapshot, embedded_files, rebuild, take_snapshot
from ase_adaptive.run.converge import Observer, Sharpening
from ase_adaptive.run.ghosts import GhostState
from ase_adaptive.run.ground_state import GroundStateSearch, on_branch_of
from ase_adaptive.run.log import Log
from ase_adaptive.run.records import SCFRecord
from ase_adaptive.run.small_moves import sharpening_after
from ase_adaptive.run.solution import Solution, solution_warnings
from ase_adaptive.runtime.mpi import on_root, ranks_of
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.driver import Start
from ase_adaptive.scf.extrapolation import WarmStart
from ase_adaptive.scf.problem import ResponseHistory

# The calculator's present keywords, with its paths resolved and no band path as ``kpts``.
Keywords = Mapping[str, Any]


class CalculatorState:
    def __init__(self) -> None:
        self.team = Team()
        self.history: list[SCFRecord] = []
        # The last accepted step, converged or not.
        self._latest: Solution | None = None
        self._snapshot: Snapshot | None = None  # the same from a file or a pickle, until it is first needed
        self._derived: Derived | None = None
        self._physics: dict[str, Any] | None = None
        self._resolved: dict[str, Any] = {}
        # What helps the next calculation.
        self._previous: Plan | None = None
        self._basis: Basis | None = None
        self._warm = WarmStart()
        self._cold_step: Solution | None = None  # the first from free atoms, until ground_state=True has tested it
        self._without_moments: Plan | None = None  # the last whose initial moments were tried, if they vanished
        self._files: dict[Request, Pseudopotential] = {}  # read once, so they may be moved in the middle of a job
        # Output.
        self._log = Log(None)
        self._is_stress_unlogged = False
        self._checkpoint: Checkpoint | None = None
        self._warned: set[type[Warning]] = set()  # for the present atoms and keywords

    @classmethod
    def restored(cls, content: Pickled) -> Self:
        state = cls()
        state.history, state._resolved, state._warm = content.history, content.resolved, content.warm
        if (snapshot := content.snapshot) is not None:
            state._snapshot, state._physics = snapshot, reuse.physics(snapshot.keywords)
            state._keep_files(embedded_files(snapshot))
        return state

    def pickled(self) -> Pickled:
        """Models, with their plans and pools, are left out, and built again on use."""
        snapshot = self._snapshot
        if self._latest is not None and self._physics is not None:
            snapshot = take_snapshot(self._latest, self._physics, orbitals=self._latest.plan.ranks.size == 1)
        return Pickled(snapshot, self._resolved, self.history, self._warm)

    def is_outdated(self, keywords: Keywords) -> bool:
        """Whether there has been a calculation, with other physics."""
        return self._physics not in (None, reuse.physics(keywords))

    def resolved(self, keywords: Keywords) -> dict[str, Any]:
        return self._resolved if reuse.physics(keywords) == self._physics else {}

    def latest(self, keywords: Keywords) -> Solution | None:
        """The last accepted step, converged or not, if it was for this physics."""
        if reuse.physics(keywords) != self._physics:
            return None
        self._rebuild_snapshot(keywords)
        return self._latest

    def derived(self, keywords: Keywords) -> Derived | None:
        """Of the converged solution, if there is one for this physics."""
        if (latest := self.latest(keywords)) is None or not latest.converged:
            return None
        self._derived = self._derived or Derived(latest)
        return self._derived

    def has_answer(self, atoms: Atoms, keywords: Keywords, with_stress: bool) -> bool:
        latest = self.latest(keywords)
        if latest is None or not latest.converged or not reuse.same_geometry(latest.plan.atoms, atoms):
            return False
        if keywords["spinpol"] == "auto" and has_own_moments(atoms) != has_own_moments(latest.plan.atoms):
            return False
        return latest.has_orbitals or ({"forces", "stress"} if with_stress else {"forces"}) <= latest.computed.keys()

    def plan(self, atoms: Atoms, keywords: Keywords) -> Plan:
        """Changes nothing that a later calculation would notice."""
        check_atoms(atoms)
        self._rebuild_snapshot(keywords)
        settings = Settings.from_mapping(keywords)
        check_dispersion(settings.dispersion, settings.xc)
        return make_plan(atoms, settings, reuse.kept_choices(self._previous, atoms, settings), self._files)

    def follow(self, geometries: Sequence[Atoms], keywords: Keywords) -> None:
        """Hold the automatic mesh and grid as if these geometries had been calculated."""
        for atoms in geometries:
            self._previous = self.plan(atoms, keywords)

    def sharpening(self, atoms: Atoms, keywords: Keywords) -> Sharpening | None:
        """What the next SCF needs if these atoms have hardly moved since the last."""
        latest = self.latest(keywords)
        if latest is None or not latest.converged or not keywords["warm_start"]:
            return None
        with self.team.working(latest.plan.threads):
            return sharpening_after(latest, atoms, self._warm)

    @contextmanager
    def calculation(self, atoms: Atoms, keywords: Keywords) -> Iterator[Plan]:
        """All that surrounds one SCF: the plan and its checks before it, and the log and the warm start after it.

        After an error or an interruption, the next calculation goes on from the last accepted step, unless that led
        to a ghost state.
        """
        self._rebuild_snapshot(keywords)
        if self.is_outdated(keywords):
            self._warm.outdate()
        self.history, self._physics = [], None
        self._set_latest(None)
        self._open_files(keywords)
        with self._log.reporting_failure():
            plan = self._begin(atoms, keywords)
            with self.team.working(plan.threads):
                try:
                    yield plan
                    solution = self._finish()
                except GhostState:
                    self._set_latest(None)
                    self._warm.response_history = ResponseHistory()
                    raise
                finally:
                    self._remember()
            try:
                self._warn_once(list(solution_warnings(solution)))
            except Warning:  # the user has made it an error, so asking again must not serve this result
                self._set_latest(None)
                raise

    def start(self, plan: Plan, is_sharpened: bool) -> Start:
        model = assemble(plan, self.team, self._basis)
        self._basis, start = model.basis, self._warm.start(model, plan.choices.moments, plan.choices.bands)
        self._log.start(
            start.description + ", with sharper forces after so small a move" * is_sharpened, model, plan.atoms
        )
        return start

    def observe(self, keywords: Keywords, given: list[str], record: SCFRecord, solution: Solution | None) -> None:
        self.history.append(record)
        self._log.step(len(self.history), record)
        if solution is not None:
            is_tested = solution.plan.settings.ground_state
            if is_tested and len(self.history) == 1:
                self._cold_step = solution if solution.plan.choices.hubbard and not self._warm.geometries else None
            # With ground_state=True it is no answer before it has been tested.
            self._set_latest(replace(solution, converged=False) if is_tested else solution)
            self._resolved["nbands"] = solution.plan.settings.nbands or solution.state.bands.count
            if not solution.converged and np.isfinite(record.residual):
                self.save_checkpoint(keywords, {}, None, given)

    def seek_ground_state(self, first: Solution, observe: Observer, began: float) -> None:
        cold_step, self._cold_step = self._cold_step, None
        lowest = GroundStateSearch(self._log, observe, began).lowest(first, cold_step)
        if lowest.plan.branch.operations is not first.plan.branch.operations:
            self._warm = WarmStart()  # earlier geometries were in another state
        self._previous, self._basis = lowest.plan, lowest.model.basis
        self._resolved = resolved_parameters(lowest.plan) | {"nbands": self._resolved["nbands"]}
        self._set_latest(lowest)

    def report(self, keywords: Keywords, results: Mapping[str, Any], is_new: bool) -> None:
        """Log the forces of a new solution, and its stress once that has been asked for."""
        if is_new and self._latest is not None:
            self._log.forces(self._latest.plan.atoms, results["forces"])
        if "stress" in results and self._is_stress_unlogged and self._log.target == keywords["txt"]:
            self._is_stress_unlogged = False
            self._log.stress(results["stress"])

    def save_checkpoint(
        self, keywords: Keywords, results: dict[str, Any], band_path: dict[str, Any] | None, given: list[str]
    ) -> None:
        if self._checkpoint is not None and (latest := self._latest):
            content = RestartFile(_for_a_file(latest, keywords, False), self._resolved, results, band_path, given)
            self._checkpoint.save(content, latest.model.basis, self._log)

    def write(
        self,
        path: Path,
        keywords: Keywords,
        results: dict[str, Any],
        band_path: dict[str, Any] | None,
        orbitals: bool,
        given: list[str],
    ) -> None:
        assert self._latest is not None
        content = RestartFile(_for_a_file(self._latest, keywords, orbitals), self._resolved, results, band_path, given)
        write_restart(path, content, self._latest.model.basis)

    def _begin(self, atoms: Atoms, keywords: Keywords) -> Plan:
        plan = self.plan(atoms, keywords)
        wanted = requests(atoms.get_chemical_symbols(), plan.settings.pseudopotentials, plan.settings.xc)
        self._keep_files(dict(zip(wanted, plan.choices.pseudos, strict=True)))
        check_memory_at_gamma(plan)
        saved = self._checkpoint.open(plan.ranks) if self._checkpoint else None
        resuming = saved is not None and self._resume(saved, plan)
        if resuming and saved and np.allclose(saved.atoms.cell, atoms.cell, rtol=0, atol=reuse.SAME_GEOMETRY):
            plan = self.plan(atoms, keywords)  # with the mesh and grid that the interrupted job held
        previous, is_warm = self._previous, plan.settings.warm_start or resuming
        alignment = reuse.alignment(previous, plan) if is_warm and self._without_moments is None else None
        if is_warm := is_warm and bool(alignment or reuse.warm_start_serves(previous, plan, self._without_moments)):
            plan = on_branch_of(previous, plan)
        self._set_latest(None)
        self._physics, self._resolved = reuse.physics(keywords), resolved_parameters(plan)
        self._log.plan(plan)
        check_memory(plan)
        if previous is None or previous.settings != plan.settings or not reuse.same_electrons(previous, plan):
            self._warned = set()
        self._warn_once(list(plan.warnings))
        if not is_warm:
            self._warm, self._without_moments = WarmStart(), None
        elif alignment:
            self._warm = alignment.warm_start(self._warm, plan.choices.bands)
        self._previous = plan
        return plan

    def _finish(self) -> Solution:
        solution, began = self._latest, time.perf_counter()
        assert solution is not None
        solution.forces  # noqa: B018 (computed now, while the projectors are at hand)
        self._log.result(solution, (self.history[-1].seconds, time.perf_counter() - began))
        self._is_stress_unlogged = True
        return solution

    def _set_latest(self, solution: Solution | None) -> None:
        self._latest, self._derived = solution, None

    def _remember(self) -> None:
        if (latest := self._latest) is not None and np.isfinite(latest.state.energy):
            electrons, v_out = latest.state.electrons, latest.state.v_out
            self._warm.remember(latest.model, latest.best_potential, electrons, latest.moments, latest.converged, v_out)
            self._without_moments = (self._without_moments or latest.plan) if latest.has_lost_its_moments else None

    def _rebuild_snapshot(self, keywords: Keywords) -> None:
        if self._snapshot is not None:
            settings = Settings.from_mapping(keywords)
            check_grid_memory(self._snapshot.shape, settings)
            with self.team.working(threads := thread_count(settings)):
                self._adopt(rebuild(self._snapshot, self.team, threads, settings.communicator))
            self._snapshot = None

    def _resume(self, saved: Snapshot, plan: Plan) -> bool:
        """Start from a checkpoint if it is one of the same electrons."""
        if not reuse.checkpoint_serves(saved.atoms, plan, is_first=self._previous is None):
            return False
        try:
            check_grid_memory(saved.shape, plan.settings)
        except CalculatorSetupError as error:
            raise CalculatorSetupError(
                f"The checkpoint has too large a grid to resume from. Delete it, or give another path. {error}"
            ) from None
        with self.team.working(plan.threads):
            solution = rebuild(saved, self.team, plan.threads, plan.settings.communicator)
            if resuming := reuse.same_electrons(solution.plan, plan):
                self._adopt(solution)
        return resuming

    def _adopt(self, solution: Solution) -> None:
        """Go on from a solution that was saved."""
        if self._previous is not None and not reuse.same_electrons(self._previous, solution.plan):
            self._warm, self._without_moments = WarmStart(), None
        self._previous, self._basis = solution.plan, solution.model.basis
        self._set_latest(solution)
        self._remember()

    def _keep_files(self, pseudos: Mapping[Request, Pseudopotential]) -> None:
        self._files |= {request: pseudo for request, pseudo in pseudos.items() if pseudo.text is not None}

    def _open_files(self, keywords: Keywords) -> None:
        txt, checkpoint, ranks = keywords["txt"], keywords["checkpoint"], ranks_of(keywords["communicator"])
        on_root(ranks, lambda: check_writable(txt, checkpoint))
        target = txt if ranks.rank == 0 else None
        if target != self._log.target:
            self._log = Log(target)
        if checkpoint != (self._checkpoint and self._checkpoint.path):
            self._checkpoint = checkpoint and Checkpoint(checkpoint)

    def _warn_once(self, warnings: list[Warning]) -> None:
        """Once for each kind, and not at each step of a relaxation, although the figures in a message may drift."""
        self._log.warn(*(warning for warning in warnings if type(warning) not in self._warned))
        self._warned.update(map(type, warnings))


def _for_a_file(solution: Solution, keywords: Keywords, orbitals: bool) -> Snapshot:
    """A hybrid's Hamiltonian is made of its orbitals, so they are always saved."""
    return take_snapshot(solution, keywords, orbitals or solution.plan.choices.exchange is not None)
