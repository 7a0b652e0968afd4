"""How commands that run at once share the work. The system frees a killed command's locks, so none is ever stale."""

import errno
import sys
from pathlib import Path

# Every command holds this byte of the file, shared. A structure's key picks one of the others.
PRESENCE = 0


class Claims:
    """Where there are no locks every claim succeeds. Work may then be done twice, but the database keeps one row."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b")
        self.is_alone = self._lock(PRESENCE, "LOCK_EX")
        self._lock(PRESENCE, "LOCK_SH", waits=True)

    def take(self, key: str) -> bool:
        return self._lock(_byte(key), "LOCK_EX")

    def release(self, key: str) -> None:
        self._lock(_byte(key), "LOCK_UN", waits=True)

    def close(self) -> None:
        self._file.close()

    def _lock(self, byte: int, operation: str, waits: bool = False) -> bool:
        if sys.platform == "win32":
            return True
        import fcntl

        try:
            fcntl.lockf(self._file, getattr(fcntl, operation) | (0 if waits else fcntl.LOCK_NB), 1, byte)
        except OSError as error:
            return error.errno not in (errno.EACCES, errno.EAGAIN)
        return True


def _byte(key: str) -> int:
    return PRESENCE + 1 + int(key[:15], 16)
