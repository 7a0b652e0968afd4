"""The files that a job writes. None replaces an input, another output or earlier work."""

import filecmp
import os
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, count
from pathlib import Path
from typing import Any

from ase.calculators.calculator import InputError

from ase_adaptive.restart.archive import is_archive
from ase_adaptive.runtime.files import atomic_write, check_replaceable
from ase_adaptive.runtime.mpi import on_root
from ase_adaptive.runtime.ranks import Ranks


class Outputs:
    """All ranks call each method; the first does the work, and all learn how it went."""

    def __init__(self, ranks: Ranks, overwrite: bool, say: Callable[[str], None]) -> None:
        self.ranks, self._overwrite, self._say = ranks, overwrite, say
        self.names: list[str] = []  # of the files that are this job's
        self.failures: dict[str, str] = {}

    def adopt(self, name: str) -> None:
        """What is in this file is the job's own, so it may be replaced."""
        if name not in self.names:
            self.names.append(name)

    def write(self, name: str, writer: Callable[[Any], object], binary: bool) -> None:
        """The writer gets a stream. The file is written whole or not at all, so a killed job leaves no half of it."""

        def fill(target: str) -> None:
            with open(target, "wb") if binary else open(target, "w", encoding="utf-8") as stream:
                writer(stream)

        def replace() -> None:
            with atomic_write(path := Path(name)) as stream:
                fill(stream.name)
                if name not in self.names and path.is_file() and not filecmp.cmp(path, stream.name, shallow=False):
                    self._set_aside(path)

        self._attempt(name, lambda: on_root(self.ranks, lambda: fill(name) if is_sink(name) else replace()))

    def save(self, name: str, write_restart: Callable[[str], None]) -> None:
        """Naming a restart file asks for its replacement, but a slip of the hand may name any other."""

        def write() -> None:
            on_root(self.ranks, lambda: None if is_archive(Path(name)) else self._set_aside(Path(name)))
            write_restart(name)

        self._attempt(name, write)

    def set_aside(self, names: Sequence[str]) -> None:
        on_root(self.ranks, lambda: self._set_aside(*map(Path, names)))

    def _attempt(self, name: str, write: Callable[[], None]) -> None:
        """A full disk is no reason to lose the calculation."""
        try:
            write()
        except OSError as error:
            self.failures[name] = f"Cannot write {name} ({error.strerror or error})."
        else:
            self.failures.pop(name, None)
            self.adopt(name)

    def _set_aside(self, *paths: Path) -> None:
        """Under the first number that is free for them all."""
        for number in count(1):
            kept = {path: path.with_suffix(f".{number}{path.suffix}") for path in paths}
            if not any(map(os.path.lexists, kept.values())):
                break
        for path, name in kept.items():
            if not self._overwrite and path.is_file() and path.stat().st_size:
                path.rename(name)
                self._say(f"The earlier {path} is kept as {name}.")


def is_sink(name: str) -> bool:
    """A pipe, or a link to a device such as /dev/null. It holds no earlier work, and cannot be replaced."""
    return Path(name).is_fifo() or Path(name).is_char_device()


def check_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder} ({error.strerror}). Choose another --output.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write to {folder.absolute()}. Choose another --output.")


def check_writable(names: Iterable[str]) -> None:
    for name in names:
        try:
            check_replaceable(Path(name))
        except OSError as error:
            raise InputError(f"Cannot write {name} ({error.strerror}). Give the results another name.") from None


def check_apart(inputs: Sequence[str], outputs: Sequence[str], restarts: Sequence[str]) -> None:
    """``restarts`` are read or written as restart files, and so may be one file."""
    for name in inputs:
        if any(_is_same(name, output) for output in (*outputs, *restarts)):
            raise InputError(f"The results would replace {name}. Give them another name.")
    for name, other in (*combinations(outputs, 2), *((name, other) for name in restarts for other in outputs)):
        if _is_same(name, other):
            raise InputError(f"The results would replace {name}, which has another use. Give them another name.")


def _is_same(first: str, second: str) -> bool:
    """Also through a link, or on a disk that ignores letter case."""
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second) and not is_sink(first)
    return os.path.realpath(first) == os.path.realpath(second)
