"""What surrounds the engine's runs: whether one is needed, its files and resources, and saved states to go on from."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError, InputError

from ase_adaptive.cache import check_replaceable
from ase_adaptive.checks import check_atoms
from ase_adaptive.dispersion import check_dispersion
from ase_adaptive.engine import Engine
from ase_adaptive.machine import default_threads
from ase_adaptive.mpi import on_root, ranks_of, ranks_sharing_cores
from ase_adaptive.parallel import Ranks
from ase_adaptive.parameters import DEFAULTS, RUNTIME_KEYWORDS, Settings
from ase_adaptive.plan import Plan, check_grid_memory, same_electrons
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.library import load_pseudopotentials, requests
from ase_adaptive.records import SCFRecord
from ase_adaptive.reporting.log import Log
from ase_adaptive.reporting.resolved import resolved_parameters
from ase_adaptive.restart.checkpoint import Checkpoint
from ase_adaptive.restart.file import RestartFile, write_restart
from ase_adaptive.restart.snapshot import Snapshot, loaded_pseudopotentials, rebuild, take_snapshot
from ase_adaptive.solution import Solution
from ase_adaptive.version import __version__

Keywords = Mapping[str, Any]

# Å. Geometries this close are the same one: ASE itself overlooks changes in the last bits.
SAME_GEOMETRY = 1e-13
# Å. Ranks on unlike processors may round an optimiser's step differently.
SAME_ON_ALL_RANKS = 1e-8


def physics(keywords: Keywords) -> dict[str, Any]:
    """The keywords that a result depends on."""
    return {name: keywords.get(name, default) for name, default in DEFAULTS.items() if name not in RUNTIME_KEYWORDS}


class Workflow:
    """Each method takes the calculator's present keywords, with its paths resolved and no band path as ``kpts``."""

    def __init__(self) -> None:
        self.engine = Engine()
        self._physics: dict[str, Any] | None = None  # of the engine's latest step, or of the sleeping one
        self._sleeping: Snapshot | None = None  # from a file or a pickle; it gets its model when first needed
        self._resolved: dict[str, Any] = {}
        # By symbol and source. A file is read once, so it may be moved or deleted in the middle of a job.
        self._pseudos: dict[tuple[str, str], Pseudopotential] = {}
        self._checkpoint: Checkpoint | None = None
        self._log = Log(None)

    @classmethod
    def continuing(cls, content: RestartFile) -> "Workflow":
        workflow = cls()
        workflow._put_to_sleep(content.snapshot)
        workflow._resolved = content.resolved
        return workflow

    def ranks(self, keywords: Keywords) -> Ranks:
        return ranks_of(keywords["communicator"])

    def threads(self, keywords: Keywords) -> int:
        return keywords["threads"] or default_threads(ranks_sharing_cores(self.ranks(keywords)))

    def is_outdated(self, keywords: Keywords) -> bool:
        """Whether there has been a calculation, with other physics."""
        return self._physics not in (None, physics(keywords))

    def latest(self, keywords: Keywords) -> Solution | None:
        """The last accepted step, converged or not, if it was for this physics."""
        if physics(keywords) != self._physics:
            return None
        self._wake(keywords)
        return self.engine.latest

    def resolved(self, keywords: Keywords) -> dict[str, Any]:
        return self._resolved if physics(keywords) == self._physics else {}

    def plan(self, atoms: Atoms, keywords: Keywords, dry_run: bool = False) -> Plan:
        check_atoms(atoms)
        self._wake(keywords)
        settings = Settings.from_mapping(keywords)
        check_dispersion(settings.dispersion, settings.xc)
        symbols = atoms.get_chemical_symbols()
        pseudos = load_pseudopotentials(symbols, settings.pseudopotentials, settings.xc, self._pseudos)
        if not dry_run:
            self._keep_files(symbols, settings.pseudopotentials, pseudos)
        return self.engine.plan(atoms, settings, pseudos, self.threads(keywords), self.ranks(keywords), dry_run)

    def solve(
        self, atoms: Atoms, keywords: Keywords, with_stress: bool, observe: Callable[[SCFRecord], None]
    ) -> tuple[Solution, bool]:
        """The converged solution, and whether it took an SCF."""
        ranks = self.ranks(keywords)
        atoms = _agreed(atoms, ranks)
        if (solution := self._standing(atoms, keywords, with_stress)) is not None:
            return solution, False
        self._wake(keywords)
        self.engine.history, self.engine.latest, self._physics = [], None, None
        self._open_files(keywords, ranks)
        with self._log.reporting_failure():
            return self._run(atoms, keywords, observe), True

    def save_checkpoint(self, keywords: Keywords, results: dict[str, Any], band_path: dict[str, Any] | None) -> None:
        if self._checkpoint is not None and (latest := self.engine.latest):
            content = RestartFile(take_snapshot(latest, keywords, False), self._resolved, results, band_path)
            self._checkpoint.save(content, latest.model.basis, self._log)

    def write(
        self, path: Path, keywords: Keywords, results: dict[str, Any], band_path: dict[str, Any] | None, orbitals: bool
    ) -> None:
        assert self.engine.latest is not None
        content = RestartFile(take_snapshot(self.engine.latest, keywords, orbitals), self._resolved, results, band_path)
        write_restart(path, content, self.engine.latest.model.basis)

    def __getstate__(self) -> tuple[Any, ...]:
        """Arrays and plain values. Models, with their plans and pools, are built again on use."""
        engine, snapshot = self.engine, self._sleeping
        if engine.latest is not None and self._physics is not None:
            snapshot = take_snapshot(engine.latest, self._physics, orbitals=engine.latest.plan.ranks.size == 1)
        return snapshot, self._resolved, (__version__, engine.warm), engine.history

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Workflow.__init__(self)
        snapshot, self._resolved, warm, self.engine.history = state
        if isinstance(warm, tuple) and warm[0] == __version__:  # another release's may have other parts
            self.engine.warm = warm[1]
        if snapshot is not None:
            self._put_to_sleep(snapshot)

    def _run(self, atoms: Atoms, keywords: Keywords, observe: Callable[[SCFRecord], None]) -> Solution:
        plan = self.plan(atoms, keywords)
        saved = self._checkpoint.open(plan.ranks) if self._checkpoint else None
        resuming = saved is not None and self._resume(saved, plan)
        if resuming and saved and np.allclose(saved.atoms.cell, atoms.cell, rtol=0, atol=SAME_GEOMETRY):
            plan = self.plan(atoms, keywords)  # with the mesh and grid that the interrupted job held
        del saved
        self.engine.latest, self._physics, self._resolved = None, physics(keywords), resolved_parameters(plan)

        def after_step(record: SCFRecord) -> None:
            if record.accepted and (latest := self.engine.latest):
                self._resolved["nbands"] = plan.settings.nbands or latest.state.bands.count
                if not latest.converged and np.isfinite(record.residual):
                    self.save_checkpoint(keywords, {}, None)
            observe(record)

        return self.engine.run(plan, self._log, after_step, resuming)

    def _standing(self, atoms: Atoms, keywords: Keywords, with_stress: bool) -> Solution | None:
        """The solution that we have, if it answers the question."""
        latest = self.latest(keywords)
        if latest is None or not latest.converged or not _same_geometry(latest.plan.atoms, atoms, SAME_GEOMETRY):
            return None
        needed = {"forces", "stress"} if with_stress else {"forces"}
        return latest if latest.has_orbitals or needed <= latest.known.keys() else None

    def _put_to_sleep(self, snapshot: Snapshot) -> None:
        self._sleeping, self._physics = snapshot, physics(snapshot.keywords)
        choice = self._physics["pseudopotentials"]
        self._keep_files(snapshot.atoms.get_chemical_symbols(), choice, loaded_pseudopotentials(snapshot))

    def _wake(self, keywords: Keywords) -> None:
        if self._sleeping is not None:
            check_grid_memory(self._sleeping.shape, Settings.from_mapping(keywords))
            threads = self.threads(keywords)
            with self.engine.team.working(threads):
                self.engine.adopt(rebuild(self._sleeping, self.engine.team, threads, self.ranks(keywords)))
            self._sleeping = None

    def _resume(self, saved: Snapshot, plan: Plan) -> bool:
        """A checkpoint is only ever the start of an SCF, so one from another geometry or script does no harm."""
        is_useful = _same_geometry(saved.atoms, plan.atoms, SAME_GEOMETRY) or (
            plan.settings.warm_start and self.engine.previous is None
        )
        if not is_useful or not np.array_equal(saved.atoms.numbers, plan.atoms.numbers):
            return False
        with self.engine.team.working(plan.threads):
            solution = rebuild(saved, self.engine.team, plan.threads, plan.ranks)
            if not same_electrons(solution.plan, plan):
                return False
            self.engine.adopt(solution)
        return True

    def _keep_files(self, symbols: list[str], choice: Any, pseudos: tuple[Pseudopotential, ...]) -> None:
        pairs = zip(requests(symbols, choice), pseudos, strict=True)
        self._pseudos |= {request: pseudo for request, pseudo in pairs if pseudo.text is not None}

    def _open_files(self, keywords: Keywords, ranks: Ranks) -> None:
        txt, checkpoint = keywords["txt"], keywords["checkpoint"]
        on_root(ranks, lambda: _check_writable(txt, checkpoint))
        target = txt if ranks.rank == 0 else None
        if target != self._log.target:
            self._log = Log(target)
        if checkpoint != (self._checkpoint and self._checkpoint.path):
            self._checkpoint = checkpoint and Checkpoint(checkpoint)


