import io

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule
from ase.calculators.calculator import CalculatorSetupError

from ase_adaptive import AdaptiveDFT
from ase_adaptive.planning.checks import MINIMUM_DISTANCE, check_atoms

BOX = {"cell": [8, 8, 8]}
SLAB = fcc111("Al", (1, 1, 3), vacuum=6.0)


def under_its_image():
    slab = fcc111("Al", (1, 1, 3), vacuum=5.0)
    return slab + Atoms("H", [(0, 0, slab.positions[:, 2].max() + 8)])


def from_cif(occupancy):
    text = f"""data_test
_cell_length_a 3
_cell_length_b 3
_cell_length_c 3
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P 1'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Cu1 0 0 0 1.0
Zn1 0.5 0.5 0.5 {occupancy}
"""
    return ase.io.read(io.StringIO(text), format="cif")


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (None, "no atoms"),
        (Atoms(**BOX), "no atoms"),
        (molecule("H2O"), r"atoms\.center\(vacuum="),
        (graphene(), r"atoms\.center\(vacuum="),
        (Atoms("H", cell=[(3, 0, 0), (0, 3, 0), (3, 3, 0)]), "flat"),
        (Atoms("H", cell=[(3, 0, 0), (0, 3, 0), (3, 3, 0.1)]), "flat"),
        (Atoms("H", cell=[3, 3, np.inf]), "cell holds NaN"),
        (Atoms("H", cell=[3, 3, 1e29]), "Cell vector 2 .* too large"),
        (Atoms("H2", [(0, 0, 0), (0, -1e17, 1)], **BOX), "Atom 1 .* too large"),
        (Atoms("H2", [(0, 0, 0), (0, np.nan, 0)], **BOX), "position of atom 1"),
        (Atoms("H", magmoms=[np.nan], **BOX), "moment of atom 0"),
        (Atoms("H", magmoms=[(0, 1)], **BOX), "one vector for each atom"),
        (Atoms("HX", [(0, 0, 0), (1, 1, 1)], **BOX), "Atom 1 .* no element"),
        (Atoms([200], **BOX), "no element"),
        (Atoms("H2", **BOX), r"Atoms 0 and 1 overlap: they are 0\.000 Å apart\. Move"),
        (Atoms("H3", [(0, 0, 0), (4, 4, 4), (7.9, 8, 0)], **BOX), "Atoms 0 and 2 .* across the boundary"),
        (from_cif(0.5), "partially occupied"),
    ],
)
def test_refusals(atoms, message):
    with pytest.raises(CalculatorSetupError, match=message):
        check_atoms(atoms)


@pytest.mark.parametrize(
    "atoms",
    [
        bulk("Si", cubic=True).repeat(5),
        SLAB,
        molecule("H2", vacuum=3.0),
        Atoms("Po", cell=[(3, 0, 0), (0, 3, 0), (60, 30, 3)], pbc=True),
        Atoms("Po", cell=[3, 3, -3], pbc=True),
        from_cif(1.0),
        from_cif("."),
    ],
)
def test_sound_structures_pass(atoms):
    check_atoms(atoms)


def test_overlap_agrees_with_all_distances():
    rng = np.random.default_rng(0)
    verdicts = []
    for _ in range(60):
        atoms = Atoms("H20", rng.uniform(-5, 5, (20, 3)), cell=2.5 * np.eye(3) + rng.uniform(-1, 1, (3, 3)), pbc=True)
        verdicts.append(atoms.get_all_distances(mic=True)[np.triu_indices(20, 1)].min() < MINIMUM_DISTANCE)
        if verdicts[-1]:
            with pytest.raises(CalculatorSetupError, match="overlap"):
                check_atoms(atoms)
        else:
            check_atoms(atoms)
    assert 10 < sum(verdicts) < 50


