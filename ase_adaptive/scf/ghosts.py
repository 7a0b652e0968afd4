"""Ghost states: orbitals that fall far below the true ones by loading a PAW sphere with charge that they lack."""

from functools import lru_cache

import numpy as np

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.augmentation import Augmentation

# Pauli's principle allows one electron in a spin orbital. From 1.24 the way down can already lead to a ghost state, yet
# sound results have up to 1.2 at a low cutoff. So the sign is not the excess itself, but a step that adds this much.
MOST_ADDED_EXCESS = 0.1


def heads_for_a_ghost(before: Real, after: Real) -> bool:
    """From the ``fullest_orbitals`` at the two ends of a step."""
    return bool((after > np.maximum(before, 1) + MOST_ADDED_EXCESS).any())


def fullest_orbitals(model: Model, density: Fields) -> Real:
    """For each PAW atom, the largest occupation of a natural spin orbital of its on-site all-electron density."""
    result = np.zeros(len(model.structure))
    for species in model.matrices.species:
        if (root := _root_of_overlap(species.augmentation)) is not None:
            matrices = species.augmentation.unpacked(species.of(density.others[model.matrices.name]))
            if np.isfinite(matrices).all():
                occupations = model.basis.spin.occupations(root.T @ matrices @ root)
                result[species.atoms] = np.linalg.eigvalsh(occupations).max(axis=(0, 2))
    return result


@lru_cache(maxsize=32)
def _root_of_overlap(augmentation: Augmentation) -> Real | None:
    """R with R Rᵀ = ⟨φ_i|φ_j⟩ inside the sphere."""
    if (waves := augmentation.waves) is None:
        return None
    radial = (waves.all_electron * waves.weights * (waves.r < waves.radius)) @ waves.all_electron.T
    norms, vectors = np.linalg.eigh(augmentation.for_each_m(radial))
    return vectors * np.sqrt(np.maximum(norms, 0))
