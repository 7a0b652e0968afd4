"""Sums of |ψ|² over bands and k-points."""

import numpy as np

from ase_adaptive.basis.stars import Stars
from ase_adaptive.basis.transforms import sum_squares
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.numerics.arrays import Complex, Real


def weighted_density(bands: Bands, weights: Real, stars: Stars, augmentation: Complex | float = 0.0) -> Complex:
    """Σ w |ψ|² in the rows of a density, symmetrised, plus the augmentation charge of the same sum."""
    result = orbital_squares(bands, weights, stars)
    result += augmentation
    # Single precision would leave the charge a little off, and the whole potential multiplies that.
    spin, electrons = bands.basis.spin, weights.sum(axis=(1, 2)) / np.sqrt(bands.basis.grid.volume)
    for channel, count in enumerate(electrons):
        means = result[spin.rows_of(channel), 0]
        means[...] = (means - means.mean()).real + count / len(means)
    return result


def orbital_squares(bands: Bands, weights: Real, stars: Stars, of_gradients: bool = False) -> Complex:
    """Σ w |ψ|², or Σ w |∇ψ|², in the rows of a density and symmetrised."""
    basis, fields = bands.basis, []
    for channel in range(basis.spin.channels):
        sets = [(basis.spheres[b.k], bands.orbitals[b], weights[b]) for b in bands.orbitals if b.spin == channel]
        fields.append(sum_squares(basis.transforms, basis.product_grid, sets, basis.team, of_gradients))
    result = np.zeros((basis.spin.densities, len(basis.grid)), complex)
    result[:, : len(basis.product_grid)] = stars.symmetrised(basis.ranks.sum(np.vstack(fields)))
    return result