@pytest.mark.parametrize(
    ("atoms", "keywords", "message"),
    [
        (molecule("H2O", vacuum=1.5), {}, "little vacuum along the first, second and third axes"),
        (molecule("C6H6", cell=[4, 12, 12]), {}, "cut by its box along the first axis"),
        (Atoms("Na2", [(7, 7, 2), (7, 7, 12)], cell=[14, 14, 14]), {}, "third axis: the cell leaves 4.0 Å"),
        (Atoms("Na2", [(7, 7, 5), (7, 7, 15)], cell=[14, 14, 20]), {}, None),
        (under_its_image(), {}, "leaves 2.0 Å between the atoms and their images. A wider gap lies inside"),
        (Atoms("Mg", cell=[9, 9, 9], pbc=True), {"charge": 1, "spinpol": True}, "electrostatics='isolated'"),
        (Atoms("Mg", cell=[9, 9, 9], pbc=True), {"charge": 1, "spinpol": True, "electrostatics": "periodic"}, None),
        (bulk("Al"), {"kpts": 0.2}, "kpts={'spacing': 0.2}"),
        (bulk("Al"), {"kpts": {"spacing": 5}}, "kpts={'density': 5}"),
        (bulk("Al"), {"kpts": {"spacing": 0.2}}, None),
        (bulk("Si"), {"kpts": (4, 4, 4)}, "kpts={'size': (4, 4, 4), 'gamma': True}"),
        (bulk("Si"), {"kpts": (4, 4, 4), "symmetry": False}, "less symmetry"),
        (bulk("Si"), {"kpts": (3, 3, 5)}, "'size': (5, 5, 5)"),
        (SLAB, {"kpts": (4, 4, 1)}, "less symmetry"),
        (bulk("Si", cubic=True), {"kpts": (4, 4, 4)}, None),
        (Atoms("CuAu", [(0, 0, 0), (0, 0, 2)], cell=[4, 4, 4], pbc=True), {"kpts": (4, 4, 2)}, None),
        (bulk("Gd"), {}, "holds Gd"),
        (bulk("EuS", "rocksalt", 6.0), {}, "holds Eu"),
        (bulk("GdN", "rocksalt", 5.0), {}, "holds Gd"),
        (bulk("VO", "rocksalt", 4.1), {}, "holds V"),
        (bulk("CuO", "rocksalt", 4.2), {}, "holds Cu"),
        (bulk("UO2", "fluorite", 5.5), {}, "holds U"),
        (bulk("CeO2", "fluorite", 5.4), {}, None),
        (bulk("TiO2", "fluorite", 4.8), {}, None),
        (bulk("OCu2", "fluorite", 4.8), {}, None),
        (bulk("VN", "rocksalt", 4.1), {}, None),
        (bulk("Cr"), {}, "holds Cr"),
        (Atoms("Ne", charges=[1], **BOX), {}, "sum to 1"),
        (SLAB, {"charge": 1}, "charged slab"),
        (Atoms(SLAB, pbc=True), {"charge": 1}, "charged slab"),
        (Atoms("C", cell=[1.3, 9, 9], pbc=[True, False, False]), {"charge": -1}, "charged wire"),
        (SLAB, {"kpts": (3, 3, 3)}, "several points along the third axis"),
        (SLAB, {"kpts": {"density": 3, "even": True, "gamma": True}}, "several points"),
        (SLAB, {"kpts": [(0, 0, 0), (0, 0, 0.5)]}, "several points"),
        (bulk("Cr"), {"spinpol": False}, None),
        (bulk("Cr"), {"spinpol": True}, None),
        (bulk("Fe"), {}, None),
        (bulk("Si"), {"charge": 1}, None),
        (Atoms("Na", charges=[1], **BOX), {"charge": 1}, None),
        (molecule("H2O", cell=[9, 9, 9]), {}, None),  # straddles a corner, which does no harm
        (SLAB, {"kpts": {"path": "GM"}}, None),
        (SLAB, {}, None),
    ],
)
def test_warnings(atoms, keywords, message):
    found = AdaptiveDFT(**keywords, max_memory=1e4).describe(atoms)["warnings"]
    assert [message in warning for warning in found] == ([True] if message else [])
