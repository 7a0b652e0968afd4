"""Tiny structures for batches, and ways for them to go wrong in a worker."""

import os
import signal
import time
from concurrent.futures import Executor, Future
from pathlib import Path

from ase import Atoms
from ase.constraints import FixAtoms
from ase.db import connect

from ase_adaptive import AdaptiveDFT
from ase_adaptive.batch.calculation import outcome_of

CHEAP = {"xc": "LDA", "ecut": 100, "kpts": (1, 1, 1)}
OPTIONS = ["--xc", "LDA", "--ecut", "100", "--kpts", "1x1x1"]


def molecule(distance=0.9, **keywords):
    return Atoms("H2", [(0, 0, 0), (0, 0, distance)], cell=(3, 3, 3.5), pbc=True, **keywords)


def molecules(count):
    return [molecule(0.8 + 0.02 * number) for number in range(count)]


def alone(atoms, **keywords):
    atoms = atoms.copy()
    atoms.calc = AdaptiveDFT(**CHEAP | keywords, txt=None, threads=1)
    return atoms


def rows(name="results.db", **selection):
    return sorted(connect(name, serial=True).select(**selection), key=lambda row: row.index)


class Inline(Executor):
    """Calculates in the test's own process, which saves starting another."""

    def __init__(self):
        self.orders = 0

    def submit(self, function, batch, order, sharing, attempt):
        self.orders += 1
        future = Future()
        future.set_result(outcome_of(order, {"threads": 1}))
        return future


class Mishap(FixAtoms):
    """A constraint that holds no atom, and strikes when a worker unpacks it."""

    def __init__(self, kind):
        super().__init__(indices=[])
        self.kind, self.driver = kind, os.getpid()

    def __setstate__(self, state):
        vars(self).update(state)
        if os.getpid() == self.driver:
            return
        if self.kind == "memory":
            bytearray(1 << 60)
        if self.kind == "hang":
            Path("hanging").write_text(str(os.getpid()))
            time.sleep(100)
        if self.kind == "pool" and not Path("struck").exists():
            Path("struck").touch()
            os.kill(os.getppid(), signal.SIGKILL)
        if self.kind == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
