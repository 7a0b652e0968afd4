import copy
import io
import json
import pickle
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError, InputError
from ase.io.jsonio import decode, encode

from ase_adaptive.parameters import (
    DEFAULTS,
    RUNTIME_KEYWORDS,
    UNSAVED_KEYWORDS,
    Convergence,
    HubbardSetting,
    Settings,
    SmearingSetting,
    is_path,
    normalise,
)

# A keyword, its plain form, and other ways to type the same thing.
SPELLINGS = [
    ("xc", "PBEsol", ["pbesol", np.str_("PBESOL")]),
    ("pseudopotentials", "gth", ["GTH"]),
    ("pseudopotentials", "pseudodojo-0.4.1-pbe", ["PseudoDojo-0.4.1-PBE"]),
    ("pseudopotentials", "./gth", [Path("gth"), "gth/"]),
    ("pseudopotentials", "My/Folder", [Path("My/Folder"), "My/Folder/"]),
    ("pseudopotentials", {"Si": "GTH-PBE-q4", "2": "C.upf"}, [{"SI": "gth-pbe-Q4", np.int64(2): Path("C.upf")}]),
    ("ecut", 400.0, [400, np.float32(400), np.array(400)]),
    ("kpts", [4, 4, 2], [(4, 4, 2), np.array([4, 4, 2]), (np.int32(4), 4.0, 2), {"size": (4, 4, 2), "gamma": None}]),
    ("kpts", [1, 1, 1], [{}]),
    ("kpts", {"size": [2, 2, 2], "gamma": True}, [{"Gamma": np.True_, "size": np.array([2, 2, 2])}]),
    ("kpts", {"density": 3.0}, [3, np.float64(3)]),
    ("kpts", [[0.0, 0.0, 0.0]], [[(0, 0, 0)], np.zeros((1, 3)), {"kpts": [np.zeros(3)]}]),
    ("kpts", {"path": "GX", "npoints": 5}, [{"path": "GX", "npoints": np.int64(5), "density": None}]),
    ("smearing", ["marzari-vanderbilt", 0.5], [("Cold", 0.5), ("Marzari_Vanderbilt", np.float32(0.5))]),
    ("smearing", ["methfessel-paxton", 0.2, 1], [("MP", 0.2)]),
    ("smearing", ["gaussian", 0.2], [("methfessel-paxton", 0.2, 0)]),
    ("nbands", 8, [8.0, np.int8(8)]),
    ("spinpol", True, [np.True_, 1]),
    ("hubbard", {"Ni": 6.0, "0": {"2p": 4.0}}, [{"ni": 6, 0: {"2P": 4}}]),
    ("hubbard", None, [{}]),
    ("dispersion", "d3bj", ["D3(BJ)"]),
    ("gpts", [24, 24, 36], [np.array([24, 24, 36])]),
    ("damping", "paper", ["Paper"]),
    ("anderson", "auto", ["AUTO"]),
    ("anderson", 0, [np.int64(0)]),
    ("convergence", {"energy": 1e-8, "forces": 1e-3, "stress": 1e-4}, [{"Energy": 1e-8}]),
    ("checkpoint", "run/state.npz", [Path("run/state.npz")]),
]


def settings(**keywords):
    return Settings.from_mapping(DEFAULTS | normalise(keywords))


@pytest.mark.parametrize(("keyword", "plain", "others"), SPELLINGS)
def test_every_spelling_gives_the_plain_form(keyword, plain, others):
    for typed in [plain, decode(encode(plain)), *others]:
        found = normalise({keyword: typed})[keyword]
        assert found == plain
        assert json.dumps(found, sort_keys=True) == json.dumps(plain, sort_keys=True)


def test_a_band_path_survives_json_as_a_path():
    path = bulk("Si").cell.bandpath("GXL", npoints=7)
    plain = normalise({"kpts": path})
    assert is_path(plain["kpts"])
    assert normalise(json.loads(json.dumps(plain))) == plain
    assert normalise(decode(encode({"kpts": path.todict()}))) == plain
    assert not is_path(normalise({"kpts": path.kpts})["kpts"])


