import tracemalloc

import numpy as np
import pytest
from ase.build import bulk
from ase.dft.kpoints import monkhorst_pack

from ase_adaptive import AdaptiveDFT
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
    symmetry = find_symmetry(structure, atoms.numbers, (12, 12, 12), mesh.is_kept_by)[0]
    kpoints, rotations = mesh.reduced(symmetry.k_rotations), symmetry.rotations
    np.testing.assert_allclose(kpoints.all_points, monkhorst_pack(size) + offset, atol=1e-15)
    assert len(kpoints) == irreducible
    assert kpoints.weights == pytest.approx(np.bincount(kpoints.representatives) / np.prod(size))
    for point, representative in zip(kpoints.all_points, kpoints.points[kpoints.representatives], strict=True):
        misses = representative @ np.concatenate([rotations, -rotations]) - point
        assert abs(misses - np.rint(misses)).max(axis=1).min() < 1e-12


@pytest.mark.parametrize("size", [(1, 1, 1), (2, 1, 1), (2, 2, 1), (4, 2, 2), (3, 3, 2), (3, 3, 3), (4, 4, 4)])
@pytest.mark.parametrize("offset", [(0, 0, 0), (0.25, 0.25, 0), (0.125, 0.125, 0.125), (0.5, 0.5, 0.5)])
def test_a_rotation_keeps_the_mesh_if_it_keeps_each_point(size, offset):
    atoms, mesh = bulk("Al"), Mesh(size, offset)
    structure = Structure(atoms.cell.array, atoms.get_scaled_positions(), pseudos("Al"))
    for rotation in find_symmetry(structure, [0], (12, 12, 12), lambda _: True)[0].rotations:
        misses = (mesh.points @ rotation)[:, None] - mesh.points
        assert mesh.is_kept_by(rotation) == (abs(misses - np.rint(misses)).max(axis=2).min(axis=1) < 1e-9).all()


def test_describing_a_dense_mesh_takes_little_memory():
    calc = AdaptiveDFT(kpts={"size": (80, 80, 80), "gamma": True}, ecut=200)
    tracemalloc.start()
    try:
        summary = calc.describe(bulk("Al"))["summary"]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "11921 irreducible" in summary  # as spglib counts
    assert peak < 60e6
