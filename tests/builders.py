"""Small models with random orbitals, for tests that need no SCF. Hartree and Bohr."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytest

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.grid import Grid, default_shape
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.spin import COLLINEAR, UNPOLARISED, Spin
from ase_adaptive.crystal.kpoints import KPoints
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.occupations import Occupations
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.jit import can_compile
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.library import load_pseudopotentials
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.threads import Team

needs_compiler = pytest.mark.skipif(not can_compile(), reason="needs llvmlite")
SPIN_ORBIT = Spin.of_spinors(magnetic=False, spin_orbit=True)
MAGNETIC_SPIN_ORBIT = Spin.of_spinors(magnetic=True, spin_orbit=True)
SKEWED = np.array([[5.3, 0.4, -0.3], [1.2, 5.9, 0.5], [-0.8, 1.0, 6.6]])


def pseudos(*symbols: str, source: object = "gth") -> tuple[Pseudopotential, ...]:
    return load_pseudopotentials(symbols, source, "PBE")


def multiples(cell):
    """Grid sizes that the usual fractional translations of this lattice fit."""
    hexagonal = np.isclose(abs(cell[0] @ cell[1]), cell[0] @ cell[0] / 2) and np.isclose(cell[0] @ cell[2], 0)
    return (6 if hexagonal else 4,) * 3


def grid_for(cell: Real, ecut: float, shape: Sequence[int] | None = None) -> Grid:
    radius = 2 * np.sqrt(2 * ecut)
    return Grid.holding(cell, shape or default_shape(cell, radius, multiples(cell)), radius)


def basis_for(
    grid: Grid, ecut: float, kpoints: KPoints, spins=1, centre: Real | None = None, team: Team | None = None
) -> Basis:
    spin = {1: UNPOLARISED, 2: COLLINEAR}.get(spins, spins)
    return Basis(grid, ecut, kpoints, spin, centre, 1, False, team or Team(), Ranks())


def strained(basis: Basis, strain: Real) -> Basis:
    """The same Miller indices in a strained cell."""
    cell = basis.grid.cell @ (np.eye(3) + strain)
    result = replace(basis, grid=Grid(cell, basis.grid.shape, basis.grid.miller, basis.grid.radius))
    vars(result)["spheres"] = [replace(sphere, cell=cell) for sphere in basis.spheres]
    return result


def random_array(generator: np.random.Generator, shape: Sequence[int], dtype: type = float) -> Array:
    values = generator.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = values + 1j * generator.standard_normal(shape)
    return values.astype(dtype)


def random_orbitals(generator: np.random.Generator, sphere: Sphere, count: int) -> Array:
    """Orthonormal, and smoother than noise."""
    rows = random_array(generator, (count, sphere.width), sphere.dtype(False))
    rows /= np.tile(1 + sphere.q2, sphere.components)
    return np.ascontiguousarray(np.linalg.qr(rows.T)[0].T)


def random_bands(generator: np.random.Generator, basis: Basis, count: int) -> Bands:
    orbitals = {block: random_orbitals(generator, basis.spheres[block.k], count) for block in basis.blocks}
    fractions = generator.uniform(0.3, 1, (basis.spin.channels, len(basis.kpoints), count))
    fractions[1:] *= 0.6
    zeros = np.zeros(fractions.shape)
    return Bands(basis, orbitals, zeros, zeros, Occupations(fractions, np.zeros(basis.spin.channels), 0.0), False)


def normalised(bands: Bands, overlap: Overlap) -> Bands:
    """Orthonormal in the metric S."""

    def in_metric(block: Block, rows: Array) -> Array:
        gram = overlap.gram(bands.basis.spheres[block.k], rows, bands.basis.team)
        return np.linalg.inv(np.linalg.cholesky(gram.T)) @ rows

    return replace(bands, orbitals={block: in_metric(block, rows) for block, rows in bands.orbitals.items()})
