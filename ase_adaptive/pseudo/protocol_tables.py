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
# After a protocol's name, this means its data sets for spin-orbit coupling.
COUPLED = "+spinorbit"
# The overlap operator of these files is not positive.
REFUSED = {("jth", "Si"), ("jth", "Se")}


class Pick(NamedTuple):
    table: str
    is_checked: bool  # its file was at hand, suits the cutoff, and has a known error against all-electron results


Columns = dict[str, dict[str, Pick]]  # by column and element


def protocol_named(source: str) -> str | None:
    """The protocol whose data sets this source means."""
    text = source.strip().lower()
    name = text.removeprefix(PROTOCOL_PREFIX)
    return name if name != text and name in _picks() else None


def coupled_source(source: str) -> str:
    """What the source means with ``spinorbit=True``. Only a protocol's changes."""
    protocol = protocol_named(source)
    return PROTOCOL_PREFIX + protocol.removesuffix(COUPLED) + COUPLED if protocol else source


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
    ending = COUPLED * protocol.endswith(COUPLED)
    others = [name for name in _scalar_picks() if symbol in picks(name + ending, column)]
    remedy = f"Use protocol={others[0]!r}, or give" if others else "Give"
    need = (
        " that has spin-orbit coupling"
        if ending
        else " that suits a meta-GGA or a hybrid" * (column == ORBITAL_DEPENDENT)
    )
    raise BadInput(
        f"The protocol {protocol.removesuffix(COUPLED)} has no data set for {symbol}{need}. {remedy} one for that "
        f"element alone, as in pseudopotentials={{'{symbol}': path or table}}."
    )


def protocol_entries(protocol: str, symbols: Sequence[str]) -> list[tables.Entry]:
    """The files of these elements, or else of all, for every functional, without and with spin-orbit coupling."""
    return [
        protocol_entry(name, symbol, functional, column)
        for name in (protocol, protocol + COUPLED)
        for functional, column in [*zip(COLUMNS, COLUMNS, strict=True), ("revPBE", "RPBE")]
        for symbol in symbols or picks(name, column)
        if (name, column) == (protocol, "PBE") or symbol in picks(name, column)
    ]


@cache
def _picks() -> dict[str, Columns]:
    return _scalar_picks() | {name + COUPLED: _coupled(columns) for name, columns in _scalar_picks().items()}


def _coupled(columns: Columns) -> Columns:
    """Spinors take no functional that depends on the orbitals, so that column stays empty."""
    found: Columns = {column: {} for column in COLUMNS}
    for column in COLUMNS[:-1]:
        for symbol, own in columns[column].items():
            # SSSP has no files for LDA, so that column holds the best of the other tables.
            wanted = own, columns["LDA"][symbol], Pick("jth", False), columns["RPBE"][symbol]
            able = [coupled for pick in wanted if (coupled := _with_coupling(pick, symbol))]
            made_for = [pick for pick in able if column in tables.ALL_TABLES[pick.table]]
            if able:
                found[column][symbol] = able[0] if able[0] == own else (made_for or able)[0]
    return found


def _with_coupling(pick: Pick, symbol: str) -> Pick | None:
    """PAW-XML couples as it is, and PseudoDojo has fully relativistic twins of the files that 0.5 did not mend."""
    if pick.table.startswith("pseudodojo") and tables.TABLES["pseudodojo-0.5"]["PBE"].entries[symbol].ecut:
        pick = pick._replace(table="pseudodojo-fr")
    couples = pick.table.startswith(("gpaw", "jth", "pseudodojo-fr")) and (pick.table, symbol) not in REFUSED
    return pick if couples and tables.find_entry(pick.table, symbol, None) else None


@cache
def _scalar_picks() -> dict[str, Columns]:
    found: dict[str, Columns] = {}
    for line in DATA_FILE.read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            columns = found[line.strip("[]")] = {column: {} for column in COLUMNS}
        elif not line.startswith("#"):
            symbol, _, *words = line.split()
            for column, word in zip(COLUMNS, words, strict=True):
                if word != NONE:
                    columns[column][symbol] = Pick(word.removesuffix(UNCHECKED), not word.endswith(UNCHECKED))
    return found
