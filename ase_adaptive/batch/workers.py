"""The executor of a batch: how many orders it should hold, and how its workers divide a machine."""

import uuid
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from numbers import Integral
from typing import Any

from ase.calculators.calculator import InputError

from ase_adaptive.batch.isolation import end_children, isolated
from ase_adaptive.batch.records import Outcome
from ase_adaptive.runtime.launcher import processes_sharing_cores
from ase_adaptive.runtime.machine import allowed_cores, cpu_quotas

# The orders that an executor of unknown or changing size holds at least. A cluster grows only if work is waiting.
BACKLOG = 32


def local_workers(threads: int | None, structures: int | None = None) -> int:
    """One for each core, since whole structures side by side scale better than threads do."""
    cores = min([len(allowed_cores()), *cpu_quotas()]) // processes_sharing_cores(1)
    return max(min(cores // (threads or 1), structures or cores), 1)


class Workers:
    def __init__(self, executor: Any, count: int | None, default: int, say: Callable[[str], None]) -> None:
        """Without an executor, each of ``count`` threads looks after one local process."""
        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise InputError(f"The number of workers is a whole number above 0, not {count!r}.")
        if hasattr(executor, "get_executor"):  # a Client of Dask
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"The executor of a batch is one of concurrent.futures, or None, not {executor!r}.")
        self._is_own, self._count, self._say, self._batch = executor is None, count, say, uuid.uuid4().hex
        self._executor: Any = ThreadPoolExecutor(count or default) if executor is None else executor

    @property
    def capacity(self) -> int:
        """Two orders for each worker, so that none waits for the driver."""
        if count := self._count or getattr(self._executor, "_max_workers", None):
            return 2 * count
        client: Any = getattr(self._executor, "_client", None)
        return max(2 * sum(client.nthreads().values()) if hasattr(client, "nthreads") else 0, BACKLOG)

    def submit(self, order: bytes, attempt: int) -> Future[Outcome]:
        is_local = isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor)
        sharing = self._executor._max_workers if is_local else 1
        try:
            return self._executor.submit(isolated, self._batch, order, sharing, attempt)
        except BrokenProcessPool:
            self._say("The executor has lost a process and takes no more work. New local processes take over.")
            self._executor, self._is_own = ThreadPoolExecutor(sharing), True
            return self.submit(order, attempt)

    def stop(self, futures: list[Future[Outcome]]) -> None:
        """Drop the work that is left. The user's executor stays open, and what has begun on another machine runs on."""
        running = [future for future in futures if not future.cancel()]
        while isinstance(self._executor, ThreadPoolExecutor) and wait(running, timeout=0.05).not_done:
            end_children(self._batch)
        end_children(self._batch)
        if self._is_own:
            self._executor.shutdown()
