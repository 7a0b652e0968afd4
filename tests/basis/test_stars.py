import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal
from ase.units import Bohr

from ase_adaptive.basis.stars import Stars
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import find_symmetry
from tests.builders import grid_for, pseudos, random_array

CRYSTALS = {
    "diamond": (bulk("Si"), 48),
    "hcp": (bulk("Mg"), 24),
    "wurtzite": (bulk("AlN", "wurtzite", 3.1, c=5.0, u=0.38), 12),
    "threefold screw": (crystal("Se", [(0.22, 0, 1 / 3)], spacegroup=152, cellpar=[4.4, 4.4, 5, 90, 90, 120]), 6),
    "conventional diamond": (bulk("C", cubic=True), 192),
    "supercell": (bulk("Al") * (2, 1, 1), 24),
}


@pytest.mark.parametrize("name", CRYSTALS)
def test_stars_match_an_average_in_real_space(name: str) -> None:
    atoms, operations = CRYSTALS[name]
    structure = Structure(atoms.cell.array / Bohr, atoms.get_scaled_positions(), pseudos(*atoms.symbols))
    grid = grid_for(structure.cell, 2.0)
    symmetry, _ = find_symmetry(structure, atoms.numbers, grid.shape, lambda _: True)
    assert len(symmetry) == operations
    field = random_array(np.random.default_rng(0), (len(grid),), complex)
    field[0] = 1.0
    values, points = grid.to_real(field), np.indices(grid.shape).reshape(3, -1).T / grid.shape
    average = np.zeros(len(points))
    for rotation, translation in zip(symmetry.rotations, symmetry.translations, strict=True):
        for shift in symmetry.shifts:
            images = np.rint((points @ rotation.T + translation + shift) * grid.shape).astype(int) % grid.shape
            average += values[*images.T] / operations
    expected = grid.to_fourier(average.reshape(grid.shape))
    np.testing.assert_allclose(Stars(grid, symmetry).average(field), expected, atol=1e-12)
    assert abs(expected[1:]).max() > 0.1
    # The orbitals' products fill only the leading entries of the grid of the augmentation charges.
    leading = np.count_nonzero(grid.g2 < 0.43 * grid.g2.max())
    np.testing.assert_allclose(Stars(grid, symmetry).average(field[:leading]), expected[:leading], atol=1e-12)
