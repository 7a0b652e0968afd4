import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.calculator import InputError, kpts2kpts
from ase.dft.kpoints import monkhorst_pack
from numpy.testing import assert_allclose

from ase_adaptive.parameters import normalise
from ase_adaptive.planning.sampling import resolve_kpts

SLAB = fcc111("Al", (1, 1, 3), vacuum=6.0)


def points(mesh):
    return monkhorst_pack(mesh.size) + mesh.offset


@pytest.mark.parametrize("atoms", [bulk("Mg"), SLAB], ids=["bulk", "slab"])
@pytest.mark.parametrize(
    "kpts",
    [
        (4, 3, 2),
        {"size": (4, 3, 2), "gamma": True},
        {"size": (4, 3, 1), "gamma": False},
        {"size": (4, 3, 1), "even": True},
        {"density": 2.5},
        {"density": 2.5, "even": False, "gamma": True},
    ],
    ids=str,
)
def test_meshes_are_those_of_ase(atoms, kpts):
    mesh = resolve_kpts(kpts, atoms)
    assert_allclose(points(mesh), kpts2kpts(kpts, atoms).kpts)
    assert mesh.automatic == ("density" in kpts)


@pytest.mark.parametrize(("a", "size"), [(5.441, 11), (5.442, 10)])  # 2π√3 / a passes 2 Å⁻¹ in between
def test_default_mesh_holds_gamma_at_the_default_spacing(a, size):
    mesh = resolve_kpts(None, bulk("Si", a=a))
    assert mesh.size == (size,) * 3
    assert mesh.automatic
    assert np.abs(points(mesh)).sum(axis=1).min() < 1e-12


@pytest.mark.parametrize(
    ("atoms", "size"),
    [
        (SLAB, (13, 13, 1)),
        (Atoms(SLAB, pbc=True), (13, 13, 1)),
        (molecule("H2O", vacuum=3.0, pbc=True), (1, 1, 1)),
        (Atoms("H", cell=[3, 3, 3], pbc=[False, True, False]), (1, 11, 1)),
    ],
)
def test_default_mesh_has_one_point_across_vacuum_or_an_open_axis(atoms, size):
    assert resolve_kpts(None, atoms).size == size


def test_a_list_keeps_its_order():
    given = [(0.5, 0, 0), (0, 0, 0), (-0.5, 0, 0)]
    assert_allclose(resolve_kpts(given, bulk("Si")).points, given)


def test_paths_come_back_as_paths():
    path = SLAB.cell.bandpath("GMK", npoints=9, pbc=SLAB.pbc)
    for kpts in path, {"path": "GMK", "npoints": 9}:
        stored = json.loads(json.dumps(normalise({"kpts": kpts})))["kpts"]
        found = resolve_kpts(stored, SLAB).path
        assert found.path == "GMK"
        assert_allclose(found.kpts, path.kpts)
        assert found.get_linear_kpoint_axis()[2] == ["G", "M", "K"]


@pytest.mark.parametrize(
    ("kpts", "message"),
    [
        ({"path": "GQ"}, "'Q'"),
        ({"path": "GX", "npoints": 5, "density": 5}, "cannot lay out"),
        ((400, 400, 400), "smaller kpts"),
        (1e30, "smaller kpts"),
    ],
)
def test_impossible_requests_are_input_errors(kpts, message):
    with pytest.raises(InputError, match=message):
        resolve_kpts(kpts, bulk("Si"))


@pytest.mark.parametrize("atoms", [bulk("Al"), bulk("Mg"), Atoms(SLAB, pbc=True)], ids=["fcc", "hcp", "slab"])
def test_a_spacing_is_that_of_the_default(atoms):
    assert_allclose(points(resolve_kpts({"spacing": 0.2}, atoms)), points(resolve_kpts(None, atoms)))


def test_a_spacing_keeps_the_symmetry_of_a_centred_cell():
    indium = bulk("In")
    least = np.ceil(2 * np.pi * indium.cell.reciprocal().lengths() / 0.3)
    assert np.ptp(least) and resolve_kpts({"spacing": 0.3}, indium).size == (least.max(),) * 3
