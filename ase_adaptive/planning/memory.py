"""The memory that a calculation will need, from its sizes alone."""

import math

import numpy as np

from ase_adaptive.electrons.solver import SINGLE_PRECISION_LIMIT
from ase_adaptive.planning.choices import Choices
from ase_adaptive.planning.crystal import Crystal
from ase_adaptive.runtime.threads import CACHE_BYTES
from ase_adaptive.scf.problem import EIGENSOLVER_SHARE
from ase_adaptive.scf.stopping import forces_per_root_energy

INTERPRETER = 90e6
# For each grid point, about what it takes to look at a saved solution. No calculation gets by with less.
LEAST_BYTES_PER_POINT = 64


def estimate_memory(
    choices: Choices, crystal: Crystal, mixed: bool, force_bound: float, threads: int, ranks: int
) -> float:
    """The peak of one rank, in bytes. A tight bound on the forces, or many electrons, ends in double precision."""
    structure, symmetry, kpoints = crystal.structure, crystal.symmetry, crystal.kpoints
    plane_waves = structure.volume * (2 * choices.ecut) ** 1.5 / (6 * np.pi**2)
    real = (symmetry.inversion_centre is not None) | (
        abs(2 * kpoints.points - np.rint(2 * kpoints.points)).max(axis=1) < 1e-10
    )
    goal = (force_bound / forces_per_root_energy(structure.species)[1]) ** 2
    last_residual = math.sqrt(EIGENSOLVER_SHARE * goal / choices.filling.electrons)
    single = mixed and last_residual >= SINGLE_PRECISION_LIMIT
    rows = np.where(real, 1, 2) * plane_waves * (4 if single else 8)  # bytes of one row at each k-point
    blocks = math.ceil(len(kpoints) * choices.spins / ranks)
    projectors = sum((2 * c.l + 1) * len(c.projectors) for pseudo in choices.pseudos for c in pseudo.channels)
    orbitals = rows.mean() * blocks * choices.bands
    workers = min(threads, blocks)
    workspace = workers * rows.max() * 10 * choices.bands
    kept = min(rows.sum() / ranks * projectors, CACHE_BYTES + workers * rows.max() * projectors)
    kept *= 1.5 if mixed and not single else 1  # corrections still use single-precision projectors
    fields = 8 * math.prod(choices.shape) * (12 + 20 * choices.spins)
    return float(INTERPRETER + 3 * orbitals + workspace + kept + fields)
