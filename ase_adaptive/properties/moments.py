"""Magnetic moments of atoms."""

import numpy as np

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Real

# Under this density the free atoms say nothing about whose electrons these are.
VACUUM_DENSITY = 1e-5


def hirshfeld_moments(model: Model, density: Fields) -> Real:
    """Each atom's share of the spin density is its free atom's share of the density.

    Hirshfeld, Theor. Chim. Acta 44, 129 (1977). What little lies in the vacuum is shared equally.
    """
    if len(density.smooth) == 1:
        return np.zeros(len(model.structure))
    grid, spin = model.basis.grid, density.smooth[0] - density.smooth[1]
    free_atoms = grid.to_real(model.atomic_charge.field)
    polarisation = grid.to_real(spin) * free_atoms / (free_atoms**2 + VACUUM_DENSITY**2)
    moments = model.atomic_charge.overlaps(grid.to_fourier(polarisation))
    return moments + (grid.total(spin) - moments.sum()) / len(moments)
