import hashlib
import os
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100
from ase.constraints import FixAtoms, FixScaled
from ase.eos import EquationOfState
from ase.io import read
from ase.io.cube import read_cube_data
from ase.io.jsonio import read_json
from ase.units import Bohr
from numpy.testing import assert_allclose

from ase_adaptive import AdaptiveDFT
from ase_adaptive.cli.main import main
from ase_adaptive.pseudo import dojo

pytestmark = pytest.mark.filterwarnings("ignore:ecut=")
slow = pytest.mark.slow
CHEAP = "--primitive --ecut 180 --kpts 2x2x2 --gamma"


def direct(atoms, **keywords):
    atoms.calc = AdaptiveDFT(
        **{"ecut": 180, "kpts": {"size": (2, 2, 2), "gamma": True}, "txt": None, "threads": 1} | keywords
    )
    return atoms


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


@slow
def test_run_gives_the_calculators_numbers_and_restarts(command):
    result = command(f"run si.cif {CHEAP} --gap --charges --cube density --save si.restart -o out/si --txt -")
    atoms = direct(bulk("Si"))
    assert result["energy"] == pytest.approx(atoms.get_potential_energy(), abs=1e-4)
    assert_allclose(result["stress"], atoms.get_stress(), atol=1e-4)
    assert result["parameters"]["ecut"] == pytest.approx(180) and 0 < result["gap"] < result["direct_gap"]
    density = read_cube_data("out/si-density.cube")[0]
    assert density.mean() * atoms.get_volume() / Bohr**3 == pytest.approx(8, abs=1e-3)
    again = command("run --restart si.restart")
    assert again["energy"] == result["energy"] and again["files"] == []  # no log, so no SCF


