"""Magnetic moments of atoms."""

import numpy as np

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import magnetisation

# Under this density the free atoms say nothing about whose electrons these are.
VACUUM_DENSITY = 1e-5


def hirshfeld_moments(model: Model, density: Fields) -> Real:
    """Each atom's share of the spin density is its free atom's share of the density.

    Hirshfeld, Theor. Chim. Acta 44, 129 (1977). What little lies in the vacuum is shared equally. Spinors give vectors.
    """
    grid, count, spins = model.basis.grid, len(model.structure), magnetisation(density.smooth)
    result = np.zeros((count, 3))
    free_atoms = grid.to_real(model.atomic_charge.field) if len(spins) else 0.0
    for axis, spin in enumerate(spins):
        polarisation = grid.to_real(spin) * free_atoms / (free_atoms**2 + VACUUM_DENSITY**2)
        moments = model.atomic_charge.overlaps(grid.to_fourier(polarisation))
        result[:, axis] = moments + (grid.total(spin) - moments.sum()) / count
    return result if model.basis.spin.has_spinors else result[:, 0].copy()
