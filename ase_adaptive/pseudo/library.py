"""From the `pseudopotentials` keyword to a pseudopotential for each atom."""

import os
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo import gth_table, tables
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.download import local_file
from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.pseudo.files import find_file, parse_pseudopotential, read_pseudopotential
from ase_adaptive.pseudo.functionals import normalised_functional
from ase_adaptive.pseudo.protocol_tables import COUPLED, Pick, column_for, picks, protocol_entry, protocol_named
from ase_adaptive.pseudo.suitability import depends_on_orbitals
from ase_adaptive.warnings import FunctionalMismatchWarning
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.hybrids import PARENT

Source = str | os.PathLike[str]
Choice = Source | Mapping[Any, Source]
# Before a table's name, this makes it the table whatever the current folder holds.
TABLE_PREFIX = "table:"
_SOURCES = f'"gth", a table ({", ".join(tables.TABLES)}), a table entry such as "GTH-PBE-q4", a folder or a file'


class Request(NamedTuple):
    """Equal requests give the same file."""

    symbol: str
    source: str
    family: str  # which of a table's files the functional selects; empty for any other source


def load_pseudopotentials(
    symbols: Sequence[str], choice: Choice, functional: str, known: Mapping[Request, Pseudopotential] | None = None
) -> tuple[Pseudopotential, ...]:
    """One for each atom; atoms that share a pseudopotential share the object.

    `choice` is one source for all atoms, or a mapping to sources from symbols and atom indices. An index wins.
    Those that are `known` are not looked for.
    """
    wanted, known = requests(symbols, choice, functional), known or {}
    loaded = {r: known.get(r) or _load(r.symbol, r.source, functional) for r in dict.fromkeys(wanted)}
    by_digest: dict[str, Pseudopotential] = {}
    return tuple(by_digest.setdefault(loaded[request].digest, loaded[request]) for request in wanted)


def requests(symbols: Sequence[str], choice: Choice, functional: str) -> list[Request]:
    """One for each atom."""
    pairs = _sources(symbols, choice)
    distinct = {pair: Request(*pair, _family(*pair, functional)) for pair in dict.fromkeys(pairs)}
    return [distinct[pair] for pair in pairs]


def _family(symbol: str, source: str, functional: str) -> str:
    if protocol := protocol_named(source):
        return entry_of_protocol(protocol, symbol, functional).family.folder
    entry = (table := table_named(source)) and tables.find_entry(table, symbol, _usual_name(functional))
    return entry.family.folder if entry else ""


def _sources(symbols: Sequence[str], choice: Choice) -> list[tuple[str, str]]:
    """The symbol and the source of each atom."""
    for symbol in dict.fromkeys(symbols):
        if symbol not in SYMBOLS[1:]:
            raise BadInput(f"{symbol!r} is not a chemical element, so it has no pseudopotential. Remove that atom.")
    sources = _source_of_each_atom(symbols, choice) if isinstance(choice, Mapping) else [choice] * len(symbols)
    return [(symbol, _as_text(source)) for symbol, source in zip(symbols, sources, strict=True)]


def functional_warnings(pseudos: Sequence[Pseudopotential], functional: str) -> Iterator[Warning]:
    """One for each functional, other than the calculation's, that pseudopotentials were made for."""
    foreign: dict[str, list[str]] = {}
    # No table is made for a meta-GGA or a hybrid.
    usual = PARENT if depends_on_orbitals(get_functional(functional)) else None
    for pseudo in dict.fromkeys(pseudos):
        if pseudo.functional not in (None, normalised_functional(functional), usual):
            foreign.setdefault(str(pseudo.functional), []).append(f"{pseudo.symbol} ({pseudo.name})")
    for made_for, names in foreign.items():
        yield FunctionalMismatchWarning(
            f"The calculation uses {functional}, but the pseudopotential of {', '.join(names)} was made for "
            f"{made_for}. Results can differ from those of all-electron {functional}; files made for {functional} "
            "avoid that."
        )


def table_named(source: str) -> str | None:
    """The table that has this name, in any letter case and with or without the prefix."""
    name = source.strip().lower().removeprefix(TABLE_PREFIX)
    return name if name in tables.TABLES else None


def table_meant(source: str) -> str | None:
    """An existing folder or file wins over a name, except over those that have always meant PseudoDojo."""
    name = table_named(source)
    if name is None or tables.PSEUDODOJO in tables.TABLES[name].values() or source.lower().startswith(TABLE_PREFIX):
        return name
    return None if os.path.exists(source) else name


def table_entry(table: str, symbol: str, functional: str | None = None) -> tables.Entry:
    if entry := tables.find_entry(table, symbol, functional):
        return entry
    others = [
        name for name in ("gpaw", "sssp-efficiency", "pseudodojo", "jth") if tables.find_entry(name, symbol, None)
    ]
    raise BadInput(
        f"{table} has no pseudopotential for {symbol}. Choose one for each element, as in "
        f"pseudopotentials={{'{symbol}': '{others[0] if others else 'gth'}', 'O': '{table}'}}, or give a file."
    )


def entry_of_protocol(protocol: str, symbol: str, functional: str) -> tables.Entry:
    return protocol_entry(protocol, symbol, _usual_name(functional), _column(functional))


