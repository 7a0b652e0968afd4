"""What the command prints: the result on standard output, and all else on standard error."""

import json
import math
import os
import re
import shutil
import sys
import time
from dataclasses import dataclass, field
from typing import Any, TextIO

import numpy as np
from ase.parallel import world

from ase_adaptive.jobs.status import Status

# Into a file, passing progress is written at most this often, in seconds.
FILE_INTERVAL = 15.0
# The calculator's advice is in Python. What says the same here:
ADVICE = {
    r"Call atoms\.set_initial_magnetic_moments\(\.\.\.\)": "Pass --magmoms",
    r"Asking again goes on from here": "Raise --maxiter; with --checkpoint, a second run goes on from the first",
    r"Call atoms\.center\(vacuum=[^)]*\)": "Pass --vacuum",
    r"atoms\.center\(vacuum=[^)]*\)": "--vacuum",
    r"atoms\.pbc\b": "--pbc",
    r"kpts=\{'size': [(\[](\d+), (\d+), (\d+)[)\]], 'gamma': True\}": r"--kpts \1x\2x\3 --gamma",
    r"kpts=\{'(spacing|density)': ([^}]*)\}": r"--kpts \1=\2",
    r"protocol='([\w-]+)'": r"--protocol \1",
    r"spinorbit=True": "--spinorbit",
    r"spinorbit=False": "--spinorbit false",
    r"([Pp]ass |with )(spinpol|electrostatics|symmetry)=['\"]?(\w+)['\"]?": r"\1--\2 \3",
}


@dataclass
class Report:
    data: dict[str, Any] = field(default_factory=dict)  # for --json
    rows: list[tuple[str, str]] = field(default_factory=list)  # for people
    status: Status = Status.OK
    message: str = ""

    def add(self, key: str, value: Any, label: str = "", text: str = "") -> None:
        self.data[key] = value
        if label:
            self.rows.append((label, text or str(value)))


class Console:
    def __init__(self, as_json: bool, quiet: bool) -> None:
        self.as_json, self._quiet = as_json, quiet
        self._warnings: list[str] = []
        self._last_time, self._line_is_open = time.monotonic(), False

    @property
    def is_root(self) -> bool:
        """Under MPI, only this rank prints and writes."""
        return world.rank == 0

    def say(self, text: str) -> None:
        """Progress that stays."""
        if not self._quiet:
            self._line(text, sys.stderr)

    def advise(self, text: str) -> None:
        """What the calculator says in terms of Python."""
        self.say(_for_the_shell(text))

    def passing(self, text: str) -> None:
        """Progress that the next replaces on a terminal."""
        if self._quiet or not self.is_root:
            return
        if sys.stderr.isatty():
            _write(f"\r{text[: shutil.get_terminal_size().columns - 1]}\x1b[K", sys.stderr)
            self._line_is_open = True
        elif time.monotonic() - self._last_time > FILE_INTERVAL:
            self.say(text)

    def warn(self, text: str) -> None:
        text = _for_the_shell(text)
        if text not in self._warnings:
            self._warnings.append(text)
            self._line(f"Warning: {text}", sys.stderr)

    def finish(self, report: Report) -> None:
        report.message = _for_the_shell(report.message)
        try:
            self._print(report)
        except OSError as error:
            report.status, report.message = Status.FAILED, f"Cannot print the results ({error.strerror})."
        if report.message:
            self._line(f"ase-adaptive: {report.message}", sys.stderr)

    def _print(self, report: Report) -> None:
        if self.as_json:
            outcome = {"status": report.status.key, "message": report.message, "warnings": self._warnings}
            self._line(json.dumps(_plain(outcome | report.data), allow_nan=False), sys.stdout)
        else:
            width = max((len(label) + 2 for label, _ in report.rows if label), default=0)
            for label, text in report.rows:
                self._line(f"{label:{width}}{text}", sys.stdout)

    def _line(self, text: str, stream: TextIO) -> None:
        if self._line_is_open:
            _write("\r\x1b[K", sys.stderr)
        self._last_time, self._line_is_open = time.monotonic(), False
        if self.is_root:
            _write(f"{text}\n", stream)


def numbers(values: Any, digits: int) -> str:
    return " ".join(f"{value:z.{digits}f}" for value in np.ravel(values))


def _for_the_shell(message: str) -> str:
    for pattern, advice in ADVICE.items():
        message = re.sub(pattern, advice, message)
    return message


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "replace").decode(encoding))
        stream.flush()
    except OSError as error:  # a reader such as head has seen enough, or the disk is full; the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            raise


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
