"""Sums and messages between MPI ranks."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Item = TypeVar("Item")


@dataclass(frozen=True)
class Ranks:
    """The processes of an mpi4py communicator, or this one alone."""

    communicator: Any = None

    @property
    def size(self) -> int:
        return 1 if self.communicator is None else int(self.communicator.size)

    @property
    def rank(self) -> int:
        return 0 if self.communicator is None else int(self.communicator.rank)

    def sum(self, values: NDArray[Any]) -> NDArray[Any]:
        """The sum over ranks, equal to the last bit on all of them, so that all take the same decisions."""
        if self.size == 1:
            return values
        total = np.empty(np.shape(values), values.dtype)
        self.communicator.Reduce(np.ascontiguousarray(values), total, root=0)
        self.communicator.Bcast(total, root=0)
        return total

    def broadcast(self, value: Item, root: int = 0) -> Item:
        return value if self.size == 1 else self._unlimited().bcast(value, root=root)

    def gather(self, value: Item) -> list[Item]:
        """The values of all ranks, on each."""
        return [value] if self.size == 1 else self._unlimited().allgather(value)

    def _unlimited(self) -> Any:
        """A plain pickled message ends at 2 GiB under MPI-3. These do not, and they copy no array."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.communicator)