@slow
def test_people_get_results_on_stdout_and_progress_on_stderr(capsys):
    fcc100("Al", (1, 1, 2), vacuum=5).write("slab.cif")
    assert main(["run", "slab.cif", "--ecut", "120", "--kpts", "2x2x1", "--threads", "1"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("Energy") and "Work function" in out and "slab-run.log" in err
    assert "Converged" in Path("slab-run.log").read_text(encoding="utf-8")


@slow
def test_relax_holds_atoms_and_reports_running_out_of_steps(command):
    options = "--vacuum 3.2 --ecut 200 --fix 0"
    assert command(f"relax h2.xyz {options} --steps 1", 4)["status"] == "goal_not_reached"
    command("relax h2-relax.extxyz --ecut 200 -o done")
    frames = read("done.traj", ":")
    assert_allclose(frames[0].positions[0], frames[-1].positions[0])
    assert abs(direct(read("done.extxyz"), ecut=200, kpts=None).get_forces()).max() < 0.021
    assert "would replace" in command("relax done.extxyz -o done", 2)["message"]


@slow
def test_relax_reaches_the_pressure(command):
    energy = command(f"relax si.cif {CHEAP} --cell --pressure 5 --fmax 0.005 --save si.npz")["energy"]
    assert command("run --restart si.npz --maxiter 1")["energy"] == energy
    assert_allclose(direct(read("si-relax.extxyz")).get_stress()[:3] * 160.2177, -5, atol=0.1)


@slow
def test_bands_fill_the_window(command):
    result = command(f"bands si.cif {CHEAP} --path ΓXL --points 8 --emax 12")
    bands = read_json("si-bands.json")
    assert bands.path.path == result["path"] == "GXL" and is_png("si-bands.png")
    assert (bands.energies[..., -1] - bands.reference).min() > 12
    assert result["gap"] == pytest.approx(bands.energies[..., 4].min() - bands.energies[..., 3].max())


@slow
def test_dos_of_a_magnetic_molecule(command):
    Atoms("Si2", [(0, 0, 0), (0, 0, 2.2)]).write("si2.xyz")
    result = command(
        "dos si2.xyz --vacuum 3 --ecut 120 --magmoms Si=1 --smearing none --atoms 0,Si --width .05 --emax 1"
    )
    table = np.genfromtxt("si2-dos.csv", delimiter=",", names=True)
    below = table["energy"] < 0
    assert np.trapezoid(table["total_up"][below], table["energy"][below]) == pytest.approx(5, abs=0.01)
    assert_allclose(table["Si_s_up"], 2 * table["Si0_s_up"], atol=1e-4)
    assert_allclose(result["lowdin_moments"], 1, atol=0.1)
    assert is_png("si2-dos.png")


@slow
def test_eos_is_ases_fit_and_says_when_the_minimum_is_outside(command):
    result = command(f"eos si.cif {CHEAP} --points 5 --range 20")
    volume, _, modulus = EquationOfState(result["volumes"], result["energies"], "birchmurnaghan").fit()
    assert (result["v0"], result["b0"]) == pytest.approx((volume, modulus), rel=1e-3)
    assert read("si-eos.extxyz").get_volume() == pytest.approx(volume, rel=1e-3) and is_png("si-eos.png")
    bulk("Si", a=5.0).write("small.cif")
    assert "larger volume" in command(f"eos small.cif {CHEAP} --points 5", 4)["message"]


@slow
def test_converge_finds_settings_that_meet_the_accuracy(command):
    result = command("converge si.cif --primitive --accuracy 0.2 --stress-accuracy 5")
    found = command(f"run si.cif --primitive {result['options']}")["energy"]
    finer = direct(bulk("Si"), ecut=400, kpts={"size": (6, 6, 6), "gamma": True}).get_potential_energy()
    assert abs(found - finer) / 2 < 0.2 and is_png("si-converge.png")
    assert "kpts is not" in command("converge si.cif --primitive --ecut 180 --accuracy 1e-5 --steps 3", 4)["message"]


def test_a_dry_run_writes_nothing_and_knows_the_memory(command):
    result = command("bands si.cif --dry-run --magmoms Si=1,0=-1")
    assert result["parameters"]["spinpol"] and result["memory"] > 0
    assert "folded" in command("bands si.cif --dry-run")["warnings"][0]
    assert "would be refused" in command("run si.cif --dry-run --max-memory 0.001", 2)["message"]
    assert sorted(path.name for path in Path().iterdir()) == ["h2.xyz", "si.cif"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run", "Give a structure"),
        ("run missing.cif", "No such file"),
        ("run si.cif --format vasp", "Cannot read"),
        ("run h2.xyz", "--vacuum"),
        ("run si.cif --encut 400", "Use ecut"),
        ("run si.cif --ecut 20", "Hartree"),
        ("run si.cif --magmoms 1,2", "each of the 8"),
        ("run si.cif --magmoms Fe=2", "names no atom"),
        ("run si.cif --pbc TT", "TTF"),
        ("run si.cif -o si.cif/x", "--output"),
        ("relax si.cif --fmax 0", "not positive"),
        ("relax si.cif --pressure 3", "--cell"),
        ("relax h2.xyz --vacuum 4 --cell", "periodic axis"),
        ("bands si.cif --path GQ", "G, M, R, X"),
        ("bands h2.xyz --vacuum 4", "molecule"),
        ("dos si.cif --emin 7", "--emax"),
        ("dos si.cif --dos-kpts 0x0x0", "kpts"),
        ("eos h2.xyz --vacuum 4", "crystal"),
        ("converge si.cif --ecut 300 --kpts 2x2x2", "nothing to converge"),
        ("fetch Xx", "neither an element nor a table"),
    ],
)
def test_bad_input_is_refused_before_any_work(command, line, words):
    result = command(line, 2)
    assert result["status"] == "bad_input" and words in result["message"]
    assert not list(Path().glob("*.log"))


def test_an_unconverged_scf_and_an_interruption_have_their_codes(command, monkeypatch):
    assert "--maxiter" in command(f"run si.cif {CHEAP} --maxiter 1", 3)["message"]

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(AdaptiveDFT, "calculate", interrupt)
    assert command(f"run si.cif {CHEAP}", 130)["status"] == "interrupted"


def test_fetch_fills_the_cache_from_a_mirror(command, monkeypatch, tmp_path):
    (tmp_path / "Al").mkdir()
    (tmp_path / "Al" / "Al_std.upf").write_bytes(b"content")
    monkeypatch.setattr(dojo, "entries", lambda: {"Al": dojo.DojoEntry(20, hashlib.sha256(b"content").hexdigest())})
    monkeypatch.setenv("ASE_ADAPTIVE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        monkeypatch.setenv(dojo.MIRROR_VARIABLE, f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            result = command("fetch")
        finally:
            server.shutdown()
    assert result["cache"] == str(tmp_path / "cache")
    assert [Path(name).read_bytes() for name in result["files"]] == [b"content"]


def test_it_runs_as_a_module():
    done = subprocess.run([sys.executable, "-m", "ase_adaptive", "run", "missing.cif"], capture_output=True, text=True)
    assert done.returncode == 2 and not done.stdout and "Traceback" not in done.stderr


@slow
def test_vacuum_keeps_together_what_a_file_wrapped(command):
    energies = []
    for z in 2, -0.4:
        Atoms("H2", [(0, 0, z), (0, 0, z + 0.8)], cell=(5, 5, 5), pbc=True).write("h2.cif")
        energies.append(command("run h2.cif --pbc FFF --vacuum 3 --ecut 100")["energy"])
    assert energies[0] == pytest.approx(energies[1], abs=1e-5)


def test_the_primitive_cell_of_an_alloy_is_refused_too(command):
    alloy = bulk("Al", cubic=True)
    alloy.info["occupancy"] = {str(site): {"Al": 0.6, "Mg": 0.4} for site in range(4)}
    alloy.new_array("spacegroup_kinds", np.arange(4))
    alloy.write("alloy.cif")
    assert "partially occupied" in command("run alloy.cif --primitive --dry-run", 2)["message"]


@slow
def test_the_next_command_keeps_the_magnetism_and_the_constraints_of_a_relaxation(command):
    atoms = Atoms("Si2", [(0, 0, 0), (0.3, 0, 2.3)], cell=(5, 5, 7), pbc=True)
    atoms.set_constraint([FixAtoms([0]), FixScaled([1], (True, False, False))])
    atoms.write("si2.vasp")
    cheap = "--ecut 100 --kpts 1x1x1"
    first = command(f"relax si2.vasp {cheap} --spinpol true --steps 1 --fmax 1e-3", 4)
    assert "si2-relax.traj" in first["message"] and any("constraints" in text for text in first["warnings"])
    assert command(f"run si2-relax.extxyz {cheap}")["magmom"] == pytest.approx(2, abs=0.01)
    second = command(f"relax si2-relax.traj {cheap} --steps 1 --fmax 1e-3", 4)
    assert second["positions"][1][0] == pytest.approx(0.3) and second["positions"][1][2] != first["positions"][1][2]


@pytest.mark.parametrize("kpts", ["1.4", "1.4 --gamma"])
def test_eos_holds_the_mesh_of_run_and_the_grid_of_its_largest_cell(command, kpts):
    run, eos = (command(f"{name} si.cif --kpts {kpts} --dry-run")["parameters"] for name in ("run", "eos --range 40"))
    assert eos["kpts"] == run["kpts"] and eos["gpts"] > run["gpts"]


@pytest.mark.parametrize("line", ["bands si.json -o si", "run si.json --save si.json", "dos si.json --txt si.json"])
def test_the_structure_file_is_never_written_to(command, line):
    bulk("Si").write("si.json")
    before = Path("si.json").read_bytes()
    assert "would replace" in command(line, 2)["message"] and Path("si.json").read_bytes() == before


def test_a_reader_that_has_left_causes_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    words = [sys.executable, "-m", "ase_adaptive", "run", "si.cif", "--dry-run"]
    done = subprocess.run(words, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


def test_rounded_coordinates_get_their_symmetry_back(command, capsys):
    atoms = bulk("AlP", "wurtzite", 3.9)
    atoms.set_scaled_positions([(0.3333, 0.6667, 0), (0.6667, 0.3333, 0.5)] * 2)
    atoms.symbols, atoms.positions[2:, 2] = "Al2P2", atoms.positions[2:, 2] + 2.4
    atoms.write("rounded.vasp", direct=True)
    main(["run", "rounded.vasp", "--dry-run"])
    assert "--symmetrise" in capsys.readouterr().err
    lines = (f"run rounded.vasp --dry-run {option}" for option in ("", "--symmetrise", "--primitive"))
    rough, *restored = (command(line)["parameters"]["symmetry_operations"] for line in lines)
    assert rough < 12 and restored == [12, 12]
