import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.library import functional_warnings, load_pseudopotentials
from tests.pseudo_files import write_cp2k, write_upf
from tests.xc.conftest import pylibxc  # noqa: F401


@pytest.mark.parametrize(
    ("functional", "family"), [("LDA", "PADE"), ("LDA_X+LDA_C_CHACHIYO", "PADE"), ("PBE", "PBE"), ("RPBE", "PBE")]
)
def test_the_embedded_table_follows_the_functional(functional: str, family: str) -> None:
    first, oxygen, second = load_pseudopotentials(["Mg", "O", "Mg"], "GTH", functional)
    assert first is second
    assert (first.name, oxygen.name) == (f"GTH-{family}-q2", f"GTH-{family}-q6")


def test_a_dict_mixes_sources_and_an_index_wins(tmp_path: Path) -> None:
    path = write_cp2k(tmp_path / "As-q5.gth", ("As", "GTH-PBE-q5"))
    choice = {"ga": "GTH-PBE-q13", "1": "GTH-PBE-q3", np.int64(2): path, "As": tmp_path, "H": "gth", "O": "unused"}
    pseudos = load_pseudopotentials(["Ga", "Ga", "As", "As", "H"], choice, "PBE")
    assert [p.name for p in pseudos] == ["GTH-PBE-q13", "GTH-PBE-q3", "As-q5.gth", "As-q5.gth", "GTH-PBE-q1"]
    assert pseudos[2] is pseudos[3]


def test_the_cache_follows_the_content_of_a_file(tmp_path: Path) -> None:
    path = write_cp2k(tmp_path / "Ga.gth", ("Ga", "GTH-PBE-q3"))
    (first,) = load_pseudopotentials(["Ga"], str(tmp_path), "PBE")
    assert load_pseudopotentials(["Ga"], path, "PBE")[0] is first
    write_cp2k(path, ("Ga", "GTH-PBE-q13"))
    assert load_pseudopotentials(["Ga"], path, "PBE")[0].valence == 13


@pytest.mark.parametrize(
    ("symbol", "choice", "message"),
    [
        ("X", "gth", "not a chemical element"),
        ("Pu", "gth", "no PBE entry for Pu"),
        ("Ce", "pseudodojo", "no pseudopotential for Ce"),
        ("Si", "sssp", "does not exist"),
        ("Si", None, "cannot be None"),
        ("Si", {"Si": "GTH-PBE-q12"}, "GTH-PADE-q4, GTH-PBE-q4"),
        ("Si", {"C": "gth"}, "no entry for Si"),
        ("Si", {"Silicon": "gth"}, "the key 'Silicon'"),
        ("Si", {"Si": "gth", 1: "gth"}, "indices are 0 to 0"),
        ("Si", {"Si": "gth", "si": "GTH-PBE-q4"}, "two different entries"),
    ],
)
def test_bad_choices_are_explained(symbol: str, choice: Any, message: str) -> None:
    with pytest.raises(BadInput, match=message):
        load_pseudopotentials([symbol], choice, "PBE")


def test_a_file_for_another_element_is_refused(tmp_path: Path) -> None:
    shutil.move(write_cp2k(tmp_path / "C.gth", ("C", "GTH-PBE-q4")), tmp_path / "Si.gth")
    with pytest.raises(BadInput, match=r"Si\.gth is a pseudopotential for C, not Si"):
        load_pseudopotentials(["Si"], tmp_path, "PBE")


@pytest.mark.parametrize("xc", ["PBE", "GGA_X_PBE+GGA_C_PBE"])
def test_a_foreign_functional_is_warned_about_once(xc: str, request: pytest.FixtureRequest) -> None:
    if xc != "PBE":
        request.getfixturevalue("pylibxc")
    pseudos = load_pseudopotentials(["Si", "Si", "O"], {"Si": "GTH-PADE-q4", "O": "gth"}, "PBE")
    (warning,) = map(str, functional_warnings(pseudos, xc))
    assert "of Si (GTH-PADE-q4) was made for LDA" in warning
    assert list(functional_warnings(pseudos[:2], "LDA")) == []


def test_reading_a_file_imports_nothing_heavy(tmp_path: Path) -> None:
    write_upf(tmp_path / "Mg.upf", ("Mg", "GTH-PBE-q2"))
    script = (
        "import sys, ase_adaptive; before = set(sys.modules)\n"
        "from ase_adaptive.pseudo.library import load_pseudopotentials\n"
        "load_pseudopotentials(['Mg'], sys.argv[1], 'PBE')[0].ecut\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=True)
    assert not {"scipy", "pooch", "requests", "ase"} & set(done.stdout.split())
