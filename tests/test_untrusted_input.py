"""Files and keywords are data: they are never run, and cannot use up the machine."""

import ast
import gzip
import shutil
import zipfile
from itertools import islice
from pathlib import Path

import pytest

import ase_adaptive
from ase_adaptive.restart.archive import HEADER
from scripts.fuzzing import READERS, trials
from tests.calculations import run_script
from tests.pseudo_files import write_upf

RUNS_TEXT = {"eval", "exec", "compile", "__import__", "os.system", "os.popen"}
RUNS_DATA = {"pickle", "marshal", "shelve", "subprocess"}
# A batch starts its own workers, and talks to them through pipes. No file is unpickled.
OF_WORKERS = {
    "batch/driver.py": {"pickle"},
    "batch/calculation.py": {"pickle"},
    "batch/isolation.py": {"pickle", "subprocess"},
}


def test_the_package_has_no_means_to_run_text() -> None:
    calls, imports = set(), set()
    for path in Path(ase_adaptive.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call):
                calls |= {ast.unparse(part) for part in (node.func, *node.keywords)}
            elif isinstance(node, ast.Import):
                allowed = OF_WORKERS.get(f"{path.parent.name}/{path.name}", set())
                imports |= {alias.name for alias in node.names} - allowed
            elif isinstance(node, ast.ImportFrom):
                imports.add(node.module)
    assert {"allow_pickle=False", "json.loads"} <= calls and "numpy" in imports
    assert not calls & {*RUNS_TEXT, "allow_pickle=True"} and not imports & RUNS_DATA


@pytest.mark.parametrize("reader", READERS)
def test_mutated_input_is_read_or_refused(reader: str, tmp_path: Path) -> None:
    """Some faults are harmless, so a reader that refuses everything is as wrong as one that takes everything."""
    outcomes = set()
    for count, is_read in enumerate(islice(trials(reader, tmp_path), 200), 1):
        outcomes.add(is_read)
        if count >= 25 and len(outcomes) == 2:
            break
    assert outcomes == {True, False}


@pytest.mark.slow
def test_files_past_the_limits_are_refused_under_a_cap_on_memory_and_time(tmp_path: Path) -> None:
    sound = write_upf(tmp_path / "sound.upf", ("Si", "GTH-PBE-q4")).read_bytes()
    shutil.copy(Path(__file__).parent / "data" / "restart-version-1.npz", tmp_path / "sound.npz")
    (tmp_path / "mesh.upf").write_bytes(sound.replace(b'mesh_size="1800"', b'mesh_size="2000000000"'))
    (tmp_path / "nested.upf").write_bytes(sound.replace(b"<PP_MESH>", b"<A>" * 1000))
    (tmp_path / "packed.upf").write_bytes(gzip.compress(b" " * (20 << 20)) * 100)  # 2 GB when unpacked
    with zipfile.ZipFile(tmp_path / "nested.npz", "w") as archive:
        archive.writestr(HEADER, b"[" * 10**7)
    with zipfile.ZipFile(tmp_path / "packed.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(HEADER, b" " * 10**7)
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (1500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (15,) * 2)
from ase.build import bulk
from ase.calculators.calculator import InputError, ReadError
from ase_adaptive import AdaptiveDFT
for name in "mesh.upf", "nested.upf", "packed.upf", "nested.npz", "packed.npz":
    try:
        keywords = {"restart": name} if name.endswith("npz") else {"pseudopotentials": {"Si": name}}
        AdaptiveDFT(txt=None, **keywords).get_forces(bulk("Si"))
    except (InputError, ReadError) as error:
        print(error)
print(AdaptiveDFT(pseudopotentials={"Si": "sound.upf"}).describe(bulk("Si"))["electrons"] == 8, "of a sound UPF file")
print("energy" in AdaptiveDFT(restart="sound.npz", txt=None).results, "of a sound restart file")
"""
    result = run_script(script, tmp_path, OPENBLAS_NUM_THREADS="1")
    reasons = "from 16 to 20000", "nested more than", "16 MiB", "nested more than", "compression", "True of", "True of"
    assert result.returncode == 0, result.stderr
    for line, reason in zip(result.stdout.splitlines(), reasons, strict=True):
        assert reason in line
