"""Orbitals to start the eigensolver from."""

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.numerics.arrays import Array

# Random orbitals beside the atomic ones, which find the states between the atoms and those of other symmetries.
RANDOM_ORBITALS = 2
# H keeps the symmetry of a start, so atomic orbitals get this much noise, from which a missing state can grow.
ATOMIC_BLUR = 0.1


def atomic_orbitals(structure: Structure, bands: int) -> AtomicFunctions:
    """The occupied shells of the pseudo-atoms, and the empty ones too unless that is plenty."""
    occupied = {p: [o.radial for o in p.atom.orbitals if o.occupation > 0] for p in structure.species}
    functions = AtomicFunctions(structure, occupied)
    if len(functions) >= 1.25 * bands:
        return functions
    return AtomicFunctions(structure, {p: [o.radial for o in p.atom.orbitals] for p in structure.species})


def with_each_spin(functions: Array, sphere: Sphere) -> Array:
    """As orbitals of the sphere. Each function gives two spinors."""
    if sphere.components == 1:
        return functions
    rows = np.zeros((len(functions), 2, 2, len(sphere)), functions.dtype)
    rows[:, 0, 0] = rows[:, 1, 1] = functions
    return rows.reshape(-1, sphere.width)


def padded(rows: Array, sphere: Sphere, count: int, seed: tuple[int, ...], blur: float = 0.0) -> Array:
    """The rows, with smooth random ones up to ``count`` and a few beyond. The rows get ``blur`` times such a one."""
    total = max(count, len(rows)) + RANDOM_ORBITALS
    smoothest = sphere.longest_waves(3 * (count + RANDOM_ORBITALS) + 20)
    generator = np.random.default_rng([len(rows), *seed])
    noise = generator.standard_normal((total * sphere.components, len(smoothest)))
    if not sphere.is_real:
        noise = noise + 1j * generator.standard_normal(noise.shape)
    noise /= 1 + (np.arange(len(smoothest)) / count) ** 2
    noise /= np.linalg.norm(noise, axis=1, keepdims=True)
    noise[: len(rows) * sphere.components] *= blur
    result = np.concatenate([rows, np.zeros((total - len(rows), sphere.width), rows.dtype)])
    sphere.distribution.add_at(sphere.split(result), smoothest, noise)
    return result
