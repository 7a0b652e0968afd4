"""What a structure file means reaches the calculator, or the user is told."""

import re
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import InputError
from ase.cell import Cell
from ase.constraints import FixAtoms, FixCartesian
from ase.io import read
from ase.spacegroup import get_spacegroup
from ase.units import Bohr
from numpy.testing import assert_allclose

from ase_adaptive.cli.console import Console
from ase_adaptive.cli.job import Job
from ase_adaptive.cli.main import make_parser

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def job(name, text=None, options=""):
    if text is not None:
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Job(make_parser().parse_args(["run", name, *options.split()]), Console(as_json=False, quiet=True))


def cif(head, sites, cell=(5, 5, 5, 90, 90, 90), columns="label fract_x fract_y fract_z"):
    names = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    lattice = "".join(f"_cell_{name} {value}\n" for name, value in zip(names, cell, strict=True))
    return f"data_x\n{lattice}{head}\nloop_\n" + "".join(f"_atom_site_{name}\n" for name in columns.split()) + sites


def magnetic_cif(moment):
    operations = ("x,y,z,+1", "-x,-y,z,+1", "-y+1/2,x+1/2,z+1/2,-1", "y+1/2,-x+1/2,z+1/2,-1")
    head = "_chemical_formula_sum 'Mn F2'\nloop_\n_space_group_symop_magn_operation.xyz\n" + "\n".join(operations)
    head += "\nloop_\n_atom_site_moment.label\n" + "".join(f"_atom_site_moment.crystalaxis_{x}\n" for x in "xyz")
    return cif(f"{head}Mn {moment}", "Mn 0 0 0\nF 0.305 0.305 0\n", (4.87, 4.87, 3.31, 90, 90, 90))


SAMPLES = {
    "a.cif": cif(
        "_chemical_formula_sum 'Co O'\n_cell_formula_units_Z 4\n_symmetry_space_group_name_H-M 'F m -3 m'",
        "Co1 0 0 0\nO1 0.5 0.5 0.5\n",
    ),
    "POSCAR": "cobalt oxide\n1.0\n0 2.1 2.1\n2.1 0 2.1\n2.1 2.1 0\nCo O\n1 1\nSelective dynamics\nCartesian\n"
    "0 0 0 F F F\n2.1 0 0 T T T\n",
    "a.extxyz": '2\nLattice="0 2.1 2.1 2.1 0 2.1 2.1 2.1 0" Properties=species:S:1:pos:R:3:initial_magmoms:R:1:'
    'move_mask:L:1 pbc="T T T" charge=1\nCo 0 0 0 3 F\nO 2.1 0 0 0 T\n',
    "scf.in": "&control\n pseudo_dir='./a b/'\n/\n&system\n ibrav=0, nat=3, ntyp=3, nspin=2, tot_charge=1.0d0\n"
    " starting_magnetization(1)=0.3 starting_magnetization(2)=-0.3\n/\nATOMIC_SPECIES\nCo1 59 co.upf\nCo2 59 co.upf\n"
    "O 16 o.upf\nCELL_PARAMETERS angstrom\n4 0 0\n0 4 0\n0 0 4\nATOMIC_POSITIONS crystal\nCo1 0 0 0 0 0 0\n"
    "Co2 0.5 0.5 0.5\nO 0.5 0 0\nK_POINTS gamma\n",
}
SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Latin-1": lambda text: text.replace("cobalt", "Å").replace("data_x", "data_Å").encode("latin-1"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "upper case": str.upper,
    "lower case": str.lower,
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "padding": lambda text: re.sub("(?m)^(.+)$", r"  \1  ", text).replace("=", " = "),
    "empty lines around": lambda text: f"\n{text}\n\n",
    "no last newline": str.rstrip,
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize(
    ("name", "formula", "moments", "held", "charge"),
    [
        ("a.cif", "Co4O4", [0] * 8, [], 0),
        ("POSCAR", "CoO", [0, 0], [0], 0),
        ("a.extxyz", "CoO", [3, 0], [0], 1),
        ("scf.in", "Co2O", [2.7, -2.7, 0], [0], 1),
    ],
)
def test_a_file_means_the_same_however_it_is_saved(saving, name, formula, moments, held, charge):
    plain, saved = job(name, SAMPLES[name]), job(name, SAVINGS[saving](SAMPLES[name]))
    assert saved.atoms == plain.atoms and saved.atoms.pbc.all() and str(saved.atoms.symbols) == formula
    assert_allclose(saved.atoms.get_initial_magnetic_moments(), moments)
    assert [i for constraint in saved.atoms.constraints for i in constraint.index] == held
    assert saved.calc.parameters["charge"] == charge


