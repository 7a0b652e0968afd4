"""Batches on real processes, real MPI and a real cluster of Dask, and what a kill does to them."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest
from ase.calculators.calculator import CalculationFailed
from ase.io import write

from ase_adaptive import run_batch
from ase_adaptive.batch import isolation
from ase_adaptive.cli.main import main
from tests.batches import CHEAP, OPTIONS, Mishap, alone, molecule, molecules, rows
from tests.calculations import WHOLE_CALCULATIONS, run_script
from tests.runtime.test_mpi import mpiexec  # noqa: F401

pytestmark = [*WHOLE_CALCULATIONS, pytest.mark.skipif(os.name != "posix", reason="needs signals and locks")]
ROOT = Path(__file__).parents[2]


def assert_as_single_runs(structures):
    energies = [row.energy for row in rows(status="ok")]
    assert energies == pytest.approx([alone(atoms).get_potential_energy() for atoms in structures], abs=1e-6)


def wait_for(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_kill_or_a_lack_of_memory_costs_only_its_structure():
    first, last = molecules(2)
    bad = [molecule(constraint=Mishap("kill")), molecule(), molecule(constraint=Mishap("memory"))]
    bad[1].cell *= 300
    summary = run_batch([first, *bad[:2], last, bad[2]], "results.db", workers=2, quiet=True, **CHEAP)
    assert summary.counts == {"ok": 2, "failed": 2, "bad_input": 1}
    for row, reason in zip(rows(selection="status!=ok"), ["killed by SIGKILL", "GB", "ran out of memory"], strict=True):
        assert reason in row.message
    assert_as_single_runs([first, last])
    assert "max_memory" not in rows()[0].calculator_parameters
    assert isolation._idle == isolation._busy == []


def test_the_workers_divide_cores_and_memory(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("ase_adaptive.runtime.machine.allowed_cores", lambda: frozenset(range(12)))
    monkeypatch.setattr("ase_adaptive.runtime.machine.cpu_quotas", list)
    two, four = isolation._share(2), isolation._share(4)
    assert (two["threads"], four["threads"]) == (6, 3)
    assert two["max_memory"] == pytest.approx(2 * four["max_memory"])


def test_a_broken_pool_is_replaced_and_a_closed_one_blames_no_structure():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        structures = [molecule(constraint=Mishap("pool")), molecule(1.0)]
        assert run_batch(structures, "results.db", executor=pool, quiet=True, **CHEAP).counts == {"ok": 2}
    assert Path("struck").exists()
    with ThreadPoolExecutor(1) as closed:
        pass
    with pytest.raises(CalculationFailed, match="executor has stopped"):
        run_batch([molecule(1.1)], "results.db", executor=closed, quiet=True, **CHEAP)
    assert len(rows()) == 2


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT] if os.name == "posix" else [])
def test_a_second_command_shares_the_work_and_takes_over_when_the_first_dies(batch, number):
    script = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would inherit "ignore"
from ase_adaptive import run_batch
from tests.batches import *
run_batch([molecule(0.8), molecule(constraint=Mishap("hang"))], "results.db", workers=1, **CHEAP)
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen([sys.executable, "-c", script], env=environment, stderr=subprocess.PIPE) as first:

        def structures():
            yield from [molecule(0.8), molecule(constraint=Mishap("hang")), molecule(1.0)]
            assert [row.index for row in rows()] == [0, 2]  # the one in between is still the first command's
            first.send_signal(number)

        try:
            wait_for(lambda: Path("hanging").exists() and rows())
            summary = batch(structures())
            first.communicate(timeout=20)  # the pipe closes only once its worker has ended too
        finally:
            first.kill()
    assert (summary.orders, summary.counts, len(rows())) == (2, {"ok": 3}, 3)


def test_without_locks_the_work_may_double_but_no_row_does(batch):
    class Slow(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            inner.append(batch([molecule()]))  # one process cannot lock itself out
            return super().submit(lambda: isolation.Outcome(isolation.Status.FAILED, "Too late."))

    inner = []
    with Slow(1) as executor:
        assert run_batch([molecule()], "results.db", executor=executor, quiet=True, **CHEAP).counts == {"ok": 1}
    assert inner[0].orders == 1 and [row.status for row in rows()] == ["ok"]


def test_the_command_on_mpi(mpiexec, tmp_path):  # noqa: F811
    write("in.xyz", [*molecules(3), molecule(0.01)])
    words = ["batch", "in.xyz", "--db", "results.db", "--executor", "mpi", "--json", "--threads", "1", *OPTIONS]
    script = f"import sys\nfrom ase_adaptive.cli.main import main\nsys.exit(main({words}))"
    result = run_script(script, tmp_path, mpiexec, "-n", "2")
    assert result.returncode == 4, result.stderr
    assert json.loads(result.stdout)["counts"] == {"ok": 3, "bad_input": 1}
    assert_as_single_runs(molecules(3))


def test_the_command_on_dask(capsys):
    if find_spec("distributed") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs distributed")
    from distributed import LocalCluster

    write("in.xyz", molecules(3))
    words = ["batch", "--db", "results.db", "--json", *OPTIONS]
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None, **loopback
    ) as cluster:
        assert main([*words, "in.xyz@:2", "--executor", "dask", "--scheduler", cluster.scheduler_address]) == 0
    assert "2/2  ok  in.xyz@" in capsys.readouterr().err
    assert main([*words, "in.xyz", "--executor", "dask", "--workers", "1"]) == 0
    assert json.loads(capsys.readouterr().out)["calculated"] == 1
    assert_as_single_runs(molecules(3))
    assert main(["batch", "--db", "results.db", "--export", "set.xyz", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["exported"] == 3
