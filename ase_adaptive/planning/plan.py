"""A calculation before it begins: its choices, its warnings and its memory."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError

from ase_adaptive.basis.grid import Shape
from ase_adaptive.parameters import Settings
from ase_adaptive.planning.branch import Branch
from ase_adaptive.planning.checks import atoms_warnings, check_atoms
from ase_adaptive.planning.choices import Choices, KeptChoices, choice_warnings, choose
from ase_adaptive.planning.crystal import Crystal, analyse
from ase_adaptive.planning.memory import LEAST_BYTES_PER_POINT, Peaks, estimate_memory
from ase_adaptive.planning.sampling import PointList
from ase_adaptive.planning.sizes import sizes_of
from ase_adaptive.planning.spinors import check_spinors
from ase_adaptive.planning.suggestions import with_suggestions
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.library import Request, load_pseudopotentials
from ase_adaptive.runtime.launcher import processes_on_node, processes_sharing_cores
from ase_adaptive.runtime.machine import default_threads, memory_limit
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.world import SWITCH, ranks_of, tasks_without_mpi
from ase_adaptive.warnings import LauncherWarning, MemoryLimitWarning


@dataclass(frozen=True, eq=False)
class Plan:
    """A calculation that is checked and sized, but not begun. What costs time is worked out when first asked for."""

    atoms: Atoms
    settings: Settings
    choices: Choices
    threads: int
    ranks: Ranks
    branch: Branch = field(default_factory=Branch)

    @cached_property
    def crystal(self) -> Crystal:
        return analyse(self.atoms, self.settings, self.choices, self.branch.operations)

    @cached_property
    def warnings(self) -> Sequence[Warning]:
        return [
            *atoms_warnings(self.atoms, self.settings),
            *choice_warnings(self.atoms, self.settings, self.choices),
            *machine_warnings(self),
        ]

    @cached_property
    def peaks(self) -> Peaks:
        sizes = sizes_of(self.choices, self.crystal, self.settings, self.threads, self.ranks.size)
        return estimate_memory(sizes, self.settings)

    @property
    def fits_only_at_first(self) -> bool:
        """Such a job is not refused, since nothing tells whether there will be a second geometry."""
        return self.peaks.first <= memory_allowance(self.settings) < self.peaks.later

    @property
    def memory(self) -> float:
        """Bytes on each rank. It passes the allowance only if the job is refused."""
        return self.peaks.first if self.fits_only_at_first else self.peaks.later


def make_plan(
    atoms: Atoms,
    settings: Settings,
    kept: KeptChoices | None = None,
    files: Mapping[Request, Pseudopotential] | None = None,
) -> Plan:
    """The one way to a plan, for calculations, restarts and benchmarks alike.

    ``kept`` are the automatic choices of an earlier cell, and ``files`` the pseudopotentials that have been read.
    """
    check_atoms(atoms)
    check_spinors(atoms, settings)
    pseudos = load_pseudopotentials(atoms.get_chemical_symbols(), settings.pseudopotentials, settings.xc, files)
    with_moments, settings = with_suggestions(atoms, settings, pseudos)
    choices = choose(with_moments, settings, pseudos, kept)
    return Plan(atoms.copy(), settings, choices, thread_count(settings), ranks_of(settings.communicator))


def machine_warnings(plan: Plan) -> Iterator[Warning]:
    if plan.settings.communicator is None and plan.ranks.size == 1 and (tasks := tasks_without_mpi()):
        yield LauncherWarning(
            f"srun has started {tasks} tasks without MPI, so each does the whole calculation and writes the same "
            f"files. Give srun --mpi=pmix or --mpi=pmi2, or one task. If they work independently, set {SWITCH}=0."
        )
    if plan.fits_only_at_first:
        yield MemoryLimitWarning(
            f"One geometry fits into {memory_allowance(plan.settings) / 1e9:.3g} GB, but later ones would need about "
            f"{plan.peaks.later / 1e9:.3g} GB. If the atoms will move, ask for more memory, or set warm_start=False."
        )


def thread_count(settings: Settings) -> int:
    return settings.threads or default_threads(processes_sharing_cores(ranks_of(settings.communicator).size))


def memory_allowance(settings: Settings) -> float:
    """Bytes for each rank."""
    return memory_limit(processes_on_node()) if settings.max_memory is None else settings.max_memory * 1e9


def check_memory(plan: Plan) -> None:
    _refuse_beyond_allowance(plan.memory, "about", plan.settings)


def check_memory_at_gamma(plan: Plan) -> None:
    """A quick first check, since the search for symmetry is slow in a cell so large that even Γ alone does not fit."""
    at_gamma = replace(plan, choices=replace(plan.choices, kpts=PointList(np.zeros((1, 3)))))
    _refuse_beyond_allowance(at_gamma.peaks.first, "at least", plan.settings)


def check_grid_memory(shape: Shape, settings: Settings) -> None:
    """For a saved solution, which can be looked at on a machine too small to calculate it."""
    _refuse_beyond_allowance(LEAST_BYTES_PER_POINT * math.prod(shape), "at least", settings)


def _refuse_beyond_allowance(needed: float, how: str, settings: Settings) -> None:
    allowed = memory_allowance(settings)
    if needed > allowed:
        raise CalculatorSetupError(
            f"The calculation needs {how} {needed / 1e9:.3g} GB, but "
            + ("this process may use" if settings.max_memory is None else "max_memory is")
            + f" {allowed / 1e9:.3g} GB. Reduce the cell, its vacuum, ecut, kpts or nbands, or spread the k-points "
            "over more machines with MPI. To try anyway, raise max_memory."
        )
