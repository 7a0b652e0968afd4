"""Vector moments and spin-orbit coupling on the command line."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import InputError
from ase.io import read
from ase.io.cube import read_cube_data
from ase.units import Bohr
from numpy.testing import assert_allclose

from ase_adaptive import search_magnetic_states
from ase_adaptive.cli.main import main
from ase_adaptive.jobs.relaxation import Descent, Goal
from tests.calculations import WHOLE_CALCULATIONS
from tests.cli.test_formats import job
from tests.relativistic_upf import write_relativistic_upf

pytestmark = WHOLE_CALCULATIONS[1:]
CHEAP = "--xc LDA --ecut 80 --kpts 1x1x1"
X, Y, Z = np.eye(3)


def moments_of(options, name="a.traj"):
    return job(name, options=options).atoms.get_initial_magnetic_moments()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/0/0", [X, X, X]),
        ("1/0/0,0/-1/0,2", [X, -Y, 2 * Z]),
        ("Fe=0/2/0,1=1/0/0", [2 * Y, X, 0 * Z]),
        ("[[1,0,0],[0,1,0],[0,0,1]]", [X, Y, Z]),
        ("1,0,0", [1, 0, 0]),
        ('{"Fe":[1,-1]}', [1, -1, 0]),
    ],
)
def test_moments_from_the_option(text, expected):
    Atoms("Fe2O", 2 * np.eye(3), cell=(4, 4, 4), pbc=True).write("a.traj")
    assert moments_of(f"--magmoms {text}").tolist() == np.array(expected).tolist()


@pytest.mark.parametrize("text", ["1/0", "1/0/x", "1/0/0/0", "Si=1//0", "1/0/0,0/1/0"])
def test_a_bad_vector_is_refused(command, text):
    assert "x/y/z" in command(f"run si.cif --magmoms {text}", 2)["message"]


def test_the_axis_of_a_files_moments_is_kept_where_it_matters():
    Atoms("Fe2", [0 * X, 2 * X], cell=(4, 4, 4), pbc=True, magmoms=[2 * Y, -2 * Y]).write("a.extxyz")
    assert moments_of("", "a.extxyz").tolist() == [2, -2]
    assert_allclose(moments_of("--spinorbit true", "a.extxyz"), [2 * Y, -2 * Y])


def test_a_non_collinear_input_of_pw_x():
    Path("a.in").write_text(
        "&system\n ibrav=1, A=4, nat=2, ntyp=2, noncolin=.true., lspinorb=.true., starting_magnetization=2,2\n"
        " angle1=90,90, angle2(2)=90\n/\nATOMIC_SPECIES\nFe1 56 a\nFe2 56 a\nATOMIC_POSITIONS crystal\nFe1 0 0 0\n"
        "Fe2 0.5 0.5 0.5\n"
    )
    with pytest.warns(UserWarning, match="lspinorb.*Pass --spinorbit"):
        assert_allclose(moments_of("", "a.in"), [2 * X, 2 * Y], atol=1e-12)


@pytest.mark.parametrize("options", ["--magmoms 2/0/1", "--magmoms 2 --spinorbit true"])
def test_the_primitive_cell_does_not_turn_under_its_moments(options):
    iron = bulk("Fe", cubic=True)
    iron.rotate(25, (1, 2, 3), rotate_cell=True)
    iron.write("a.traj")
    reduced = job("a.traj", options=f"{options} --primitive").atoms
    multiples = iron.cell.array @ np.linalg.inv(reduced.cell.array)
    assert_allclose(multiples, multiples.round(), atol=1e-8)
    assert_allclose(reduced.get_initial_magnetic_moments(), moments_of(options)[:1])
    assert len(job("a.traj", options="--magmoms 2/0/0,0/2/0 --primitive").atoms) == 2


@pytest.mark.parametrize(
    ("options", "count"),
    [("", 48), ("--magmoms 2/0/0", 48), ("--spinorbit true", 16), ("--spinorbit true --magmoms 1/1/1", 12)],
)
def test_a_relaxation_keeps_the_magnetic_group(options, count):
    """With coupling, a cubic magnet is tetragonal if its moment is along z, as a guessed one is."""
    iron = bulk("Fe")
    iron.set_initial_magnetic_moments(None)
    iron.write("a.traj")
    atoms = job("a.traj", options=f"--protocol fast {options}").atoms
    assert len(Descent(atoms, Goal(keep_symmetry=True))._atoms.constraints[0].rotations) == count


def test_a_triangle_keeps_the_rotations_that_turn_its_moments_too():
    angles = np.radians([0, 120, 240])
    spokes = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for moments, count in (spokes, 12), (spokes[[0, 2, 1]], 4):
        cell = (5, 5, 4, 90, 90, 120)
        Atoms("Fe3", 1.3 * spokes, cell=cell, pbc=True, magmoms=moments).write("a.traj")
        atoms = job("a.traj", options="--protocol fast --spinorbit true").atoms
        assert len(Descent(atoms, Goal(keep_symmetry=True))._atoms.constraints[0].rotations) == count


@pytest.mark.slow
def test_coupling_splits_the_top_of_silicons_valence_band(command):
    write_relativistic_upf(Path("Si.upf"), ("Si", "GTH-PADE-q4"), k=0.05)
    options = f"--primitive --pseudopotentials Si.upf --gap {CHEAP}"
    assert "Pass --spinorbit, or --spinorbit false" in command(f"run si.cif {options}", 2)["message"]
    scalar, coupled = command(f"run si.cif --spinorbit false {options}"), command(f"run --spinorbit si.cif {options}")
    assert coupled["parameters"]["spinorbit"] is True and "spinorbit" not in scalar["parameters"]
    assert 0.01 < scalar["gap"] - coupled["gap"] < 0.5


@pytest.mark.slow
def test_vectors_reach_every_result_and_the_next_command(command, capsys):
    Atoms("H2", [0 * Z, 3.4 * Z], cell=(5, 5, 7), pbc=True).write("a.traj")
    relaxed = command(f"relax a.traj --magmoms 0/1/0,0/-1/0 --fmax 1 --save a.npz {CHEAP}")
    moments = np.array(relaxed["magmoms"])
    assert moments[0, 1] > 0.5 and np.shape(relaxed["magmom"]) == (3,)
    assert_allclose(moments, moments[0, 1] * np.array([Y, -Y]), atol=1e-3)
    assert_allclose(read("a-relax.extxyz").get_magnetic_moments(), moments, atol=1e-6)
    assert_allclose(moments_of("", "a-relax.traj"), [Y, -Y])

    assert main(["run", "--restart", "a.npz", "--cube", "spin", "--threads", "1"]) == 0
    assert f"H (0.000, {moments[0, 1]:.3f}, 0.000)" in capsys.readouterr().out
    assert not Path("a-run.log").exists()
    fields = [read_cube_data(f"a-run-spin-{axis}.cube")[0] for axis in "xyz"]
    absolute = [abs(field).mean() * 5 * 5 * 7 / Bohr**3 for field in fields]
    assert_allclose(absolute, 2 * moments[0], atol=0.1)


@pytest.mark.parametrize(
    ("options", "cause"), [("--spinorbit --magmoms 2", "--spinorbit"), ("--magmoms 2/0/0", "non-collinear spin")]
)
def test_the_magnetic_search_refuses_spinors(command, options, cause):
    assert f"cannot be combined with {cause}" in command(f"magnetic si.cif {options}", 2)["message"]
    assert not list(Path().glob("*.log"))


def test_so_does_its_function():
    with pytest.raises(InputError, match="collinear orders, and cannot be combined with spinorbit=True"):
        search_magnetic_states(bulk("Fe"), protocol="fast", spinorbit=True)