@pytest.mark.parametrize("group", [2, 14, 62, 136, 167, 194, 216, 225])
def test_a_cif_has_ases_order_of_atoms(group):
    cell = (19, 19, 19, 90, 90, 120 if 142 < group < 195 else 90)
    atoms = job("a.cif", cif(f"_space_group_IT_number {group}", "H 0.04 0.13 0.32\nO 0 0 0\n", cell)).atoms
    assert (atoms.numbers == read("a.cif").numbers).all()
    assert_allclose(atoms.positions, read("a.cif").positions, atol=1e-10)


@pytest.mark.parametrize(
    ("head", "site", "cell", "count"),
    [
        ("_symmetry_space_group_name_H-M 'F d -3 m :2'\n_symmetry_Int_Tables_number 227", 0.125, 90, 8),
        ("_symmetry_space_group_name_H-M 'F d -3 m S'", 0, 90, 8),
        ("_symmetry_space_group_name_H-M Fd3m\n_chemical_formula_sum Si\n_cell_formula_units_Z 8", 0.125, 90, 8),
        ("_space_group_name_Hall '-F 4vw 2vw 3'", 0.125, 90, 8),
        ("_symmetry_space_group_name_H-M 'R -3 m' # on rhombohedral axes", 0.23, 57, 2),
        ("loop_ _symmetry_equiv_pos_as_xyz 'x, y, z' '1/2+x, 1/2+y, -z'", 0.1, 90, 2),
    ],
)
def test_a_cif_is_read_in_its_own_setting(head, site, cell, count):
    assert len(job("a.cif", cif(head, f"Si {site} {site} {site}", (5.4, 5.4, 5.4, cell, cell, cell))).atoms) == count


def test_a_setting_that_is_not_the_standard_one():
    head = "_symmetry_space_group_name_H-M 'P 21/n'\n_symmetry_Int_Tables_number 14"
    atoms = job("a.cif", cif(head, "Si 0.1 0.2 0.3", (5, 6, 7, 90, 100, 90))).atoms
    assert np.isclose(atoms.get_scaled_positions(), (0.6, 0.3, 0.8)).all(axis=1).any()


def test_a_magnetic_cif_is_read_whole():
    atoms = job("a.mcif", magnetic_cif("0 0 4.6(1)")).atoms
    assert str(atoms.symbols) == "Mn2F4"
    assert_allclose(atoms.get_initial_magnetic_moments(), [4.6, -4.6, 0, 0, 0, 0])
    coupled = job("a.mcif", options="--spinorbit true").atoms
    assert_allclose(coupled.get_initial_magnetic_moments()[:2], [(0, 0, 4.6), (0, 0, -4.6)], atol=1e-12)
    canted = job("a.mcif", magnetic_cif("4.6 0 0")).atoms
    assert_allclose(abs(canted.get_initial_magnetic_moments()[:2]), [(4.6, 0, 0), (0, 4.6, 0)], atol=1e-12)
    assert job("a.mcif", options="--magmoms Mn=1").atoms.get_initial_magnetic_moments().sum() == 2


