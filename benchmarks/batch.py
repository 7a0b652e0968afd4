"""What a batch promises.

    python benchmarks/batch.py kills    100 structures with three bad ones, killed five times, against single runs
    python benchmarks/batch.py workers  the time of two workers against one, each on one core
    python benchmarks/batch.py memory   the driver's memory over 10,000 structures, with a stand-in for the calculation

It needs a POSIX system, and `memory` needs Linux.
"""

import argparse
import os
import pickle
import random
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import Executor, Future
from contextlib import chdir, closing, suppress
from pathlib import Path

import ase.db
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.io import read, write

from ase_adaptive import AdaptiveDFT, run_batch
from ase_adaptive.batch.records import Outcome
from ase_adaptive.jobs.relaxation import calculated
from ase_adaptive.jobs.status import Status

TINY = {"ecut": 80, "kpts": (1, 1, 1)}


def cells(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        atoms = bulk("Si", a=rng.uniform(5.3, 5.6))
        atoms.rattle(0.05, rng=rng)
        yield atoms


def command(source, database, options):
    return [sys.executable, "-m", "ase_adaptive", "batch", source, "--db", database, "-q", *options.split()]


def count_rows(database):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"file:{database}?mode=ro", uri=True)) as connection:
        return connection.execute("SELECT COUNT(*) FROM systems").fetchone()[0]
    return 0


def kills():
    structures = list(cells(100))
    structures[13].positions[1] = structures[13].positions[0]
    structures[47] = Atoms("Si", cell=[400] * 3, pbc=True)  # more memory than there is
    structures[81].symbols[0] = "Og"  # no pseudopotential
    write("cells.traj", structures)
    line, rng = command("cells.traj", "kills.db", "--workers 2 --ecut 80 --kpts 1x1x1"), random.Random(0)
    for number, goal in enumerate(sorted(rng.sample(range(1, 85), 5))):
        with subprocess.Popen(line, start_new_session=True, stdout=subprocess.DEVNULL) as process:
            while count_rows("kills.db") < goal and process.poll() is None:
                time.sleep(0.05)
            time.sleep(rng.uniform(0, 0.2))
            (os.kill if number % 2 else os.killpg)(process.pid, signal.SIGKILL)
        print(f"Killed {'the driver' if number % 2 else 'all processes'} at {count_rows('kills.db')} rows", flush=True)
    subprocess.run(line)
    rows, differences = list(ase.db.connect("kills.db").select(sort="index")), []
    for row in rows:
        if row.status == "ok":
            atoms = read(row.source)
            atoms.calc = AdaptiveDFT(**TINY, txt=None, threads=1)
            differences.append(abs(atoms.get_potential_energy() - row.energy))
    print(f"{len(rows)} rows, {len(differences)} ok, at most {max(differences):.1e} eV from single runs")
    assert [row.index for row in rows] == list(range(100))
    assert [row.index for row in rows if row.status != "ok"] == [13, 47, 81]
    assert max(differences) < 2e-6  # the default convergence, for two atoms


def workers():
    write("cells.traj", list(cells(40)))
    subprocess.run(command("cells.traj@0", "first.db", "--kpts 3x3x3"), check=True)  # fills the caches
    seconds = {}
    for count in 1, 2:
        began = time.perf_counter()
        subprocess.run(command("cells.traj", f"{count}.db", f"--workers {count} --threads 1 --kpts 3x3x3"), check=True)
        seconds[count] = time.perf_counter() - began
    print(f"One worker {seconds[1]:.1f} s, two {seconds[2]:.1f} s: {seconds[1] / seconds[2]:.2f} times as fast")


class StandIn(Executor):
    """Answers each order with one stored result, and notes the driver's resident memory."""

    def __init__(self, atoms):
        atoms.calc = AdaptiveDFT(**TINY, txt=None)
        self.answer, self.orders = pickle.dumps(Outcome(Status.OK, frame=calculated(atoms, True))), 0

    def submit(self, *arguments):
        self.orders += 1
        if self.orders in (100, 1000, 2000, 5000, 10_000):
            resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
            print(f"{resident / 1e6:.1f} MB at structure {self.orders}", flush=True)
        future = Future()
        future.set_result(pickle.loads(self.answer))
        return future


def memory():
    with open("queue.xyz", "w") as stream:
        for atoms in cells(10_000):
            atoms.write(stream, format="extxyz")
    print(run_batch("queue.xyz", "memory.db", executor=StandIn(next(cells(1))), quiet=True, **TINY))


if __name__ == "__main__":
    parts = {"kills": kills, "workers": workers, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    warnings.simplefilter("ignore")  # the cutoff is tiny on purpose
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            parts[name]()
