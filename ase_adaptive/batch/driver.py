"""The loop of a batch. It holds only the structures that are under way, and it alone writes the database."""

import os
import pickle
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ase.calculators.calculator import CalculationFailed

from ase_adaptive.batch.claims import Claims
from ase_adaptive.batch.database import Database
from ase_adaptive.batch.isolation import Death
from ase_adaptive.batch.recipe import Recipe
from ase_adaptive.batch.records import Entry, Order, Outcome
from ase_adaptive.batch.summary import BatchSummary, clock, count_row, first_line
from ase_adaptive.batch.workers import Workers
from ase_adaptive.jobs.status import Status
from ase_adaptive.parameters import completed
from ase_adaptive.parameters.protocols import protocol_advice

# A process may be killed for its neighbour's memory, or as the queue ends the job. So one death proves nothing.
ATTEMPTS = 2
# Seconds between looks at what other commands have done.
POLL = 0.5
# The progress shows this many different warnings. The rows have them all.
WARNINGS_SHOWN = 5


@dataclass(frozen=True)
class Attempt:
    entry: Entry
    order: bytes
    number: int
    began: float


class Driver:
    def __init__(
        self,
        database: Database,
        claims: Claims,
        workers: Workers,
        summary: BatchSummary,
        say: Callable[[str], None],
        *,
        retry: bool,
        keep_files: bool,
    ) -> None:
        self._database, self._claims, self._workers, self._summary, self._say = database, claims, workers, summary, say
        self._retry, self._keep_files = retry, keep_files
        self._running: dict[Future[Outcome], Attempt] = {}
        self._elsewhere: list[Entry] = []  # claimed by another command
        self._shown: set[str] = set()
        self._cutoffs: set[float] = set()
        self._has_advised = False
        self._total: int | None = None
        self._began = time.monotonic()

    def run(self, entries: Iterable[Entry], recipe: Recipe, count: int | None) -> None:
        """Return when each entry has its row, whichever command wrote it."""
        self._total = None if count is None else self._summary.total + count
        for entry in entries:
            self._offer(entry, recipe)
            self._collect(recipe, 0)
            while self._running and len(self._running) >= self._workers.capacity:
                self._collect(recipe, POLL)
        while self._running:
            self._collect(recipe, POLL)
        if self._elsewhere:
            self._say(f"Waiting for another command, which is calculating the last {len(self._elsewhere)}.")
        while self._running or self._elsewhere:
            self._collect(recipe, POLL)

    def stop(self) -> None:
        self._workers.stop(list(self._running))

    def _offer(self, entry: Entry, recipe: Recipe) -> None:
        if not self._claims.take(entry.key):
            self._elsewhere.append(entry)
        elif (pairs := self._database.lookup(entry.key)) and (pairs.get("status") == Status.OK.key or not self._retry):
            self._claims.release(entry.key)
            count_row(self._summary, pairs, is_new=False)
        elif entry.refusal:
            self._finish(entry, Outcome(Status.BAD_INPUT, entry.refusal))
        else:
            self._start(entry, replace(recipe, keywords=recipe.keywords | entry.keywords))

    def _start(self, entry: Entry, recipe: Recipe) -> None:
        atoms, database = entry.atoms.copy(), self._database
        atoms.info = {key: atoms.info[key] for key in ["occupancy"] if key in atoms.info}  # all that a plan reads
        try:
            order = pickle.dumps(Order(atoms, recipe, database.data_sets, database.folder / entry.key, os.getcwd()))
        except Exception as error:  # a user's constraint can hold anything
            self._finish(entry, Outcome(Status.BAD_INPUT, f"The structure cannot be sent to a worker ({error})."))
        else:
            self._submit(Attempt(entry, order, 1, time.monotonic()))

    def _submit(self, attempt: Attempt) -> None:
        try:
            self._running[self._workers.submit(attempt.order, attempt.number)] = attempt
        except Exception as error:
            raise _stopped(error) from error

    def _collect(self, recipe: Recipe, timeout: float) -> None:
        if self._running:
            for future in wait(self._running, timeout, FIRST_COMPLETED).done:
                self._receive(future, self._running.pop(future))
        elif timeout:
            time.sleep(timeout)
        waiting, self._elsewhere = self._elsewhere, []
        for entry in waiting:
            self._offer(entry, recipe)

    def _receive(self, future: Future[Outcome], attempt: Attempt) -> None:
        error = CancelledError() if future.cancelled() else future.exception()
        if error is None:
            self._finish(attempt.entry, future.result())
        elif isinstance(error, BrokenProcessPool):  # it fails all that the pool held, so it blames none
            self._submit(attempt)
        elif isinstance(error, BrokenExecutor | CancelledError) or not isinstance(error, Exception):
            raise _stopped(error) from error
        elif attempt.number < ATTEMPTS:
            self._submit(replace(attempt, number=attempt.number + 1))
        else:
            cause = str(error) if isinstance(error, Death) else f"{type(error).__name__}: {error}"
            message = f"The calculation was lost {ATTEMPTS} times: {cause.rstrip('.')}."
            self._finish(attempt.entry, Outcome(Status.FAILED, message, seconds=time.monotonic() - attempt.began))

    def _finish(self, entry: Entry, outcome: Outcome) -> None:
        pairs = self._database.write(entry, outcome)
        if pairs["status"] == Status.OK.key and not self._keep_files:
            for ending in ".log", ".traj":
                with suppress(OSError):
                    (self._database.folder / (entry.key + ending)).unlink()
        self._claims.release(entry.key)
        count_row(self._summary, pairs, is_new=True)
        self._show(pairs, outcome)

    def _show(self, pairs: dict[str, Any], outcome: Outcome) -> None:
        done, total, frame = self._summary.total, self._total, outcome.frame
        words = [f"{done}/{total}" if total else str(done), pairs["status"], pairs["source"]]
        if frame is not None:
            words += [frame.get_chemical_formula(), f"{frame.calc.results['energy']:.6f} eV", f"{pairs['time']:.1f} s"]
        if total and done < total and self._summary.calculated > self._workers.capacity:
            words.append(f"{clock((time.monotonic() - self._began) / self._summary.calculated * (total - done))} left")
        self._say("  ".join([*words, first_line(pairs["message"])]).rstrip())
        if "ecut" in pairs and len(self._cutoffs) < 2:  # now, since the warning at the end may be days away
            self._cutoffs.add(pairs["ecut"])
            if len(self._cutoffs) == 2:
                self._say(
                    "  The structures take different cutoffs. To subtract their energies, give a protocol or one ecut."
                )
        if frame is not None and not self._has_advised:
            sources = completed(frame.calc.parameters)["pseudopotentials"]
            if advice := protocol_advice(sources, pairs["ecut"]):
                self._has_advised = True
                self._say(f"  {advice}")
        for warning in pairs["warnings"].splitlines():
            if warning not in self._shown and len(self._shown) < WARNINGS_SHOWN:
                self._shown.add(warning)
                self._say(f"  Warning: {warning}")


def _stopped(error: BaseException) -> CalculationFailed:
    return CalculationFailed(f"The executor has stopped ({error!r}). The rows so far are kept; run the batch again.")
