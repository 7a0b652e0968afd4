"""Holding BLAS to one thread, whether its limit belongs to the process or to each thread that calls it."""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from threadpoolctl import ThreadpoolController

ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"


@contextmanager
def serial_blas() -> Iterator[Callable[[], None]]:
    """For this thread. Any thread that it starts must first call the function that is yielded."""
    controller = ThreadpoolController().select(user_api="blas")
    libraries = [*controller.lib_controllers, *_accelerate()]
    own = [library for library in libraries if _limits_each_thread(library)]

    def limit_this_thread() -> None:
        for library in libraries:
            # The scope of FlexiBLAS and BLIS depends on how they were built, so they are limited both ways.
            if library in own or library.internal_api != "openblas":
                library.set_num_threads(1)

    shared = [library for library in libraries if library not in own]
    with _process_limit.held(shared, controller), _thread_limit.held(own, controller):
        limit_this_thread()
        yield limit_this_thread


def _limits_each_thread(library: Any) -> bool:
    if library.internal_api == "openblas":
        return bool(library.threading_layer == "openmp")
    return library.internal_api in ("mkl", "accelerate")


class _Limit:
    """Calculations can overlap, so the first sets the limit and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: dict[Any, int] = {}

    @contextmanager
    def held(self, libraries: list[Any], controller: Any) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._before = {library: library.get_num_threads() for library in libraries}
                _set_limits(dict.fromkeys(libraries, 1), controller)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    _set_limits(self._before, controller)


class _ThreadLimit(_Limit, threading.local):
    """The same, with a count for each thread."""


_process_limit, _thread_limit = _Limit(), _ThreadLimit()


def _set_limits(limits: dict[Any, int], controller: Any) -> None:
    # threadpoolctl ignores all other threads until the one that set a limit leaves a ``with`` block, here an empty one.
    with controller.select(filepath=[]).limit():
        for library, threads in limits.items():
            library.set_num_threads(threads)


class _Accelerate:
    """Apple's BLAS, which threadpoolctl does not know. Each thread chooses between one thread (1) and many (0)."""

    internal_api = "accelerate"

    def __init__(self, library: ctypes.CDLL) -> None:
        self._get, self._set = library.BLASGetThreading, library.BLASSetThreading

    def get_num_threads(self) -> int:
        return 1 if self._get() == 1 else 2

    def set_num_threads(self, threads: int) -> None:
        self._set(1 if threads == 1 else 0)


def _accelerate() -> list[_Accelerate]:
    if sys.platform == "darwin":
        with suppress(OSError, AttributeError):  # the switch came with macOS 15
            return [_Accelerate(ctypes.CDLL(ACCELERATE))]
    return []