@pytest.mark.parametrize(
    ("head", "sites", "columns", "symbols"),
    [
        ("", "SI1 SI 0 0 0\nCO1 CO2+ .5 .5 .5", "label type_symbol", "SiCo"),
        ("_chemical_formula_sum 'SI CO'", "SI1 0 0 0 CO1 .5 .5 .5", "label", "SiCo"),
        ("_chemical_formula_sum 'C H'", "CO1 0 0 0\n \nHo1 .5 .5 .5", "label", "CH"),
    ],
)
def test_the_elements_are_those_that_a_cif_means(head, sites, columns, symbols):
    text = cif(head, sites, columns=f"{columns} fract_x fract_y fract_z")
    assert str(job("a.cif", text).atoms.symbols) == symbols


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.cif", cif("_chemical_formula_sum 'H K O'", "K 0 0 0\nO .5 .5 .5"), "formula is H K O"),
        ("a.cif", cif("_chemical_formula_sum Si\n_cell_formula_units_Z 8", "Si 0 0 0"), "Z = 8"),
        ("a.cif", cif("", "CO1 0 0 0"), "taken for Co"),
        ("a.cif", cif("", "Wat1 0 0 0"), "hydrogen"),
        ("a.cif", cif("_symmetry_Int_Tables_number 227", "Si 0 0 0"), "two origins"),
        ("POSCAR", SAMPLES["POSCAR"] + "1 1 1 T T T\n", "1 more"),
        ("POSCAR", SAMPLES["POSCAR"].replace("F F F", "F F F O"), "other labels"),
        ("POSCAR", SAMPLES["POSCAR"].replace("Co O\n", "").replace("cobalt oxide", "CoO"), "no line of species"),
        ("a.xyz", SAMPLES["a.extxyz"].replace("charge=1", "spin=3"), "--fixmagmom"),
        ("a.pwi", SAMPLES["scf.in"] + "HUBBARD (atomic)\nU Co1-3d 5\n", "--hubbard"),
        ("a.pwi", SAMPLES["scf.in"].replace("nspin=2", "nspin=2, input_dft='pbesol'"), "--xc"),
        ("a.pwi", SAMPLES["scf.in"].replace("nspin=2", "noncolin=.TRUE., lspinorb=.TRUE."), "lspinorb"),
        ("a.pwi", SAMPLES["scf.in"].replace("nspin=2", "nspin=1"), "Without nspin=2"),
        ("a.pwi", SAMPLES["scf.in"].replace("nat=3", "nat=2"), "first 2 of the 3"),
    ],
    ids=lambda value: value[:14],
)
def test_what_is_doubtful_or_unused_is_said(name, text, words):
    with pytest.warns(UserWarning, match=words):
        job(name, text)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.cif", cif("", "Si 0 0 0\nSi .5 .5"), "7 values for 4 columns"),
        ("a.cif", cif("_cell_wave_vector_x 0.31", "Si 0 0 0"), "modulated"),
        ("a.cif", cif("_space_group_magn.name_BNS P4'", "Mn 0 0 0"), "magnetic space group"),
        ("a.cif", cif("_space_group_IT_number 194", "Si 0 0 0"), "lacks the symmetry"),
        ("a.cif", "", "no atoms"),
        ("POSCAR", SAMPLES["POSCAR"].replace("1 1\n", "1 2\n"), "counts 3 atoms, but lists 2"),
        ("POSCAR", SAMPLES["POSCAR"].replace("Co O", "Co H.75"), "no element"),
        ("a.xyz", "1\n\nH 0 0 0\nH 0 0 1\n", "line 4"),
        ("a.pwi", SAMPLES["scf.in"].replace("nat=3", "nat=4"), "3 lines, not 4"),
    ],
    ids=lambda value: value[:14],
)
def test_a_refusal_names_the_cause(name, text, words):
    with pytest.raises(InputError, match=words):
        job(name, text)


@pytest.mark.parametrize("comment", ["charge=2 multiplicity=3", "Bob's ion, Charge: +2, mult = 3", "charge 2 mult 3"])
def test_the_charge_and_spin_of_an_xyz_comment_are_used_unless_overridden(comment):
    ion = job("a.xyz", f"1\nan earlier frame\nH 0 0 0\n\n1\n{comment}\n14 0 0 0\n", "--vacuum 4")
    settings = ion.calc.describe(ion.atoms)
    assert (settings["electrons"], settings["fixmagmom"]) == (2, 2)
    assert job("a.xyz", options="--vacuum 4 --charge 0").calc.parameters["charge"] == 0


def test_the_word_charge_in_a_comment_is_no_charge():
    assert job("a.xyz", "1\nfor a charge density\nHe 0 0 0\n", "--vacuum 4").calc.parameters["charge"] == 0


def test_the_velocities_of_a_contcar_are_no_further_atoms():
    atoms = job("CONTCAR", SAMPLES["POSCAR"] + " \n0 0 0\n0.01 0 0\n").atoms
    assert atoms.get_momenta().any() and np.array_equal(atoms.get_momenta(), read("CONTCAR").get_momenta())