def test_a_fixed_moment_is_never_taken_for_a_switch():
    forms = [normalise({"fixmagmom": value}) for value in (False, 0, True, 1)]
    for i, first in enumerate(forms):
        assert normalise(json.loads(json.dumps(first))) == pickle.loads(pickle.dumps(first)) == copy.deepcopy(first)
        for j, second in enumerate(forms):
            assert (first == second) == (i == j)
            assert (first["fixmagmom"] != second["fixmagmom"]) == (i != j)


def test_live_objects_pass_through():
    live = {"txt": io.StringIO(), "bandpath": bulk("Al").cell.bandpath()}
    assert all(value is live[keyword] for keyword, value in normalise(live).items())


@pytest.mark.parametrize(
    ("keyword", "bad_values", "message"),
    [
        ("ecut", [30], "816 for 30 Ha, or ecut=408 for 30 Ry"),
        ("ecut", [-400, 0, True, "400", np.nan, np.inf, 10**400, [400], 400j], "positive energy in eV"),
        ("ecut_smoothing", [-1, None], "0 or more"),
        ("xc", ["B3LYP"], "hybrid"),
        ("exchange", [0.25, "HSE06", {"alpha": 0.25}], "'fraction', 'omega'"),
        ("exchange", [{"fraction": 0}, {"fraction": 25}, {"fraction": True}], "a fraction above 0"),
        ("exchange", [{"omega": -0.2}, {"omega": 1e-9}, {"omega": 1e9}], "a screening in 1/Å"),
        ("exchange", [{"qpts": 2}, {"qpts": (2, 2)}], "three whole numbers"),
        ("exchange", [{"ecut": 40}], "probably in Hartree"),
        ("exchange", [{"singularity": "none"}], "wigner-seitz"),
        ("xc", [None, {"name": "PBE"}], "a name"),
        ("pseudopotentials", [None, "", 3], "a folder"),
        ("pseudopotentials", [{"Xx": "a"}, {-1: "a"}, {True: "a"}], "chemical symbol"),
        ("pseudopotentials", [{1: "a", "1": "b"}], "twice"),
        ("kpts", [(4, 4), (0, 0, 0), (0.5, 0.5, 0.5), (True, True, True)], "a single point"),
        ("kpts", ["4 4 4", []], "a mesh such as"),
        ("kpts", [[[0, 0, 0, 1]], [[0, 0, 0], [0, 0]], [[0, 0, np.nan]], ["4", "4", "4"]], r"\(n, 3\)"),
        ("kpts", [{"size": (2, 2, 2), "density": 3}], "not both"),
        ("kpts", [{"sise": (2, 2, 2)}], "Did you mean 'size'"),
        ("kpts", [{"kpts": [[0, 0, 0]], "weights": [1]}], "weights"),
        ("kpts", [{"labelseq": "GX"}], "BandPath"),
        ("smearing", [0.1, "gaussian", {"name": "gaussian"}], "a name and a width"),
        ("smearing", [("gaussian", 0)], "smearing=None"),
        ("smearing", [("gausian", 0.1)], "Did you mean 'gaussian'"),
        ("smearing", [("gaussian", 0.1, 1), ("mp", 0.1, 1.5), ("mp", 0.1, 99)], "order"),
        ("nbands", [0, -4, 2.5, True, "200%"], "whole number"),
        ("symmetry", ["off", {"point_group": False}, None, 2], "True or False"),
        ("hubbard", [{"Ni": {"2d": 4}}], "a shell"),
        ("hubbard", [{"Ni": -1}, {"Ni": {}}], "U in eV"),
        ("dispersion", ["d3", True], "d3bj"),
        ("damping", [0, True, None], "positive"),
        ("convergence", [1e-6, {"density": 1e-4}], "'energy', 'forces', 'stress'"),
        ("convergence", [{"forces": 0}], "bound on the forces"),
        ("txt", [3, False], "an open file"),
        ("communicator", ["world"], "mpi4py"),
        ("bandpath", ["GX"], "BandPath"),
        ("gpts", [(32, 32, 10**30)], "at most"),
        ("anderson", [1e30], "at most"),
    ],
)
def test_bad_values_are_refused(keyword, bad_values, message):
    for value in bad_values:
        with pytest.raises(InputError, match=f"{keyword}.*{message}"):
            normalise({keyword: value})


