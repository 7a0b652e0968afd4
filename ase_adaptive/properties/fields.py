"""Orbitals and potentials as functions of position."""

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Array, Complex, Real


def orbital_values(grid: Grid, sphere: Sphere, row: Array) -> Array:
    """ψ on the grid, with its Bloch phase and ⟨ψ|S|ψ⟩ = 1. Real wherever time reversal sends k to itself.

    A spinor has a first axis for its two components.
    """
    box = np.zeros((sphere.components, *grid.shape), complex)
    box[:, *sphere.miller.T] = sphere.to_plane_waves(sphere.split(row)) / np.sqrt(grid.volume)
    values = np.fft.ifftn(box, axes=(1, 2, 3), norm="forward")
    for points, k, origin in zip(np.indices(grid.shape, sparse=True), sphere.k, sphere.origin, strict=True):
        values *= np.exp(2j * np.pi * k * (points / points.size - origin))
    if len(values) == 2:
        return values
    (values,) = values
    # About an inversion centre the real part is even and the imaginary part odd, so their sum stays orthonormal.
    return values.real + values.imag if abs(2 * sphere.k - np.rint(2 * sphere.k)).max() < 1e-10 else values


def electrostatic_potential(model: Model, state: State) -> Complex:
    """An electron's energy in the field of the ions and electrons, with the zero of the eigenvalues."""
    parts = (term.evaluate(state.electrons.density).potential for term in model.terms if term.electrostatic)
    return np.asarray(sum(parts), complex)


def planar_average(grid: Grid, field: Complex, axis: int, heights: Real) -> Real:
    """The mean over the planes at these reduced coordinates along an axis."""
    m = grid.miller[:, axis]
    line = np.flatnonzero(abs(grid.miller).sum(axis=1) == abs(m))
    waves = np.exp(2j * np.pi * np.outer(heights, m[line]))
    return (waves @ (field[line] * grid.scale[line])).real / grid.volume


def vacuum_levels(grid: Grid, potential: Complex, axis: int, cut: float) -> Real:
    """Below and above a slab: on either side of the middle of the vacuum, just clear of a dipole layer there."""
    height = 1 / np.linalg.norm(np.linalg.inv(grid.cell)[:, axis])
    layer_width = 6 / np.sqrt(grid.g2[-1])
    return planar_average(grid, potential, axis, cut + np.array([4, -4]) * layer_width / height)
