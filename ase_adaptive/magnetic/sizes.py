"""Which atoms may carry a moment, and how large a one to start them with."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real as Number
from typing import Any

from ase.data import chemical_symbols

from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.magnetism import magnetic_elements
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.elements import capacity, valence_shells

# The magnitudes to try on one atom, the most likely first. An atom with none starts without a moment.
Sizes = tuple[float, ...]

# An initial moment this large marks an atom as magnetic. Input files often have 0.6 on every anion.
MARKING_MOMENT = 1.0
LOW_SPIN_SHARE = 0.25


def automatic_sizes(pseudos: Sequence[Pseudopotential], moments: Real, charge: float) -> list[Sizes]:
    """High and low spin, for the first of these groups of atoms that is not empty."""
    elements = magnetic_elements(pseudos, charge)
    groups = (
        [p.symbol in elements or abs(moment) >= MARKING_MOMENT for p, moment in zip(pseudos, moments, strict=True)],
        [moment != 0 for moment in moments],
        [_open_shell(pseudo) is not None for pseudo in pseudos],
        [True] * len(pseudos),
    )
    chosen = next(filter(any, groups))
    return [_high_and_low(pseudo) if is_chosen else () for pseudo, is_chosen in zip(pseudos, chosen, strict=True)]


def given_sizes(pseudos: Sequence[Pseudopotential], given: Any) -> list[Sizes]:
    """An entry for an atom overrides one for its element. Entries for absent elements are ignored, as in hubbard."""
    if not isinstance(given, Mapping):
        raise BadInput(f"sizes must be a dict by element or index, such as {{'Fe': [4, 1], 0: 2}}, not {given!r}.")
    entries: dict[int | str, Sizes] = {}
    for name, value in given.items():
        target = int(name) if str(name).isdecimal() else name
        if target not in range(len(pseudos)) and target not in chemical_symbols:
            raise BadInput(f"sizes names {name!r}, which is no element and none of the {len(pseudos)} atoms.")
        values = list(value) if hasattr(value, "__iter__") else [value]
        if not all(isinstance(size, Number) and 0 <= float(size) < math.inf for size in values):
            raise BadInput(f"sizes has {value!r} for {name}. Give magnitudes in Bohr magnetons, with no sign.")
        entries[target] = tuple(map(float, values)) if any(values) else ()
    sizes = [entries.get(atom, entries.get(pseudo.symbol, ())) for atom, pseudo in enumerate(pseudos)]
    for own, pseudo in zip(sizes, pseudos, strict=True):
        if max(own, default=0) > pseudo.valence:
            raise BadInput(f"sizes has {max(own):g} for {pseudo.symbol}, with {pseudo.valence:g} valence electrons.")
    if not any(sizes):
        raise BadInput("sizes gives no atom of this structure a moment. Name one of its elements, or leave it out.")
    return sizes


def _high_and_low(pseudo: Pseudopotential) -> Sizes:
    """Hund's rule gives the high spin. An f shell obeys it in any crystal field, and so has no low spin."""
    l, electrons = _open_shell(pseudo) or (0, 1.0)
    high = min(max(min(electrons, capacity(l) - electrons), 1.0), pseudo.valence)
    return (high, LOW_SPIN_SHARE * high) if l == 2 and high > 1 else (high,)


def _open_shell(pseudo: Pseudopotential) -> tuple[int, float] | None:
    """Its l and its electrons: those of the free atom for f, and of the doubly charged ion for d."""
    shells = valence_shells(pseudo.symbol, pseudo.valence)
    for shell in shells:
        if shell.l == 3 and 0 < shell.occupation < capacity(3):
            return 3, shell.occupation
    for shell in shells:
        electrons = shell.occupation + sum(outer.occupation for outer in shells if outer.n > shell.n) - 2
        if shell.l == 2 and shell.occupation and 0 < electrons < capacity(2):
            return 2, electrons
    return None
