"""Which table each protocol takes an element from. `scripts/protocol_table` makes the choice."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo import tables

DATA_FILE = Path(__file__).with_name("protocol_table.txt")
# Before a protocol's name, this makes a source of pseudopotentials that no folder can be mistaken for.
PROTOCOL_PREFIX = "protocol:"
# A protocol has a choice for each of these. Meta-GGAs and hybrids depend on the orbitals, and not every data set has
# what that needs. A new kind gets a new column, so that the results of the others stay.
ORBITAL_DEPENDENT = "orbital-dependent"
COLUMNS = ("PBE", "PBEsol", "LDA", "RPBE", ORBITAL_DEPENDENT)
UNCHECKED, NONE = "?", "-"


class Pick(NamedTuple):
    table: str
    is_checked: bool  # its file was at hand, suits the cutoff, and has a known error against all-electron results


def protocol_named(source: str) -> str | None:
    """The protocol whose data sets this source means."""
    text = source.strip().lower()
    name = text.removeprefix(PROTOCOL_PREFIX)
    return name if name != text and name in _picks() else None


def column_for(functional: str | None, is_orbital_dependent: bool) -> str:
    """``functional`` is in its usual spelling. One that no table is made for gets the data sets of PBE."""
    if is_orbital_dependent:
        return ORBITAL_DEPENDENT
    return "RPBE" if functional == "revPBE" else functional if functional in COLUMNS else "PBE"


def picks(protocol: str, column: str) -> Mapping[str, Pick]:
    """By element."""
    return _picks()[protocol][column]


def protocol_entry(protocol: str, symbol: str, functional: str | None, column: str) -> tables.Entry:
    if pick := picks(protocol, column).get(symbol):
        entry = tables.find_entry(pick.table, symbol, functional)
        assert entry is not None
        return entry
    others = [name for name in _picks() if symbol in picks(name, column)]
    remedy = f"Use protocol={others[0]!r}, or give" if others else "Give"
    need = " that suits a meta-GGA or a hybrid" * (column == ORBITAL_DEPENDENT)
    raise BadInput(
        f"The protocol {protocol} has no data set for {symbol}{need}. {remedy} one for that element alone, as in "
        f"pseudopotentials={{'{symbol}': path or table}}."
    )


def protocol_entries(protocol: str, symbols: Sequence[str]) -> list[tables.Entry]:
    """The files of these elements, or else of all, for every functional."""
    return [
        protocol_entry(protocol, symbol, functional, column)
        for functional, column in [*zip(COLUMNS, COLUMNS, strict=True), ("revPBE", "RPBE")]
        for symbol in symbols or picks(protocol, column)
        if column == "PBE" or symbol in picks(protocol, column)
    ]


@cache
def _picks() -> dict[str, dict[str, dict[str, Pick]]]:
    found: dict[str, dict[str, dict[str, Pick]]] = {}
    for line in DATA_FILE.read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            columns = found[line.strip("[]")] = {column: {} for column in COLUMNS}
        elif not line.startswith("#"):
            symbol, _, *words = line.split()
            for column, word in zip(COLUMNS, words, strict=True):
                if word != NONE:
                    columns[column][symbol] = Pick(word.removesuffix(UNCHECKED), not word.endswith(UNCHECKED))
    return found
