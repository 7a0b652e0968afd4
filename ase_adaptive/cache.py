"""Where the package keeps what it can make or fetch again."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


def cache_directory() -> Path:
    """``$ASE_ADAPTIVE_CACHE``, else the platform's folder for caches. It need not exist."""
    if chosen := os.environ.get("ASE_ADAPTIVE_CACHE"):
        return Path(os.path.expanduser(chosen))
    if sys.platform == "darwin":
        root = "~/Library/Caches"
    else:
        root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return Path(os.path.expanduser(root)) / "ase-adaptive"


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content replaces ``path`` whole, or not at all."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        # Inside its own folder the draft gets ordinary permissions, unlike a temporary file.
        draft = Path(folder) / "draft"
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
