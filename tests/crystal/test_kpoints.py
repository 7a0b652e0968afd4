import numpy as np
import pytest
from ase.build import bulk
from ase.dft.kpoints import monkhorst_pack

from ase_adaptive.crystal.kpoints import Mesh
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import find_symmetry
from tests.builders import pseudos


@pytest.mark.parametrize(
    ("symbol", "size", "offset", "irreducible"),
    [
        ("Al", (4, 4, 4), (1 / 8, 1 / 8, 1 / 8), 8),
        ("Al", (4, 4, 4), (0, 0, 0), 10),
        ("Al", (2, 1, 1), (0, 0, 0), 1),
        ("Al", (2, 2, 2), (0.1, 0.03, 0.07), 8),
        ("Fe", (5, 5, 5), (0, 0, 0), 10),
        ("Mg", (3, 3, 2), (0, 0, 0), 3),
    ],
)
def test_irreducible_points_stand_for_the_mesh(symbol: str, size: tuple, offset: tuple, irreducible: int) -> None:
    atoms, mesh = bulk(symbol), Mesh(size, offset)
    structure = Structure(atoms.cell.array, atoms.get_scaled_positions(), pseudos(*atoms.symbols))
    rotations = find_symmetry(structure, atoms.numbers, (12, 12, 12), mesh.is_kept_by)[0].rotations
    kpoints = mesh.reduced(rotations)
    np.testing.assert_allclose(kpoints.all_points, monkhorst_pack(size) + offset, atol=1e-15)
    assert len(kpoints) == irreducible
    assert kpoints.weights == pytest.approx(np.bincount(kpoints.representatives) / np.prod(size))
    for point, representative in zip(kpoints.all_points, kpoints.points[kpoints.representatives], strict=True):
        misses = representative @ np.concatenate([rotations, -rotations]) - point
        assert abs(misses - np.rint(misses)).max(axis=1).min() < 1e-12