def pw_input(lattice, positions="crystal\nSi 0 0 0"):
    return f"&SYSTEM nat=1, ntyp=1, {lattice} /\nATOMIC_SPECIES\nSi 28 si.upf\nATOMIC_POSITIONS {positions}\n"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("ibravs", "group", "points"),
    [
        ((1,), 221, 1),
        ((2,), 225, 4),
        ((3, -3), 229, 2),
        ((6,), 123, 1),
        ((7,), 139, 2),
        ((8,), 47, 1),
        ((9, -9, 91), 65, 2),
        ((10,), 69, 4),
        ((11,), 71, 2),
        ((12, -12), 10, 1),
        ((13, -13), 12, 2),
    ],
)
def test_each_ibrav_gives_its_lattice(ibravs, group, points):
    volume = 5 * (6 if group < 100 else 5) * (7 if group < 200 else 5) * (0.96 if group < 20 else 1)
    for ibrav in ibravs:
        atoms = job("a.pwi", pw_input(f"ibrav={ibrav}, A=5, B=6, C=7, cosAB=0.28, cosAC=0.28")).atoms
        assert get_spacegroup(atoms).no == group and atoms.get_volume() == pytest.approx(volume / points)


@pytest.mark.parametrize(
    ("lattice", "parameters"),
    [
        (f"ibrav=4, celldm = {5 / Bohr}, 0, 1.6", (5, 5, 8, 90, 90, 120)),
        (f"ibrav=5, celldm(1)={5 / Bohr}, celldm( 4 )=0.5", (5, 5, 5, 60, 60, 60)),
        ("ibrav=-5, a=5, cosab=0.5", (5, 5, 5, 60, 60, 60)),
        (
            "ibrav=14, a=5, b=6, c=7, cosbc=0.1, cosac=0.2, cosab=0.3",
            (5, 6, 7, *np.degrees(np.arccos([0.1, 0.2, 0.3]))),
        ),
    ],
)
def test_oblique_lattices_and_alat(lattice, parameters):
    atoms = job("a.pwi", pw_input(lattice, "{alat}\nSi 1/4 0 0")).atoms
    assert_allclose(Cell(atoms.cell).cellpar(), parameters, rtol=1e-6)
    assert_allclose(atoms.positions, [(1.25, 0, 0)], rtol=1e-6)


def test_the_primitive_cell_keeps_what_the_file_said_of_each_atom():
    atoms = bulk("NaCl", "rocksalt", 5.6, cubic=True)
    is_sodium = atoms.symbols == "Na"
    atoms.set_initial_charges(np.where(is_sodium, 1, -1))
    atoms.set_masses(np.where(is_sodium, 22, 37))
    atoms.set_tags(is_sodium)
    atoms.set_constraint(FixAtoms(mask=is_sodium))
    atoms.info["charge"] = 4
    atoms.write("salt.traj")
    reduced = job("salt.traj", options="--primitive")
    sodium = reduced.atoms[reduced.atoms.symbols.index("Na")]
    assert len(reduced.atoms) == 2 and (sodium.charge, sodium.mass, sodium.tag) == (1, 22, 1)
    assert list(reduced.atoms.constraints[0].index) == [sodium.index] and reduced.calc.parameters["charge"] == 1
    atoms.set_constraint(FixCartesian(0, (True, False, False)))
    atoms.write("salt.traj")
    with pytest.warns(UserWarning, match="cannot keep the file's FixCartesian"):
        job("salt.traj", options="--primitive")


@pytest.mark.parametrize("name", ["H@Si.extxyz", "me@uni/si.extxyz", "POSCAR-relax.extxyz", "CONTCAR.traj", "a@1"])
def test_odd_names_are_files_and_may_take_an_index(name):
    from ase.io.formats import ioformats

    Path("me@uni").mkdir()
    kind = "traj" if name.endswith("traj") else "extxyz"
    with open(name, "wb" if kind == "traj" else "w") as stream:
        ioformats[kind].write(stream, [bulk("Al"), bulk("Si")])
    assert (len(job(name).atoms), len(job(f"{name}@0").atoms)) == (2, 1)


def test_computed_moments_under_another_name_are_the_start():
    Atoms("O2", [(0, 0, 0), (0, 0, 1.2)], cell=(5, 5, 5)).write("o2.xyz")
    text = Path("o2.xyz").read_text().replace("pos:R:3", "pos:R:3:MAGMOM:R:1")
    atoms = job("o2.xyz", re.sub("(?m)^(O .*)$", r"\1 0.98", text)).atoms
    assert_allclose(atoms.get_initial_magnetic_moments(), 1)
