"""Which ranks work on which spins and k-points.

The blocks are cut into runs of about equal cost, and each run goes to a *group* of ranks, which divide its plane waves.
A group has one rank unless there are more ranks than blocks.
"""

import heapq
import math
from collections.abc import Sequence

import numpy as np

from ase_adaptive.numerics.arrays import Array, Integers, Real

# Of a block with complex orbitals, over one with real ones.
COMPLEX_COST = 2.5
# The share of a block's time that more ranks do not shorten: small matrices and messages. It is a rough guess, which
# only decides between layouts.
SERIAL_SHARE = 0.15
# With fewer plane waves than this for each, further ranks stay idle.
LEAST_WAVES = 32


def block_owners(real: Sequence[bool], channels: int, ranks: int, largest: int) -> dict[tuple[int, int], range]:
    """The group of each (spin, k), the costly complex blocks first. No group has over ``largest`` ranks."""
    blocks = [(spin, k) for k in sorted(range(len(real)), key=real.__getitem__) for spin in range(channels)]
    costs = np.array([1.0 if real[k] else COMPLEX_COST for _, k in blocks])
    if ranks <= len(blocks):
        runs, sizes = _runs(costs, ranks), np.ones(ranks, int)
    else:
        # A few large groups waste less than a group for each block if the ranks do not divide evenly among those.
        counts = sorted({math.ceil(len(blocks) / each) for each in range(1, len(blocks) + 1)}, reverse=True)
        choices = [np.arange(len(blocks)), *(np.unique(_runs(costs, n), return_inverse=True)[1] for n in counts[1:])]
        layouts = [(runs, _sizes(np.bincount(runs, costs), ranks, largest)) for runs in choices]
        runs, sizes = min(layouts, key=lambda layout: _time(np.bincount(layout[0], costs), layout[1]))
    ends = np.cumsum(sizes).tolist()
    return {block: range(ends[run] - int(sizes[run]), ends[run]) for block, run in zip(blocks, runs, strict=True)}


def largest_group(volume: float, ecut: float) -> int:
    """From the mean number of plane waves, so that a plan can tell it without a sphere."""
    return max(int(volume * (2 * ecut) ** 1.5 / (6 * math.pi**2) / LEAST_WAVES), 1)


def _runs(costs: Real, count: int) -> Integers:
    """The run of each block. One may stay empty."""
    middles = (np.cumsum(costs) - costs / 2) / costs.sum()
    return (middles * count).astype(int)


def _sizes(costs: Array, ranks: int, largest: int) -> Integers:
    """One rank for each run, and each further one to the run that is then the slowest."""
    sizes = np.ones(len(costs), int)
    waiting = sorted((-cost, run) for run, cost in enumerate(costs.tolist()))
    for _ in range(min(ranks, largest * len(costs)) - len(costs)):
        _, run = heapq.heappop(waiting)
        sizes[run] += 1
        if sizes[run] < largest:
            heapq.heappush(waiting, (-_time(costs[run], sizes[run]), run))
    return sizes


def _time(costs: Array, sizes: Integers) -> float:
    """Of the slowest group, by Amdahl's law."""
    return round(float(np.max(costs * (SERIAL_SHARE + (1 - SERIAL_SHARE) / sizes))), 9)
