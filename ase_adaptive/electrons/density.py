"""Sums of |ψ|² over bands and k-points."""

import numpy as np

from ase_adaptive.basis.stars import Stars
from ase_adaptive.basis.transforms import sum_squares
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.numerics.arrays import Complex, Real


def weighted_density(bands: Bands, weights: Real, stars: Stars, augmentation: Complex | float = 0.0) -> Complex:
    """Σ w |ψ|² for each spin, symmetrised, plus the augmentation charge of the same sum."""
    result = orbital_squares(bands, weights, stars)
    result += augmentation
    # Single precision would leave the charge a little off, and the whole potential multiplies that.
    result[:, 0] = weights.sum(axis=(1, 2)) / np.sqrt(bands.basis.grid.volume)
    return result


def orbital_squares(bands: Bands, weights: Real, stars: Stars, of_gradients: bool = False) -> Complex:
    """Σ w |ψ|², or Σ w |∇ψ|², for each spin and symmetrised."""
    basis, fields = bands.basis, []
    for spin in range(basis.spin.channels):
        sets = [(basis.spheres[b.k], bands.orbitals[b], weights[b]) for b in bands.orbitals if b.spin == spin]
        fields.append(sum_squares(basis.transforms, basis.product_grid, sets, basis.team, of_gradients))
    result = np.zeros((basis.spin.densities, len(basis.grid)), complex)
    result[:, : len(basis.product_grid)] = [stars.average(field) for field in basis.ranks.sum(np.array(fields))]
    return result
