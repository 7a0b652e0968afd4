"""A calculation before it begins: its choices, its memory, and whether it continues an earlier one."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError
from ase.units import Bohr, Hartree

from ase_adaptive.assembly import Crystal
from ase_adaptive.basis.grid import Shape
from ase_adaptive.choices import Choices
from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.machine import memory_limit
from ase_adaptive.memory import LEAST_BYTES_PER_POINT, estimate_memory
from ase_adaptive.mpi import ranks_on_node
from ase_adaptive.parallel import Ranks
from ase_adaptive.parameters import Settings

MAGNETISM_DEPENDS_ON = ("xc", "ecut", "kpts", "smearing", "nbands", "hubbard")
NEAR_STRAIN, NEAR_DISTANCE = 0.005, 0.2  # the latter in Bohr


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


def same_atoms(a: Atoms, b: Atoms) -> bool:
    return np.array_equal(a.numbers, b.numbers) and np.array_equal(a.pbc, b.pbc)


def same_electrons(before: Plan, now: Plan) -> bool:
    """Whether the earlier potential leads to the state that a fresh start would find."""
    a, b = before.choices, now.choices
    return (
        same_atoms(before.atoms, now.atoms)
        and [pseudo.digest for pseudo in a.pseudos] == [pseudo.digest for pseudo in b.pseudos]
        and (a.spins, a.filling.electrons, a.filling.moment) == (b.spins, b.filling.electrons, b.filling.moment)
        and np.array_equal(a.moments, b.moments)
        and [(site.atom, site.shell) for site in a.hubbard] == [(site.atom, site.shell) for site in b.hubbard]
    )


def is_near(before: Plan, now: Plan) -> bool:
    """Of two with the same electrons: whether they differ too little for a magnetic state to have appeared."""
    a, b = before.crystal[0], now.crystal[0]
    return bool(
        all(getattr(before.settings, name) == getattr(now.settings, name) for name in MAGNETISM_DEPENDS_ON)
        and abs(np.linalg.solve(a.cell, b.cell) - np.eye(3)).max() < NEAR_STRAIN
        and abs(nearest_image(a.positions - b.positions) @ b.cell).max() < NEAR_DISTANCE
    )


def memory_allowance(settings: Settings) -> float:
    """Bytes for each rank."""
    return memory_limit(ranks_on_node()) if settings.max_memory is None else settings.max_memory * 1e9


def check_memory(plan: Plan, how: str = "about") -> None:
    _refuse_beyond_allowance(plan.memory, how, plan.settings)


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
