"""Which starts a search chooses. No SCF runs here."""

from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import InputError
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal

from ase_adaptive import AdaptiveDFT, search_magnetic_states
from ase_adaptive.magnetic.orders import ranked_orders
from ase_adaptive.magnetic.permutations import Permutations
from ase_adaptive.magnetic.search import MagneticSearch
from ase_adaptive.magnetic.starts import order_of

NIO = bulk("NiO", "rocksalt", 4.17, cubic=True)


def starts(atoms, max_starts=12, sizes=None, **keywords):
    search = MagneticSearch(atoms, AdaptiveDFT(**keywords), max_starts, sizes)
    return [start.moments[search.sites] for start in search.starts], search


def correlations(atoms, distances, rattled=False):
    """For each start, the mean product of the signs of the magnetic atoms at each distance."""
    moved = atoms.copy()
    moved.rattle(0.03 * rattled)
    moments, search = starts(moved)
    i, j, d = neighbor_list("ijd", atoms[search.sites], max(distances) + 0.1)
    return {tuple(np.sign(m[i] * m[j])[abs(d - r) < 0.05].mean().round(2) for r in distances) for m in moments}


@pytest.mark.parametrize(
    ("sites", "count"),
    [
        # The known numbers of colourings with two interchangeable colours, of rings and of the corners of a cube.
        (Atoms("H", cell=(2, 9, 10), pbc=True) * (6, 1, 1), 8),
        (Atoms("H", cell=(2, 9, 10), pbc=True) * (8, 1, 1), 18),
        (Atoms("H", cell=(2, 2, 2), pbc=True) * 2, 14),
    ],
)
def test_a_small_cell_gets_each_order_once(sites, count):
    assert len(ranked_orders(sites, Permutations.of(sites, [0] * len(sites)))) == count


def test_checksums_and_distances_agree_on_what_is_equivalent():
    sites = bulk("Co") * (3, 1, 1)
    symmetry, orders = Permutations.of(sites, [0] * 6), np.array(list(product((1, -1), repeat=6)))
    for other in orders:
        same = symmetry.classify(other)[0] == symmetry.classify(orders[5])[0]
        assert same == (symmetry.distance(other, orders[5]) == 0)


@pytest.mark.parametrize("rattled", [False, True])
def test_large_cells_get_the_orders_of_real_magnets(rattled):
    assert correlations(NIO * 2, (2.95, 4.17), rattled) >= {(1, 1), (-0.33, 1), (0, -1), (-0.33, 0.33)}  # I, II, III
    places = [(0.5, 0.5, 0.5), (0, 0, 0), *np.eye(3) / 2]
    perovskite = Atoms("SrMnO3", scaled_positions=places, cell=[3.8] * 3, pbc=True) * (4, 2, 2)
    assert correlations(perovskite, (3.8,), rattled) >= {(1,), (0.33,), (-0.33,), (-1,)}  # A, C, G
    places = [[0.125] * 3, [0.5] * 3, [0.255] * 3]
    magnetite = crystal("Fe2O", places, spacegroup=227, setting=2, cellpar=8.39)
    assert (1, -1) in correlations(magnetite, (2.97, 3.48), rattled)  # octahedra against tetrahedra


def test_the_cap_holds_and_a_higher_one_only_adds_starts():
    (few, search), (many, _) = starts(NIO * 3, 5), starts(NIO * 3, 30)
    assert search.is_capped and len(many) == 30
    np.testing.assert_array_equal(few, many[:5])


def test_high_and_low_spin_on_the_atoms_that_can_be_magnetic():
    moments, search = starts(bulk("MnO", "rocksalt", 4.4) * (2, 1, 1))
    assert search.sites.tolist() == [0, 2] and not search.is_capped
    assert np.array(moments).tolist() == [[0, 0], [5, 5], [5, -5], [1.25, 1.25], [1.25, -1.25]]
    assert np.ravel(starts(bulk("GdN", "rocksalt", 5), pseudopotentials="gpaw")[0]).tolist() == [0, 7]
    assert starts(bulk("PdH", "rocksalt", 4.1))[1].sites.tolist() == [0]
    alloy = np.array(starts(bulk("FeCo", "cesiumchloride", 2.85))[0]).tolist()
    assert [4, -3] in alloy and [1, 3] in alloy and [4, 0.75] in alloy


def test_the_atoms_own_moments_come_first_and_once():
    atoms = NIO.copy()
    atoms.set_initial_magnetic_moments([-2, 0, -2, 0, 2, 0, 2, 0])
    moments, search = starts(atoms)
    assert moments[1].tolist() == [-2, -2, 2, 2] and len(moments) == len(starts(NIO)[0])
    atoms.set_initial_magnetic_moments([5, 0.6] * 4)
    assert starts(atoms)[1].sites.tolist() == search.sites.tolist() == [0, 2, 4, 6]


def test_sizes_and_u_tell_atoms_apart():
    assert len(starts(NIO, sizes={"Ni": 2})[0]) == 4
    assert len(starts(NIO, sizes={"Ni": 2}, hubbard={0: 4})[0]) == 5  # the odd one out has U, or has not
    moments, search = starts(NIO, sizes={"Ni": 2, 0: 0, "2": 0, "Fe": 4})
    assert search.sites.tolist() == [4, 6] and np.array(moments).tolist() == [[0, 0], [2, 2], [2, -2]]


def test_a_fixed_moment_turns_the_starts_its_way():
    assert all(moments.any() and moments.sum() <= 0 for moments in starts(NIO, fixmagmom=-4)[0])


@pytest.mark.parametrize(
    ("moments", "name"),
    [
        ([0.01, -0.02, 0], "non-magnetic"),
        ([-2, -1, 0.05], "ferromagnetic"),
        ([2, -1.9, 0], "antiferromagnetic"),
        ([3, -1, 0], "ferrimagnetic"),
        ([1, 1, -2], "ferrimagnetic"),
    ],
)
def test_names_of_orders(moments, name):
    assert order_of(np.array(moments), np.array([26, 26, 25])) == name


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_starts": 0}, "whole number above 0"),
        ({"spinpol": False}, "needs spin"),
        ({"fixmagmom": True}, "must be a number"),
        ({"sizes": 2}, "must be a dict"),
        ({"sizes": {"ni": 2}}, "no element"),
        ({"sizes": {8: 2}}, "none of the 8 atoms"),
        ({"sizes": {"Ni": [2, -2]}}, "no sign"),
        ({"sizes": {"Ni": "high"}}, "no sign"),
        ({"sizes": {"O": 7}}, "6 valence electrons"),
        ({"sizes": {"Fe": 2}}, "no atom of this structure"),
        ({"hubbard": {9: 4}}, "^hubbard names atom 9"),
    ],
)
def test_bad_input_is_refused_before_any_start(keywords, message):
    with pytest.raises(InputError, match=message):
        search_magnetic_states(NIO, **keywords)