def protocol_picks(
    symbols: Sequence[str], choice: Choice, functional: str, protocol: str
) -> list[tuple[str, Pick | None]]:
    """For each distinct source of an element: the protocol's choice, or None if it is another."""
    own = {name: picks(name, _column(functional)) for name in (protocol, protocol + COUPLED)}
    pairs = dict.fromkeys(_sources(symbols, choice))
    return [(symbol, own.get(protocol_named(source) or "", {}).get(symbol)) for symbol, source in pairs]


def _column(functional: str) -> str:
    return column_for(_usual_name(functional), depends_on_orbitals(get_functional(functional)))


def source_notes(symbols: Sequence[str], choice: Choice, pseudos: Sequence[Pseudopotential]) -> list[str]:
    """Lines for the log: each table that the pseudopotentials are from, and each name that meant a folder or file."""
    elements: dict[str, dict[str, None]] = {}
    for pseudo in dict.fromkeys(pseudos):
        if origin := _origin(pseudo):
            elements.setdefault(origin, {})[pseudo.symbol] = None
    notes = [f"{', '.join(members)} from {origin}" for origin, members in elements.items()]
    sources = dict.fromkeys(source for _, source in _sources(symbols, choice))
    return notes + [_shadow_note(source) for source in sources if table_named(source) and not table_meant(source)]


def _origin(pseudo: Pseudopotential) -> str | None:
    if pseudo.text is None:
        return f"the embedded GTH table: {gth_table.CITATIONS[str(pseudo.functional)]}"
    entry = tables.identify(pseudo.symbol, pseudo.digest, pseudo.text, pseudo.name)
    return f"{entry.family.name}: {entry.family.citation}" if entry else None


def _as_text(source: object) -> str:
    if not isinstance(source, str | os.PathLike) or not str(source).strip() or "\0" in str(source):
        raise BadInput(f"pseudopotentials cannot be {source!r}. Give {_SOURCES}, or a dict of these by element.")
    return os.fsdecode(source)


def _source_of_each_atom(symbols: Sequence[str], choice: Mapping[Any, Source]) -> list[Source]:
    by_key: dict[int | str, Source] = {}
    for given, source in choice.items():
        key = _symbol_or_index(given, len(symbols))
        if by_key.setdefault(key, source) != source:
            raise BadInput(f"pseudopotentials has two different entries for {key!r}. Keep one.")
    if missing := {symbol: None for i, symbol in enumerate(symbols) if i not in by_key and symbol not in by_key}:
        raise BadInput(f"pseudopotentials has no entry for {', '.join(missing)}. Add one for each: {_SOURCES}.")
    return [by_key[i if i in by_key else symbol] for i, symbol in enumerate(symbols)]


def _symbol_or_index(key: object, atom_count: int) -> int | str:
    # JSON turns the keys of a dict into strings.
    if isinstance(key, Integral | str) and not isinstance(key, bool) and str(key).removeprefix("-").isdecimal():
        if not 0 <= int(key) < atom_count:
            raise BadInput(f"pseudopotentials has an entry for atom {key}, but the indices are 0 to {atom_count - 1}.")
        return int(key)
    if isinstance(key, str) and key.capitalize() in SYMBOLS[1:]:
        return key.capitalize()
    raise BadInput(f"pseudopotentials has the key {key!r}. Use chemical symbols and atom indices as keys.")


def _load(symbol: str, source: str, functional: str) -> Pseudopotential:
    if source.lower() == "gth":
        family = "PADE" if _usual_name(functional) == "LDA" else "PBE"
        return gth_table.table_pseudopotential(gth_table.default_entry(symbol, family))
    if gth_table.ENTRY_NAME.fullmatch(source):
        return gth_table.table_pseudopotential(gth_table.named_entry(symbol, source))
    if protocol := protocol_named(source):
        return read_pseudopotential(local_file(entry_of_protocol(protocol, symbol, functional)))
    if table := table_meant(source):
        return read_pseudopotential(local_file(table_entry(table, symbol, _usual_name(functional))))
    try:
        return _from_path(symbol, source)
    except BadInput as error:
        if table_named(source):
            raise BadInput(f"{error} {_shadow_note(source)}") from None
        raise


def _usual_name(functional: str) -> str | None:
    has_only_libxc_lda_parts = all(part.strip().startswith("LDA_") for part in functional.upper().split("+"))
    return "LDA" if has_only_libxc_lda_parts else normalised_functional(functional)


def _from_path(symbol: str, source: str) -> Pseudopotential:
    given = os.path.expanduser(source)
    if not os.path.exists(given):
        raise BadInput(f"The pseudopotential source {source!r}, for {symbol}, does not exist. Give {_SOURCES}.")
    path = find_file(Path(given), symbol) if os.path.isdir(given) else Path(given)
    pseudo = read_pseudopotential(path)
    if pseudo.symbol != symbol:
        raise BadInput(f"{path} is a pseudopotential for {pseudo.symbol}, not {symbol}. Give a file for {symbol}.")
    entry = tables.identify(symbol, pseudo.digest, pseudo.text or "", pseudo.name)
    if entry and entry.family is not tables.PSEUDODOJO and pseudo.augmentation is None:
        # Such a file could be given by its path before its table had a name. Its derived cutoff is released physics.
        return parse_pseudopotential(str(pseudo.text).encode(), path.name)
    return pseudo


def _shadow_note(source: str) -> str:
    return (
        f"{source!r} means {os.path.abspath(source)} here, since that exists. For the table of this name, write "
        f"'{TABLE_PREFIX}{table_named(source)}'."
    )
