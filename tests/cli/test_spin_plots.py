"""Fat bands, spin, and the coupling that is added after the SCF."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io.jsonio import read_json
from matplotlib.image import imread
from numpy.testing import assert_allclose

from ase_adaptive.cli.console import Console
from ase_adaptive.cli.coupling import prepare_coupling
from ase_adaptive.cli.job import Job
from ase_adaptive.cli.main import make_parser
from tests.relativistic_upf import write_relativistic_upf

CHEAP = "--ecut 90 --kpts 1x1x1"


@pytest.fixture(autouse=True)
def dimer(folder):
    Atoms("Si2", [(0, 0, 0), (0, 0, 2.3)], cell=(5, 5, 6.5), pbc=True).write("si2.xyz")


@pytest.mark.slow
def test_fat_bands_of_silicon_with_the_coupling_added(command):
    bulk("Si").write("si.xyz")
    write_relativistic_upf(Path("Si.upf"), ("Si", "GTH-PBE-q4"))
    options = "--pseudopotentials Si=Si.upf --path GX --points 3 --add-spinorbit --atoms 0,Si"
    result = command(f"bands si.xyz {CHEAP} {options}")
    at_gamma = read_json("si-bands.json").energies[0, 0]
    assert np.ptp(at_gamma[4:8]) < 1e-5 < 1e-3 < at_gamma[4] - at_gamma[3]
    s, p, of_one = (np.array(result["weights"][name])[0, 0] for name in ("Si s", "Si p", "Si[0] p"))
    assert s[:2].min() > 0.9 and p[2:8].min() > 0.9
    assert_allclose(of_one[:8], p[:8] / 2, atol=0.01)
    assert imread("si-bands.png").shape[1] > 1400  # two panels


@pytest.mark.slow
def test_a_magnet_has_its_spin_along_the_axis(command):
    options = f"{CHEAP} --pseudopotentials gpaw --magmoms 1 --emax 1 --add-spinorbit --spin-axis 0/-2/0"
    spins = np.array(command(f"bands si2.xyz {options} --path GZ --points 2 --spin y")["spin_expectations"])
    assert_allclose(spins[0, :, :8].sum(axis=1), [(0, -2, 0)] * 2, atol=0.01)
    assert_allclose(command(f"dos si2.xyz {options} --dos-kpts 1x1x1 --width 0.05")["spin_axis"], (0, -1, 0))
    table = np.genfromtxt("si2-dos.csv", delimiter=",", names=True)
    below = table[table["energy"] < 0]
    assert_allclose([np.trapezoid(below[f"total_{s}"], below["energy"]) for s in ("up", "down")], (5, 3), atol=0.02)


def test_a_protocol_gives_the_scf_its_data_sets_for_the_coupling():
    arguments = make_parser().parse_args(["bands", "si2.xyz", "--protocol", "fast", "--add-spinorbit"])
    job = Job(arguments, Console(as_json=True, quiet=True))
    prepare_coupling(job)
    assert job.calc.parameters["pseudopotentials"] == "protocol:fast-1+spinorbit"
    assert job.calc.parameters["spinorbit"] is False


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("bands si2.xyz --spin z", "needs spinors"),
        ("bands si2.xyz --atoms Fe", "Fe"),
        ("bands si2.xyz --spin-axis x", "goes with --add-spinorbit"),
        ("dos si2.xyz --add-spinorbit --spin-axis 0/0/0", "--spin-axis must be"),
        ("dos si2.xyz --add-spinorbit --pseudopotentials gth", "none of these has it"),
        ("dos si2.xyz --add-spinorbit --pseudopotentials gpaw --xc HSE06", "cannot be combined"),
        ("bands si2.xyz --add-spinorbit --spinorbit true", "already"),
    ],
)
def test_bad_input_is_refused_before_the_scf(command, line, words):
    assert words in command(line, 2)["message"]
    assert not list(Path().glob("*.log"))
