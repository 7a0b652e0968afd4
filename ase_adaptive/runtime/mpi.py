"""Keeping the ranks in step, also when some of them fail."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.world import abort, join_launcher, ranks_of

__all__ = ["failing_together", "join_launcher", "on_root", "ranks_of"]

Result = TypeVar("Result")

# Seconds that a rank with an error waits for the others to meet one too.
GRACE = 10.0
_FAILURE_TAG = 32452


def on_root(ranks: Ranks, function: Callable[[], Result]) -> Result:
    """Call the function on the first rank. All ranks get its result, or its exception."""
    return ranks.on_first(function)


@contextmanager
def failing_together(ranks: Ranks) -> Iterator[None]:
    """An error on all ranks is raised as usual. One on only some ends the job: the rest would wait for ever."""
    if ranks.size == 1:
        yield
        return
    ranks.communicator.Barrier()
    try:
        yield
    except BaseException:
        if not _all_have_failed(ranks):
            traceback.print_exc()
            print(f"Rank {ranks.rank} has failed alone, and ends the job.", file=sys.stderr)
            abort(ranks.communicator)
        raise


def _all_have_failed(ranks: Ranks) -> bool:
    """By messages between pairs, which cannot be mistaken for the collective call that another rank waits in."""
    communicator, others = ranks.communicator, [rank for rank in range(ranks.size) if rank != ranks.rank]
    requests = [communicator.Isend(b"", rank, _FAILURE_TAG) for rank in others]
    requests += [communicator.Irecv(bytearray(), rank, _FAILURE_TAG) for rank in others]
    deadline = time.monotonic() + GRACE
    while requests := [request for request in requests if not request.Test()]:
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True
