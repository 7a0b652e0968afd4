import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr

from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.crystal.symmetry import TOLERANCE, Symmetry, find_symmetry
from tests.builders import pseudos


def analysed(
    atoms: Atoms, shape: tuple = (12, 12, 12), labels: list | None = None, cuts: dict | None = None
) -> tuple[Symmetry, Structure]:
    structure = Structure(atoms.cell.array / Bohr, atoms.get_scaled_positions(wrap=False), pseudos(*atoms.symbols))
    return find_symmetry(structure, labels or list(atoms.symbols), shape, lambda _: True, cuts)


@pytest.mark.parametrize(("shape", "kept"), [((12, 12, 12), 48), ((15, 15, 15), 24), ((12, 12, 16), 4)])
def test_operations_map_the_grid_onto_itself(shape: tuple, kept: int) -> None:
    symmetry, _ = analysed(bulk("Si"), shape)
    assert (len(symmetry), symmetry.found) == (kept, 48)
    assert (symmetry.inversion_centre is None) == (kept == 24)


def test_labels_tell_atoms_apart() -> None:
    atoms = bulk("Cr", cubic=True)
    assert [len(analysed(atoms, labels=labels)[0]) for labels in ([1, 1], [1, -1])] == [96, 48]


@pytest.mark.parametrize("size", np.geomspace(1e-7, 1e-3, 17))
@pytest.mark.parametrize("atoms", [bulk("Si", cubic=True), bulk("Mg")], ids=["diamond", "hcp"])
def test_operations_are_exact_for_the_returned_structure(atoms: Atoms, size: float) -> None:
    atoms, generator = atoms.copy(), np.random.default_rng(0)
    atoms.positions += size * generator.uniform(-1, 1, atoms.positions.shape)
    atoms.cell += size * generator.uniform(-1, 1, (3, 3))
    symmetry, ideal = analysed(atoms)
    assert len(symmetry) == symmetry.found > 1 or size > 1e-6
    assert abs(ideal.positions @ ideal.cell - atoms.positions / Bohr).max() < 4 * TOLERANCE
    turns = symmetry.cartesian_rotations
    assert abs(turns @ turns.mT - np.eye(3)).max() < 1e-12
    moved = ideal.positions @ symmetry.rotations.mT + symmetry.translations[:, None]
    assert abs(nearest_image(moved - ideal.positions[symmetry.images])).max() < 1e-10


def test_averages_leave_what_the_crystal_allows() -> None:
    symmetry, _ = analysed(bulk("AlN", "wurtzite", 3.1, c=5.0, u=0.38))
    generator = np.random.default_rng(0)
    vectors, tensor = generator.standard_normal((4, 3)), generator.standard_normal((3, 3))
    along_c = np.tile(vectors[:, 2].reshape(2, 2).mean(axis=0), 2)
    np.testing.assert_allclose(symmetry.average_vectors(vectors), np.outer(along_c, [0, 0, 1]), atol=1e-14)
    in_plane = (tensor[0, 0] + tensor[1, 1]) / 2
    np.testing.assert_allclose(symmetry.average_tensor(tensor), np.diag([in_plane, in_plane, tensor[2, 2]]), atol=1e-14)


def test_operations_that_need_an_image_along_a_cut_axis_are_dropped() -> None:
    pair = Atoms("H2", [(0, 0, 3), (0, 0, 9)], cell=[6, 6, 12])
    assert [len(analysed(pair, cuts=cuts)[0]) for cuts in ({}, {2: 0.0}, {0: 0.5, 1: 0.5, 2: 0.0})] == [32, 16, 16]
    assert len(analysed(Atoms("H", cell=[6, 6, 6]), cuts={2: 0.5})[0]) == 16
