"""Arrangements of up and down on the magnetic atoms, the most likely first.

There are 2ⁿ, so a large cell gets only those that real magnets have: whole sublattices against each other, waves, and
the ground states of Ising models with couplings of short range.
"""

from collections.abc import Iterator
from itertools import chain, product, zip_longest

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from ase.neighborlist import neighbor_list

from ase_adaptive.magnetic.permutations import Permutations
from ase_adaptive.numerics.arrays import Integers, Real

# Up to so many atoms, or sublattices, every arrangement is listed.
MOST_ATOMS, MOST_SUBLATTICES = 12, 5
MOST_WAVES = 400
# A shell of neighbours reaches this far past its first, so that thermal motion or a distortion does not split it.
SHELL_WIDTH = 1.12
# Between first, second and third neighbours; a positive one favours opposite moments. The weak ones lift degeneracies.
# The first three give types G, C and A on a simple cubic lattice, and the first four give types I to III on fcc.
COUPLINGS = np.array(
    [(1, -0.1, 0), (0.2, 1, 0), (-0.2, 1, 0), (1, 0.2, 0), (-1, -0.1, 1), (1, -0.1, 1), (-1, 0.4, 0), (0, 1, 1)]
)


def ranked_orders(sites: Atoms, symmetry: Permutations) -> list[Integers]:
    """Distinct rows of ±1. After the ferromagnet, the Ising ground states take turns with the most symmetric ones."""
    if len(sites) == 1:
        return [np.ones(1, int)]
    shells, nearest = neighbour_shells(sites)
    models = np.tensordot(COUPLINGS, shells, axes=1)
    pool = np.vstack([_flips(sites.numbers), _flips(symmetry.orbits), _waves(sites, nearest)])
    if len(sites) <= MOST_ATOMS:
        pool = np.vstack([pool, _flips(np.arange(len(sites)), MOST_ATOMS)])
    else:
        pool = np.vstack([pool, *(_descended(start, model) for model in models for start in _starts(pool, model))])
    classes: dict[float, tuple[Integers, int]] = {}
    for signs in chain([np.ones(len(sites), int)], pool):
        key, operations = symmetry.classify(signs)
        classes.setdefault(key, (signs if (signs.sum(), signs[0]) > (0, 0) else -signs, operations))
    orders = np.array([signs for signs, _ in classes.values()])
    by_symmetry = np.argsort([-operations for _, operations in classes.values()], kind="stable")
    lowest = dict.fromkeys(by_symmetry[_energies(orders[by_symmetry], model).argmin()] for model in models)
    turns = chain([0], *zip_longest(lowest, by_symmetry[1:], fillvalue=0))
    ferromagnet, *others = (orders[index] for index in dict.fromkeys(turns))
    return [ferromagnet, *_unlike_first(others, shells)]


def neighbour_shells(sites: Atoms) -> tuple[Real, float]:
    """For each shell, how many images of atom j it has around atom i; and the usual distance of neighbours."""
    distances = sites.get_all_distances(mic=True) + np.diag(np.full(len(sites), np.inf))
    lattice = np.linalg.norm(minkowski_reduce(sites.cell, sites.pbc)[0][sites.pbc], axis=1)
    spacing = min(np.median(distances.min(axis=1)), lattice.min(initial=np.inf))
    first, second, lengths = neighbor_list("ijd", sites, max(2.1 * spacing, SHELL_WIDTH * distances.min()))
    shells, reach = np.zeros((COUPLINGS.shape[1], len(sites), len(sites))), 0.0
    for shell in shells:
        further = (lengths > reach) & (first != second)  # an atom's own images have its moment in any order
        reach = SHELL_WIDTH * lengths[further].min(initial=np.inf)
        inside = further & (lengths <= reach)
        np.add.at(shell, (first[inside], second[inside]), 1)
    return shells, float(spacing)


def _unlike_first(orders: list[Integers], shells: Real) -> list[Integers]:
    """An order waits if an earlier one has as many opposite pairs in each shell.

    Otherwise a slightly distorted crystal would spend its starts on one order along three axes.
    """
    firsts: dict[tuple[float, ...], Integers] = {}
    later = [signs for signs in orders if firsts.setdefault(tuple(shells @ signs @ signs), signs) is not signs]
    return [*firsts.values(), *later]


def _flips(labels: Integers, most: int = MOST_SUBLATTICES) -> Integers:
    """Every arrangement in which atoms of one label point the same way."""
    names, groups = np.unique(labels, return_inverse=True)
    if len(names) > most:
        return np.ones((1, len(labels)), int)
    return np.array(list(product([1], *[(1, -1)] * (len(names) - 1))))[:, groups]


def _waves(sites: Atoms, spacing: float) -> Integers:
    """The signs of the waves that fit the cell. Those whose crests hit the atoms best come first."""
    cell = np.array(minkowski_reduce(sites.cell)[0])
    na, nb, nc = np.ceil(np.linalg.norm(cell, axis=1) / spacing).astype(int)
    vectors = 2 * np.pi * np.mgrid[: na + 1, -nb : nb + 1, -nc : nc + 1].reshape(3, -1).T @ np.linalg.inv(cell).T
    lengths = np.linalg.norm(vectors, axis=1).round(6)
    vectors = vectors[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= 2 * np.pi / spacing)]]
    angles = vectors @ (sites.positions - sites.positions[0]).T
    # The small offset keeps the nodes off the atoms.
    waves = np.vstack([np.cos(angles + phase + 0.01) for phase in np.arange(4) * np.pi / 4])
    best = np.argsort(-abs(waves).mean(axis=1).round(6), kind="stable")[:MOST_WAVES]
    return np.where(waves[best] > 0, 1, -1)


def _energies(orders: Integers, model: Real) -> Real:
    """Rounded, so that the earlier of two degenerate orders wins."""
    return np.vecdot(orders @ model, orders).round(6)


def _starts(pool: Integers, model: Real) -> Iterator[Integers]:
    """The best so far, and the lowest modes: Luttinger and Tisza, Phys. Rev. 70, 954 (1946)."""
    yield pool[_energies(pool, model).argmin()]
    yield from np.where(np.linalg.eigh(model)[1].T[:3] > 0, 1, -1)


def _descended(signs: Integers, model: Real) -> Integers:
    """To where no single flip lowers the energy."""
    signs = signs.copy()
    while (gains := signs * (model @ signs)).max() > 1e-9:
        signs[gains.argmax()] *= -1
    return signs
