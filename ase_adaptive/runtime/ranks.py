"""Sums and messages between MPI ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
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

    def on_first(self, function: Callable[[], Item]) -> Item:
        """Call the function on the first rank. All ranks get its result, or its exception."""
        if self.size == 1:
            return function()
        result: Any = None
        failure = None
        if self.rank == 0:
            try:
                result = function()
            except Exception as error:
                failure = error
        result, failure = self.broadcast((result, failure))
        if failure is not None:
            raise failure
        return result

    def exchange(self, sent: NDArray[Any], to: Sequence[int], received: NDArray[Any], of: Sequence[int]) -> None:
        """All to all: ``to[r]`` entries go to rank r, and ``of[r]`` come from it. Both arrays are in order of rank."""
        self.communicator.Alltoallv([sent, (to, None)], [received, (of, None)])

    def exchange_blocks(self, sent: Sequence[NDArray[Any]], received: Sequence[NDArray[Any]]) -> None:
        """``sent[r]`` goes to rank r, and ``received[r]`` is filled from it. A rank's own block is left alone."""
        if self.size == 1:
            return
        others = [rank for rank in range(self.size) if rank != self.rank]
        to, of = ([b.size * (rank in others) for rank, b in enumerate(blocks)] for blocks in (sent, received))
        outgoing, incoming = np.empty(sum(to), sent[0].dtype), np.empty(sum(of), sent[0].dtype)
        for rank in others:
            outgoing[sum(to[:rank]) :][: to[rank]].reshape(sent[rank].shape)[...] = sent[rank]
        self.exchange(outgoing, to, incoming, of)
        for rank in others:
            received[rank][...] = incoming[sum(of[:rank]) :][: of[rank]].reshape(received[rank].shape)

    def part(self, members: range) -> "Ranks":
        """Those ranks, which all call this. MPI has few communicators to give, so each is kept with its parent."""
        if len(members) == 1:
            return Ranks()
        if len(members) == self.size:
            return self
        if (parts := self.communicator.Get_attr(_key_of_parts())) is None:
            self.communicator.Set_attr(_key_of_parts(), parts := {})
        if members not in parts:
            everyone = self.communicator.Get_group()
            group = everyone.Incl(members)
            parts[members] = self.communicator.Create_group(group)
            group.Free()
            everyone.Free()
        return Ranks(parts[members])

    def _unlimited(self) -> Any:
        """A plain pickled message ends at 2 GiB under MPI-3. These do not, and they copy no array."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.communicator)


@cache
def _key_of_parts() -> int:
    from mpi4py import MPI

    def free(parent: Any, key: int, parts: dict[range, Any]) -> None:
        for part in parts.values():
            part.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)