def _check_writable(txt: Any, checkpoint: Path | None) -> None:
    if checkpoint is not None and isinstance(txt, Path) and txt.resolve() == checkpoint.resolve():
        raise InputError(f"txt and checkpoint are the same file, {txt}. Give each its own.")
    probes = [("txt", txt, lambda path: path.open("a").close()), ("checkpoint", checkpoint, check_replaceable)]
    for name, path, probe in probes:
        try:
            if isinstance(path, Path):
                probe(path)
        except OSError as error:
            raise InputError(
                f"{name} is {path}, which cannot be written: {error.strerror}. Give a file in a folder that exists "
                "and that you may write to."
            ) from None


def _agreed(atoms: Atoms, ranks: Ranks) -> Atoms:
    """The first rank's atoms. Sums over different structures would give plausible nonsense."""
    if ranks.size == 1 or atoms is None:
        return atoms
    own = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    own.set_initial_magnetic_moments(atoms.get_initial_magnetic_moments())
    first = ranks.broadcast(own)
    if not all(ranks.gather(_same_geometry(first, own, SAME_ON_ALL_RANKS))):
        check_atoms(first)  # NaN equals nothing, but has a better message
        raise CalculatorSetupError(
            "The MPI ranks have different atoms. Seed random numbers alike on all of them; or, if each is to have "
            "its own structure, as in a parallel NEB, give each calculator its own communicator."
        )
    agreed = atoms.copy()
    agreed.positions, agreed.cell = first.positions, first.cell
    return agreed


def _same_geometry(a: Atoms, b: Atoms | None, tolerance: float) -> bool:
    if b is None or not np.array_equal(a.numbers, b.numbers) or not np.array_equal(a.pbc, b.pbc):
        return False
    moments = a.get_initial_magnetic_moments(), b.get_initial_magnetic_moments()
    pairs = (a.cell.array, b.cell.array), (a.positions, b.positions), moments
    return all(x.shape == y.shape and abs(x - y).max() <= tolerance for x, y in pairs)
