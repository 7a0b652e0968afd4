"""From the `pseudopotentials` keyword to a pseudopotential for each atom."""

import os
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo import dojo, gth_table
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.pseudo.files import find_file, read_pseudopotential
from ase_adaptive.pseudo.functionals import normalised_functional
from ase_adaptive.warnings import FunctionalMismatchWarning

Source = str | os.PathLike[str]
Choice = Source | Mapping[Any, Source]
Request = tuple[str, str]
_SOURCES = f'"gth", "pseudodojo", "{dojo.TABLE_NAME}", a table entry such as "GTH-PBE-q4", a folder or a file'


def load_pseudopotentials(
    symbols: Sequence[str], choice: Choice, functional: str, known: Mapping[Request, Pseudopotential] | None = None
) -> tuple[Pseudopotential, ...]:
    """One for each atom; atoms that share a pseudopotential share the object.

    `choice` is one source for all atoms, or a mapping to sources from symbols and atom indices. An index wins.
    Those that are `known` are not looked for.
    """
    wanted, known = requests(symbols, choice), known or {}
    loaded = {request: known.get(request) or _load(*request, functional) for request in dict.fromkeys(wanted)}
    by_digest: dict[str, Pseudopotential] = {}
    return tuple(by_digest.setdefault(loaded[request].digest, loaded[request]) for request in wanted)


def requests(symbols: Sequence[str], choice: Choice) -> list[Request]:
    """The symbol and the source of each atom."""
    for symbol in dict.fromkeys(symbols):
        if symbol not in SYMBOLS[1:]:
            raise BadInput(f"{symbol!r} is not a chemical element, so it has no pseudopotential. Remove that atom.")
    sources = _source_of_each_atom(symbols, choice) if isinstance(choice, Mapping) else [choice] * len(symbols)
    return [(symbol, _as_text(source)) for symbol, source in zip(symbols, sources, strict=True)]


def functional_warnings(pseudos: Sequence[Pseudopotential], functional: str) -> Iterator[Warning]:
    """One for each functional, other than the calculation's, that pseudopotentials were made for."""
    foreign: dict[str, list[str]] = {}
    for pseudo in dict.fromkeys(pseudos):
        if pseudo.functional not in (None, normalised_functional(functional)):
            foreign.setdefault(str(pseudo.functional), []).append(f"{pseudo.symbol} ({pseudo.name})")
    for made_for, names in foreign.items():
        yield FunctionalMismatchWarning(
            f"The calculation uses {functional}, but the pseudopotential of {', '.join(names)} was made for "
            f"{made_for}. Results can differ from those of all-electron {functional}; files made for {functional} "
            "avoid that."
        )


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
        is_lda = normalised_functional(functional) == "LDA" or _has_only_libxc_lda_parts(functional)
        return gth_table.table_pseudopotential(gth_table.default_entry(symbol, "PADE" if is_lda else "PBE"))
    if gth_table.ENTRY_NAME.fullmatch(source):
        return gth_table.table_pseudopotential(gth_table.named_entry(symbol, source))
    path = _path(symbol, source)
    pseudo = read_pseudopotential(path)
    if pseudo.symbol != symbol:
        raise BadInput(f"{path} is a pseudopotential for {pseudo.symbol}, not {symbol}. Give a file for {symbol}.")
    return pseudo


def _has_only_libxc_lda_parts(functional: str) -> bool:
    return all(part.strip().startswith("LDA_") for part in functional.upper().split("+"))


def _path(symbol: str, source: str) -> Path:
    if source.lower() in ("pseudodojo", dojo.TABLE_NAME):
        return dojo.fetch_table([symbol])[0]
    path = os.path.expanduser(source)
    if not os.path.exists(path):
        raise BadInput(f"The pseudopotential source {source!r}, for {symbol}, does not exist. Give {_SOURCES}.")
    return find_file(Path(path), symbol) if os.path.isdir(path) else Path(path)
