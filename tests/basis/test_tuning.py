import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from ase_adaptive.basis import tuning
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import Transforms
from ase_adaptive.errors import BadInput, MissingLibrary
from tests.builders import SKEWED, grid_for, needs_compiler
from tests.calculations import run_script, silicon


def tuned(orbitals: int = 10**9) -> Transforms:
    grid = grid_for(SKEWED, 2.0)
    return tuning.fastest_transforms(
        grid, [Sphere.around(np.full(3, 0.1), SKEWED, 2.0)], grid.shape, False, orbitals, True
    )


@pytest.fixture
def timed(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> list[str]:
    """The methods that were timed, in a private cache, on a made-up processor where "hybrid" wins."""
    pytest.importorskip("pyfftw")
    monkeypatch.setenv("ASE_ADAPTIVE_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv(tuning.SWITCH, raising=False)
    monkeypatch.setenv("ASE_ADAPTIVE_COMPILE", "0")
    methods, measure = [], tuning._seconds

    def seconds(transforms: Transforms, *others: object) -> float:
        assert measure(transforms, *others) > 0
        methods.append(transforms.method)
        return 1.0 if transforms.method == "hybrid" else 2.0

    monkeypatch.setattr(tuning, "_seconds", seconds)
    return methods


def test_winner_is_timed_once_and_remembered(timed: list[str]) -> None:
    assert [tuned().method, tuned().method] == ["hybrid", "hybrid"]
    assert timed == list(tuning.TIMED)


def test_small_job_is_not_timed(timed: list[str], tmp_path: Path) -> None:
    assert tuned(orbitals=4).method == "matrix"
    assert not timed
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    "damage",
    [b"", b"\xff\x00", b'{"method": "hyb', b"[]", b"3", b'{"method": "magic"}', b'{"method": "fftw", "wisdom": [1]}'],
)
def test_damaged_entry_is_replaced(timed: list[str], tmp_path: Path, damage: bytes) -> None:
    tuned()
    (entry,) = (tmp_path / "cache").rglob("*.json")
    entry.write_bytes(damage)
    assert tuned().method == "hybrid"
    assert timed == 2 * list(tuning.TIMED)
    assert json.loads(entry.read_bytes())["method"] == "hybrid"


def test_cache_that_cannot_be_made_costs_only_time(timed: list[str], tmp_path: Path) -> None:
    (tmp_path / "cache").write_text("a file where the folder should be")
    assert [tuned().method, tuned().method] == ["hybrid", "hybrid"]
    assert timed == 2 * list(tuning.TIMED)


def test_read_only_cache_costs_only_time(timed: list[str], monkeypatch: pytest.MonkeyPatch) -> None:
    def refuse(*_: object, **__: object) -> None:  # permission bits do not stop root
        raise PermissionError("Read-only file system")

    with monkeypatch.context() as patch:
        patch.setattr("os.mkdir", refuse)
        assert [tuned().method, tuned().method] == ["hybrid", "hybrid"]
    assert timed == 2 * list(tuning.TIMED)


@pytest.mark.parametrize("method", tuning.TIMED)
def test_switch_fixes_the_method(timed: list[str], monkeypatch: pytest.MonkeyPatch, method: str) -> None:
    monkeypatch.setenv("ASE_ADAPTIVE_TRANSFORM", method.upper())
    assert tuned().method == method
    assert not timed


@needs_compiler
def test_compiled_transforms_need_no_timing(timed, monkeypatch):
    monkeypatch.delenv("ASE_ADAPTIVE_COMPILE")
    assert [tuned().method, tuned(orbitals=4).method] == ["compiled", "matrix"]
    assert not timed


def test_compiled_transforms_are_refused_by_name_where_there_are_none(timed, monkeypatch):
    monkeypatch.setenv(tuning.SWITCH, "compiled")
    with pytest.raises(MissingLibrary, match="llvmlite"):
        tuned()


def test_unknown_switch_lists_the_methods(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("ASE_ADAPTIVE_TRANSFORM", "fast")
    with pytest.raises(BadInput, match="matrix, hybrid, fftw"):
        tuned()


def test_without_pyfftw_a_remembered_choice_is_passed_over_and_kept(timed, monkeypatch):
    assert tuned().method == "hybrid"
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pyfftw", None)
        assert tuned().method == "matrix"
        patch.setenv(tuning.SWITCH, "hybrid")
        with pytest.raises(MissingLibrary, match="pip install pyfftw"):
            tuned()
    assert tuned().method == "hybrid" and timed == list(tuning.TIMED)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ecut=.* is far below")
def test_a_job_that_is_worth_timing_runs_without_pyfftw_and_llvmlite(tmp_path):
    script = """
import sys
sys.modules["pyfftw"] = sys.modules["llvmlite"] = None
from ase_adaptive.basis import tuning
from tests.builders import needs_compiler
from tests.calculations import silicon
tuning.WORTH_TIMING = tuning.WORTH_COMPILING = 0
print(silicon().get_potential_energy())
"""
    result = run_script(script, tmp_path)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(silicon().get_potential_energy(), abs=1e-6)


@pytest.mark.parametrize(
    ("python", "system", "machine", "release", "has_wheel"),
    [
        ("3.11", "linux", "x86_64", "5.14.0-427.20.1.el9_4.x86_64", True),
        ("3.14", "linux", "aarch64", "6.1.0-21-arm64", True),
        ("3.15", "linux", "x86_64", "6.1.0-21-amd64", False),
        ("3.12", "linux", "ppc64le", "6.1.0", False),
        ("3.12", "win32", "AMD64", "11", True),
        ("3.12", "win32", "ARM64", "11", False),
        ("3.12", "darwin", "arm64", "22.6.0", False),
        ("3.12", "darwin", "arm64", "23.0.0", True),
        ("3.12", "darwin", "x86_64", "22.6.0", True),
        ("3.12", "darwin", "x86_64", "21.6.0", False),
    ],
)
def test_pyfftw_is_required_only_where_it_has_a_wheel(python, system, machine, release, has_wheel):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    markers = [need.marker for need in map(Requirement, project["dependencies"]) if need.name == "pyfftw"]
    host = {"python_version": python, "sys_platform": system, "platform_machine": machine, "platform_release": release}
    assert any(marker.evaluate(host) for marker in markers) == has_wheel
