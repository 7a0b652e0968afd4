"""Where the package keeps what it can make or fetch again, and how it replaces a file safely."""

import errno
import os
import platform
import re
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

# Seconds. No writer leaves its draft untouched for this long.
ABANDONED_AFTER = 3600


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
    path = Path(os.path.realpath(path))  # a link stays a link
    _refuse_special_file(path)
    _remove_abandoned_drafts(path)
    draft = path.with_name(f".{path.name}.{_host()}-{os.getpid()}-{os.urandom(4).hex()}.draft")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        if error.filename == str(draft):  # the user knows nothing of the draft
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)


def check_replaceable(path: Path) -> None:
    """Raise the OSError that ``atomic_write`` would meet, but leave the file alone."""
    path = Path(os.path.realpath(path))
    _refuse_special_file(path)
    tempfile.TemporaryFile(dir=path.parent).close()


def _refuse_special_file(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise FileExistsError(errno.EEXIST, "It is a folder or a device, not a file", str(path))


def _remove_abandoned_drafts(path: Path) -> None:
    """Those of killed writers. Whether a process on another host is alive, only the age of its draft can tell."""
    pattern = re.compile(rf"\.{re.escape(path.name)}\.([0-9a-f]{{8}})-([0-9]{{1,9}})-[0-9a-f]{{8}}\.draft")
    with suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(path.parent))):
            draft = path.with_name(match[0])
            with suppress(OSError):
                died_here = match[1] == _host() and not _may_be_alive(int(match[2]))
                if died_here or time.time() - draft.stat().st_mtime > ABANDONED_AFTER:
                    draft.unlink()


def _host() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def _may_be_alive(process: int) -> bool:
    try:
        if os.name == "posix":  # elsewhere signal 0 is no mere question
            os.kill(process, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
