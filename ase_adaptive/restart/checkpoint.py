"""A restart file that is kept up to date as the SCF goes."""

import errno
from dataclasses import dataclass
from pathlib import Path

from ase.calculators.calculator import ReadError

from ase_adaptive.basis.basis import Basis
from ase_adaptive.restart.archive import is_archive
from ase_adaptive.restart.file import RestartFile, read_restart, write_restart
from ase_adaptive.restart.snapshot import Snapshot
from ase_adaptive.run.log import Log
from ase_adaptive.runtime.mpi import on_root
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.warnings import OutputWarning


@dataclass
class Checkpoint:
    path: Path
    opened: bool = False
    failing: bool = False

    def open(self, ranks: Ranks) -> Snapshot | None:
        """The first time, what an earlier job left. Raises ReadError if another kind of file is in the way."""

        def read() -> Snapshot | None:
            if not self.path.exists() or (self.opened and is_archive(self.path)):
                return None
            return read_restart(self.path).snapshot

        try:
            snapshot = on_root(ranks, read)
        except ReadError as error:
            raise ReadError(f"{error} Give checkpoint another path, or delete the file to start afresh.") from error
        self.opened = True
        return snapshot

    def save(self, content: RestartFile, basis: Basis, log: Log) -> None:
        """A full disk is no reason to lose the calculation. The last checkpoint stays; the next step tries again."""
        try:
            on_root(basis.ranks, self._refuse_foreign_file)
            write_restart(self.path, content, basis)
        except OSError as error:
            if not self.failing:
                log.warn(
                    OutputWarning(
                        f"The checkpoint {self.path} cannot be saved ({error.strerror}). The calculation goes on."
                    )
                )
            self.failing = True
        else:
            self.failing = False

    def _refuse_foreign_file(self) -> None:
        if self.path.exists() and not is_archive(self.path):
            raise FileExistsError(errno.EEXIST, "another kind of file has taken its place")
