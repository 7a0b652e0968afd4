"""Full disks, unwritable caches, forks, threads and memory limits."""

import errno
import io
import multiprocessing
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError

from ase_adaptive import AdaptiveDFT
from ase_adaptive.basis import tuning
from ase_adaptive.runtime.files import ABANDONED_AFTER, atomic_write
from tests.calculations import WHOLE_CALCULATIONS, aluminium, assert_as_fresh, run_script, silicon

pytestmark = WHOLE_CALCULATIONS


def no_space(*_: object) -> None:
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_loses_neither_the_calculation_nor_the_last_checkpoint(tmp_path: Path) -> None:
    script = """
import resource, signal, warnings
from pathlib import Path
from tests.calculations import *
atoms = silicon(checkpoint="state")
atoms.get_forces()
before = Path("state").read_bytes()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)
atoms.positions[0, 0] += 0.05
with pytest.warns(UserWarning, match="cannot be saved") as caught:
    atoms.get_forces()
assert len(caught) == 1
assert_as_fresh(atoms)
with pytest.raises(OSError):
    atoms.calc.write("state")
assert Path("state").read_bytes() == before
"""
    result = run_script(script, tmp_path)
    assert result.returncode == 0, result.stderr
    assert sorted(os.listdir(tmp_path)) == ["script.py", "state"]


def test_a_log_that_fails_does_not_stop_the_calculation() -> None:
    class Full(io.StringIO):
        flush = no_space

    atoms = silicon(txt=Full())
    with pytest.warns(UserWarning, match="log cannot be written"):
        assert_as_fresh(atoms)


def test_a_home_that_cannot_be_written(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    (tmp_path / "home").touch()  # unlike permissions, a file in the way stops root too
    for name in "ASE_ADAPTIVE_CACHE", "XDG_CACHE_HOME", tuning.SWITCH:
        monkeypatch.delenv(name, raising=False)
    expected = silicon().get_potential_energy()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tuning, "WORTH_TIMING", 0)
    assert silicon().get_potential_energy() == pytest.approx(expected, abs=2e-6)


def test_writers_of_one_file_do_not_mix_and_only_abandoned_drafts_go(tmp_path: Path) -> None:
    old, young = (tmp_path / f".file.00000000-1-0000000{n}.draft" for n in (1, 2))
    for draft in old, young:
        draft.touch()
    os.utime(old, (0, time.time() - 2 * ABANDONED_AFTER))
    with atomic_write(tmp_path / "file") as outer:
        outer.write(b"outer")
        with atomic_write(tmp_path / "file") as inner:
            inner.write(b"the inner one")
        assert (tmp_path / "file").read_bytes() == b"the inner one"
    assert (tmp_path / "file").read_bytes() == b"outer"
    assert sorted(os.listdir(tmp_path)) == [young.name, "file"]


def test_a_link_is_followed_and_a_special_file_is_not_replaced(tmp_path: Path) -> None:
    (tmp_path / "link").symlink_to(tmp_path / "target")
    with atomic_write(tmp_path / "link") as stream:
        stream.write(b"content")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "target").read_bytes() == b"content"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a file"), atomic_write(tmp_path / "pipe"):
        pass


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_goes_on_with_the_parents_calculator() -> None:
    atoms = silicon(threads=2, kpts=(2, 2, 1))
    atoms.get_forces()
    atoms.positions[0, 0] += 0.02
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=lambda: sender.send(atoms.get_potential_energy()), daemon=True)
    worker.start()
    assert receiver.poll(60) and receiver.recv() == pytest.approx(atoms.get_potential_energy(), abs=2e-6)
    worker.join()


def test_calculators_in_two_threads_do_not_disturb_each_other() -> None:
    def systems() -> list[Atoms]:
        return [silicon(threads=2), aluminium(), silicon(0.1), aluminium(0.1, threads=2)]

    expected = [atoms.get_potential_energy() for atoms in systems()]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(Atoms.get_potential_energy, systems())) == pytest.approx(expected, abs=1e-6)


def test_blas_is_left_as_found_whichever_thread_ends_last(tmp_path: Path) -> None:
    script = """
import threading
from ase.calculators.calculator import SCFError
from threadpoolctl import threadpool_info
from tests.calculations import *
def blas():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}
before, during = blas(), set()
first, second = silicon(maxiter=1, convergence=TIGHT), silicon()
began, first_ended = threading.Event(), threading.Event()
thread = threading.Thread(target=second.get_forces)
first.calc.attach(lambda _: (thread.start(), began.wait()))
second.calc.attach(lambda _: (began.set(), first_ended.wait(), during.update(blas())))
with pytest.raises(SCFError):
    first.get_forces()
first_ended.set()
thread.join()
assert during <= {1} and blas() == before, (before, during, blas())
"""
    result = run_script(script, tmp_path, OPENBLAS_NUM_THREADS="2")
    assert result.returncode == 0, result.stderr


def test_max_memory_refuses_and_can_be_raised() -> None:
    atoms = silicon(max_memory=1e-3)
    with pytest.raises(CalculatorSetupError, match=r"max_memory is 0\.001 GB"):
        atoms.get_forces()
    atoms.calc.set(max_memory=4)
    assert_as_fresh(atoms)


def test_a_job_beyond_the_address_space_is_refused_before_it_allocates(tmp_path: Path) -> None:
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (1500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20,) * 2)
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError
from ase_adaptive import AdaptiveDFT
for repeat, kpts in (12, None), (2, (14, 14, 14)):
    atoms = bulk("Si", cubic=True).repeat(repeat)
    if kpts:
        atoms.rattle()
    try:
        AdaptiveDFT(kpts=kpts, txt=None).get_forces(atoms)
    except CalculatorSetupError as error:
        print(error)
"""
    result = run_script(script, tmp_path, OPENBLAS_NUM_THREADS="1")
    assert result.stdout.count("this process may use 1.5 GB. Reduce") == 2, result.stdout + result.stderr


def test_a_write_to_a_missing_folder_leaves_the_results(tmp_path: Path) -> None:
    atoms = silicon()
    energy = atoms.get_potential_energy()
    with pytest.raises(FileNotFoundError):
        atoms.calc.write(tmp_path / "no" / "state")
    atoms.calc.write(tmp_path / "state")
    assert AdaptiveDFT(tmp_path / "state").get_potential_energy() == energy
