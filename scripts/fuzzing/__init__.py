"""Mutation tests of everything that reads users' input."""

import random
import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

from scripts.fuzzing import options, pseudopotentials, restarts

READERS = (*pseudopotentials.KINDS, "restart", "options")
SLOWEST_SECONDS = 10.0


def trials(reader: str, folder: Path, seed: int = 0, files: Path | None = None) -> Iterator[bool]:
    """Whether each of an endless, repeatable series of mutants is read or refused. Anything else is raised."""
    if reader == "restart":
        is_read = partial(restarts.is_read, restarts.seed_files(folder))
    elif reader == "options":
        is_read = partial(options.is_read, options.seed_file(folder))
    else:
        is_read = partial(pseudopotentials.is_read, pseudopotentials.seed_files(reader, folder, files))
    for trial in count():
        began = time.process_time()
        with warnings.catch_warnings(action="error"):
            outcome = is_read(random.Random(f"{seed} {trial}"), folder / "mutant")
        assert time.process_time() - began < SLOWEST_SECONDS, "too slow"
        yield outcome
