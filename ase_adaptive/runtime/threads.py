"""The threads of one calculation, with their work arrays."""

import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ase_adaptive.runtime.blas import serial_blas
from ase_adaptive.runtime.ranks import Ranks

Item = TypeVar("Item")
Result = TypeVar("Result")

# Arrays that could be built again are kept up to these sizes, and always one: form factors, and whole projectors.
# Building those from their form factors takes little longer than reading them from memory.
CACHE_BYTES, PROJECTOR_BYTES = 160e6, 16e6


def even_slices(length: int, parts: int, grain: int = 1) -> list[slice]:
    """Of ``range(length)``, cut at multiples of ``grain``."""
    grains = -(-length // grain)
    return [slice(*pair) for pair in pairwise(min(grain * (grains * n // parts), length) for n in range(parts + 1))]


class Scratch:
    """Work arrays that are used again and again: fresh large arrays cost page faults."""

    def __init__(self) -> None:
        self._own = _OfOneThread()
        self._free: dict[int, list[NDArray[Any]]] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """An uninitialised array, aligned to a cache line, valid until this thread asks for the name again.

        It is for kernels. Code that calls other code while it needs the array must ``lend`` it instead.
        """
        size, named = math.prod(shape) * np.dtype(dtype).itemsize, self._own.named
        if name not in named or len(named[name]) < size:
            named.pop(name, None)
            named[name] = _aligned_bytes(size)
        return named[name][:size].view(dtype).reshape(shape)

    @contextmanager
    def lend(self, shape: tuple[int, ...], dtype: DTypeLike) -> Iterator[NDArray[Any]]:
        """An array for the length of a ``with`` block.

        Blocks at one depth reuse their memory, also across threads. Otherwise each of many threads that share a few
        k-points would come to own a search space.
        """
        size, free = math.prod(shape) * np.dtype(dtype).itemsize, self._free.setdefault(self._own.depth, [])
        try:
            memory = free.pop()
        except IndexError:
            memory = _aligned_bytes(size)
        if len(memory) < size:
            del memory  # before the larger one is made
            memory = _aligned_bytes(size)
        self._own.depth += 1
        try:
            yield memory[:size].view(dtype).reshape(shape)
        finally:
            self._own.depth -= 1
            free.append(memory)

    def release(self) -> None:
        self._own.named.clear()
        self._free.clear()


class _OfOneThread(threading.local):
    def __init__(self) -> None:
        self.named: dict[str, NDArray[Any]] = {}
        self.depth = 0


def _aligned_bytes(size: int) -> NDArray[Any]:
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size]


class ArrayCache:
    """Arrays that are costly to build, shared by the threads of one calculation."""

    def __init__(self, limit: float) -> None:
        self._arrays: dict[Hashable, NDArray[Any]] = {}
        self._bytes, self._limit = 0, limit

    def get(self, key: Hashable) -> NDArray[Any] | None:
        return self._arrays.get(key)

    def built(self, key: Hashable, build: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """The array under this key, which is built if need be, and kept if there is room."""
        if (array := self.get(key)) is None:
            array = build()
            if (not self._arrays or self._bytes + array.nbytes <= self._limit) and key not in self._arrays:
                self._arrays[key] = array
                self._bytes += array.nbytes
        return array

    def release(self) -> None:
        self._arrays, self._bytes = {}, 0


@dataclass(eq=False)
class Team:
    """The calling thread and ``size - 1`` more from a pool. It owns the work arrays and the caches."""

    size: int = 1
    pool: ThreadPoolExecutor | None = None
    scratch: Scratch = field(default_factory=Scratch)
    cache: ArrayCache = field(default_factory=lambda: ArrayCache(CACHE_BYTES))
    projectors: ArrayCache = field(default_factory=lambda: ArrayCache(PROJECTOR_BYTES))
    ranks: Ranks = field(default_factory=Ranks)  # those that divide the work on fields just now

    @contextmanager
    def working(self, size: int) -> Iterator[None]:
        """Threads for one calculation. None outlives it, so a later fork is safe, and the arrays are freed."""
        if self.pool is not None:
            yield
            return
        with serial_blas() as limit_blas, ThreadPoolExecutor(max(size - 1, 1), "ase_adaptive", limit_blas) as pool:
            self.size, self.pool = size, pool
            try:
                yield
            finally:
                self.size, self.pool = 1, None
                self.scratch.release()
                self.release_caches()

    def release_caches(self) -> None:
        self.cache.release()
        self.projectors.release()

    @contextmanager
    def across(self, ranks: Ranks) -> Iterator[None]:
        """For work that all these ranks do in step. Outside it a rank works alone, as it must after an error."""
        before, self.ranks = self.ranks, ranks
        try:
            yield
        finally:
            self.ranks = before

    def own(self, items: Sequence[Item]) -> Sequence[Item]:
        """This rank's share."""
        return items[self.ranks.rank :: self.ranks.size]

    def map_across(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Like ``map``, but each item is worked on by one rank only. All ranks get all the results."""
        size, parts = self.ranks.size, self.ranks.gather(self.map(function, self.own(items)))
        return [parts[index % size][index // size] for index in range(len(items))]

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Results in the order of the items. Each free thread takes the next item."""
        if self.pool is None or self.size == 1 or len(items) < 2:
            return [function(item) for item in items]
        results: list[Any] = [None] * len(items)
        waiting = list(reversed(range(len(items))))

        def work() -> None:
            try:
                while True:
                    try:
                        index = waiting.pop()
                    except IndexError:
                        return
                    results[index] = function(items[index])
            finally:
                waiting.clear()  # after an error or Ctrl-C the others stop too

        others = [self.pool.submit(work) for _ in range(min(self.size, len(items)) - 1)]
        try:
            work()
        finally:
            wait(others)
        for other in others:
            other.result()
        return results

    def split(self, function: Callable[[slice], Result], length: int, grain: int = 1) -> list[Result]:
        """Call the function on one slice of ``range(length)`` for each thread, cut at multiples of ``grain``."""
        return self.map(function, even_slices(length, max(min(self.size, -(-length // grain)), 1), grain))

    def share(self, function: Callable[[Item, "Team"], Result], items: Sequence[Item]) -> list[Result]:
        """Give each item a thread; those of an incomplete last round get several."""
        left = len(items) % self.size
        if 2 * left > self.size or len(items) > 8 * self.size:
            left = 0
        whole = len(items) - left
        alone, several = self.part(1), self.part(self.size // max(left, 1))
        results = self.map(lambda item: function(item, alone), items[:whole])
        return results + self.map(lambda item: function(item, several), items[whole:])

    def part(self, size: int) -> "Team":
        return Team(size, self.pool, self.scratch, self.cache, self.projectors)