@pytest.mark.parametrize("keyword", DEFAULTS)
def test_odd_values_raise_nothing_but_input_error(keyword):
    oddities = [object(), b"x", {1, 2}, {None: None}, [None] * 3, [[]], np.eye(2), np.array(["a"]), "\0", np.nan]
    for value in oddities:
        with pytest.raises(InputError):
            normalise({keyword: value})


@pytest.mark.parametrize(
    ("typed", "ours"),
    [
        ("ecutt", "'ecut'"),
        ("KPTS", "'kpts'"),
        ("restrat", "'restart'"),
        ("ENCUT", "Use ecut"),
        ("ecutwfc", "Use ecut"),
        ("occupations", "Use smearing"),
        ("mixer", "Use damping"),
        ("nspin", "Use spinpol"),
        ("label", "when the calculator is created"),
        ("zzzz", "The keywords are protocol, xc, "),
    ],
)
def test_unknown_keywords_point_to_ours(typed, ours):
    with pytest.raises(InputError, match=ours):
        normalise({typed: 1})


def test_all_faults_are_reported_at_once():
    with pytest.raises(InputError, match=r"(?s)nbands.*encut"):
        normalise({"nbands": 0, "xc": "LDA", "encut": 400})


def test_a_missing_library_is_a_setup_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "pylibxc", None)
    with pytest.raises(CalculatorSetupError, match="pylibxc"):
        normalise({"xc": "GGA_X_B88"})


def test_defaults():
    assert normalise(DEFAULTS) == DEFAULTS == json.loads(json.dumps(DEFAULTS))
    assert [field.name for field in fields(Settings)] == list(DEFAULTS)
    assert {"txt", "communicator", "checkpoint", "threads", "bandpath"} == UNSAVED_KEYWORDS
    assert {"max_memory", "maxiter", "warm_start"} | UNSAVED_KEYWORDS == RUNTIME_KEYWORDS
    default = settings()
    assert default.smearing == SmearingSetting("gaussian", 0.1, 0)
    assert default.convergence == Convergence(1e-6, 1e-3, 1e-4)
    assert (default.anderson, default.hubbard, default.gpts) == (None, (), None)


def test_settings_are_typed():
    chosen = settings(hubbard={"Ni": 6, 3: {"2p": 4}}, gpts=[8, 9, 10], anderson=0, smearing=("mp", 0.2, 2))
    assert set(chosen.hubbard) == {HubbardSetting("Ni", None, 6.0), HubbardSetting(3, "2p", 4.0)}
    assert (chosen.gpts, chosen.anderson, chosen.smearing.order) == ((8, 9, 10), 0, 2)


@pytest.mark.parametrize("keywords", [{"spinpol": False, "fixmagmom": 2}, {"ecut": 100, "ecut_smoothing": 100}])
def test_contradictions_are_refused(keywords):
    with pytest.raises(InputError):
        settings(**keywords)


def test_every_keyword_is_documented():
    reference = (Path(__file__).parents[2] / "docs" / "keywords.md").read_text(encoding="utf-8")
    assert [keyword for keyword in DEFAULTS if f"| `{keyword}` |" not in reference] == []


def test_an_ordinary_setup_imports_nothing_slow():
    script = """
import sys
from ase import Atoms
from ase_adaptive.planning.checks import atoms_warnings, check_atoms
from ase_adaptive.parameters import DEFAULTS, Settings, normalise
from ase_adaptive.planning.sampling import resolve_kpts
atoms = Atoms("H", cell=[3, 3, 9], pbc=[1, 1, 0])
check_atoms(atoms)
atoms_warnings(atoms, Settings.from_mapping(DEFAULTS))
for kpts in None, (2, 2, 1), {"density": 3, "gamma": True}, [(0, 0, 0)]:
    resolve_kpts(kpts, atoms)
assert not {"ase.dft.kpoints", "scipy.optimize", "mpi4py", "pylibxc"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("lsol", "solvation"),
        ("properties", "ask the atoms"),
        ("lreal", "The keywords are"),
        ("pressure", "The keywords are"),
        ("pseudo", "Did you mean 'pseudopotentials'"),
        ("smering", "Did you mean 'smearing'"),
        ("kspacing", "spacing"),
    ],
)
def test_a_hint_is_never_an_unrelated_keyword(name, hint):
    with pytest.raises(InputError, match=hint):
        normalise({name: 1})
