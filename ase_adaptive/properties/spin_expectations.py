"""The direction of the spin in each band."""

import numpy as np

from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.pauli import CORNERS, PAULI
from ase_adaptive.properties.spectrum import Spectrum
from ase_adaptive.runtime.threads import Team

# Bands nearer than this are one level, in which the eigensolver's choice of states means nothing.
DEGENERATE = 1e-6


def spin_expectations(spectrum: Spectrum) -> Real:
    """⟨ψ|σ S|ψ⟩, of shape (spin, k, band, 3). The bands of a degenerate level each have their mean."""
    spin = spectrum.basis.spin
    if not spin.has_spinors:
        result = np.zeros((spin.channels, len(spectrum.basis.kpoints), spectrum.count, 3))
        result[..., 2] = CORNERS[spin.channels].sum(axis=1)[:, None, None]
        return result

    def of_bands(sphere: Sphere, orbitals: Array, team: Team) -> Real:
        shape = len(orbitals), 2, len(sphere)
        left, right = orbitals.reshape(shape), spectrum.model.overlap.apply(sphere, orbitals, team).reshape(shape)
        return np.einsum("nab,xab->nx", sphere.distribution.sum(left.conj() @ right.mT), PAULI).real

    return _mean_over_levels(spectrum.table((3,), of_bands), spectrum.eigenvalues)


def mean_over_stars(vectors: Real, symmetry: Symmetry) -> Real:
    """Spins of irreducible k-points, of shape (..., atom, 3), as the mean over the points that each stands for."""
    assert symmetry.spin is not None
    shifted = sum((vectors[..., images, :] for images in symmetry.shift_images), np.zeros_like(vectors))
    operations = zip(symmetry.images, symmetry.spin.rotations, strict=True)
    turned = sum((shifted[..., images, :] @ turn for images, turn in operations), np.zeros_like(vectors))
    return turned @ symmetry.spin.alone.mean(axis=0) / len(symmetry)


def mean_of_total_over_stars(vectors: Real, symmetry: Symmetry) -> Real:
    """Likewise for spins of the whole cell, of shape (..., 3)."""
    assert symmetry.spin is not None
    return vectors @ symmetry.spin.rotations.mean(axis=0) @ symmetry.spin.alone.mean(axis=0)


def _mean_over_levels(vectors: Real, eigenvalues: Real) -> Real:
    level = np.cumsum(np.diff(eigenvalues, prepend=-np.inf).ravel() > DEGENERATE) - 1
    means = [np.bincount(level, along) / np.bincount(level) for along in vectors.reshape(-1, 3).T]
    return np.transpose(means)[level].reshape(vectors.shape)
