"""The initial moments that a search tries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from ase import Atoms

from ase_adaptive.magnetic.orders import ranked_orders
from ase_adaptive.magnetic.permutations import Permutations
from ase_adaptive.magnetic.sizes import Sizes
from ase_adaptive.numerics.arrays import Integers, Real

NON_MAGNETIC = "non-magnetic"
# An atom with less than this counts as having no moment.
NO_MOMENT = 0.1
# Opposite moments cancel if their sum is under this share of their magnitudes. Displaced atoms leave a little.
CANCELLING = 0.1
# The n-th order with high spin has place n in the queue. With low spin, and with low spin on one sublattice, it has
# these multiples of n: a high spin that is unstable falls by itself, but no SCF is likely to change the order.
LOW_SPIN_DELAY, MIXED_SPIN_DELAY = 3, 5


@dataclass(frozen=True, eq=False)
class Start:
    name: str
    order: str
    moments: Real


def order_of(moments: Real, numbers: Integers) -> str:
    """The name of an arrangement. An antiferromagnet cancels within each element."""
    signs = np.sign(moments) * (abs(moments) >= NO_MOMENT)
    if not signs.any():
        return NON_MAGNETIC
    if signs.min() * signs.max() >= 0:
        return "ferromagnetic"
    elements = [(numbers == number) & (signs != 0) for number in set(numbers.tolist())]
    cancels = all(
        signs[own].sum() == 0 and abs(moments[own].sum()) <= CANCELLING * abs(moments[own]).sum() for own in elements
    )
    return "antiferromagnetic" if cancels else "ferrimagnetic"


def distinct_starts(atoms: Atoms, sizes: Sequence[Sizes], symmetry: Permutations, count: int) -> list[Start]:
    """The most likely ones with moments, and before them the atoms' own."""
    given = atoms.get_initial_magnetic_moments()
    sites = np.flatnonzero([bool(own) for own in sizes])
    queue = [Start("as given", order_of(given[sites], atoms.numbers[sites]), given)]
    bare = Atoms(atoms.numbers[sites], atoms.positions[sites], cell=atoms.cell, pbc=atoms.pbc)
    orders, states = ranked_orders(bare, symmetry.among(sites))[:count], list(_spin_states(atoms, sizes, symmetry))
    places = sorted((n * delay, s, n) for s, (_, delay, _) in enumerate(states) for n in range(1, len(orders) + 1))
    for _, s, n in places:
        name, _, magnitudes = states[s]
        moments = magnitudes.copy()
        moments[sites] *= orders[n - 1]
        order = order_of(moments, atoms.numbers)
        queue.append(Start(order + name, order, moments + 0.0))
    return list(islice(_without_repeats(queue, symmetry), count))


def _without_repeats(starts: Sequence[Start], symmetry: Permutations) -> Iterator[Start]:
    seen = {0.0}  # no moments at all
    for start in starts:
        key, _ = symmetry.classify(np.rint(100 * start.moments).astype(int))
        if key not in seen:
            seen.add(key)
            yield start


def _spin_states(atoms: Atoms, sizes: Sequence[Sizes], symmetry: Permutations) -> Iterator[tuple[str, int, Real]]:
    """The end of a start's name, its delay, and the magnitude on each atom."""
    depth = max(map(len, sizes))
    levels = np.array([[own[min(level, len(own) - 1)] if own else 0.0 for own in sizes] for level in range(depth)])
    if depth == 1:
        yield "", 1, levels[0]
        return
    totals = levels.sum(axis=1)
    for level, (total, magnitudes) in enumerate(zip(totals, levels, strict=True)):
        kind = "high" if total == totals.max() else "low" if total == totals.min() else "intermediate"
        yield f", {kind} spin", level * LOW_SPIN_DELAY or 1, magnitudes
    has_choice = levels[0] != levels[1]
    # Without symmetry every atom is a sublattice, and these starts would crowd out the other orders.
    orbits = symmetry.orbits
    labels = orbits if len(set(orbits[has_choice])) <= 3 else atoms.numbers
    for number, label in enumerate(dict.fromkeys(labels[has_choice])):
        yield ", mixed spin", MIXED_SPIN_DELAY + number, np.where(labels == label, levels[1], levels[0])
