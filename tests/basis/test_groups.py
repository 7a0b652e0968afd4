"""The layout of ranks, and the parts into which a group divides a sphere."""

from collections import Counter
from itertools import pairwise, product
from types import SimpleNamespace

import numpy as np
import pytest

from ase_adaptive.basis.distribution import Distribution
from ase_adaptive.basis.groups import block_owners
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.runtime.ranks import Ranks


def groups(real, spins, ranks, largest=100):
    """The ranks and the blocks of each."""
    return [
        (len(group), blocks) for group, blocks in Counter(block_owners(real, spins, ranks, largest).values()).items()
    ]


def test_ranks_share_a_block_only_if_they_outnumber_the_blocks_and_then_all_work():
    for real, complex_, spins, ranks in product((0, 1, 4), (1, 2, 7), (1, 2), (1, 2, 3, 6, 7, 23, 64)):
        owners = block_owners([True] * real + [False] * complex_, spins, ranks, 100)
        distinct = list(dict.fromkeys(owners.values()))
        assert sorted(owners) == list(product(range(spins), range(real + complex_)))
        if ranks <= len(owners):
            assert all(len(group) == 1 and group.stop <= ranks for group in distinct)
        else:
            assert distinct[0].start == 0 and distinct[-1].stop == ranks
            assert all(before.stop == after.start for before, after in pairwise(distinct))


def test_the_layout_leaves_no_group_far_slower_than_the_rest():
    assert groups([True], 2, 4) == [(2, 1), (2, 1)]
    assert groups([True], 2, 3) == [(3, 2)]
    assert groups([True, False], 1, 7) == [(5, 1), (2, 1)]


def test_ranks_beyond_the_largest_group_stay_idle():
    assert groups([True], 2, 50, largest=4) == [(4, 1), (4, 1)]
    assert groups([True], 2, 50, largest=1) == [(1, 1), (1, 1)]


@pytest.mark.parametrize("k", [(0, 0, 0), (0.5, 0, 0.5), (0.1, 0.2, 0.3)])
@pytest.mark.parametrize("size", [2, 5])
def test_the_parts_of_a_sphere_cover_it_and_each_converts_to_plane_waves_alone(k, size):
    whole = Sphere.around(np.array(k, float), np.array([[6.0, 0, 0], [1, 7, 0], [0, 2, 5]]), 4.0)
    rows, members, covered = np.random.default_rng(0).standard_normal((2, len(whole))), range(1, size + 1), []
    for rank in members:
        distribution = Distribution(Ranks(SimpleNamespace(size=size + 2, rank=rank)), members, len(whole))
        part = whole.divided(distribution)
        assert abs(len(part) - len(whole) / size) <= 2
        assert np.array_equal(part.to_plane_waves(distribution.own(rows)), distribution.own(whole.to_plane_waves(rows)))
        covered += whole.find(part.miller).tolist()
    assert sorted(covered) == list(range(len(whole)))
