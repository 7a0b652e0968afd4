"""Download a table of pseudopotentials into the cache, for machines without a network."""

from argparse import ArgumentParser, Namespace

from ase_adaptive.cli.console import Console, Report
from ase_adaptive.errors import BadInput
from ase_adaptive.parameters.protocols import ALIASES, PROTOCOLS
from ase_adaptive.pseudo.download import is_installed, local_file
from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.pseudo.library import table_named
from ase_adaptive.pseudo.protocol_tables import protocol_entries
from ase_adaptive.pseudo.tables import PSEUDODOJO, TABLES, Entry
from ase_adaptive.runtime.files import cache_directory


def add_arguments(parser: ArgumentParser) -> None:
    tables = f"protocols or tables ({', '.join(TABLES)}; by default pseudodojo), and elements (by default all)"
    parser.add_argument("names", nargs="*", metavar="TABLE_OR_ELEMENT", help=tables)


def execute(arguments: Namespace, console: Console) -> Report:
    entries = _wanted(arguments.names)
    paths = []
    for number, entry in enumerate(entries, 1):
        console.passing(f"{entry.symbol} of {entry.family.name}, {number} of {len(entries)}")
        paths.append(local_file(entry))
    families = dict.fromkeys(entry.family for entry in entries)
    names, count = ", ".join(family.name for family in families), len({entry.symbol for entry in entries})
    report = Report()
    report.add("table", names, "Table", f"{names}, {count} element{'s' * (count > 1)}")
    report.add("cache", cache_directory(), "Cache")
    if all(map(is_installed, families)):
        report.rows.append(("", "This table is installed with the package and needs no cache. Its files are intact."))
    else:
        report.rows.append(("", "On another machine, set ASE_ADAPTIVE_CACHE to this folder or a copy of it."))
    report.add("files", paths)
    return report


def _wanted(names: list[str]) -> list[Entry]:
    """The files for every functional of the tables. Every name is checked before anything is downloaded."""
    protocols = [protocol for name in names if (protocol := _protocol(name))]
    names = [name for name in names if not _protocol(name)]
    tables = [table for name in names if (table := table_named(name))] or [PSEUDODOJO.name] * (not protocols)
    symbols = [name.capitalize() for name in names if not table_named(name)]
    if unknown := [name for name in names if not table_named(name) and name.capitalize() not in SYMBOLS[1:]]:
        raise BadInput(
            f"{unknown[0]!r} is neither an element nor a table. The tables are {', '.join([*ALIASES, *TABLES])}."
        )
    entries = [entry for protocol in protocols for entry in protocol_entries(protocol, symbols)]
    for table in tables:
        families = [family.entries for family in TABLES[table].values()]
        if missing := [symbol for symbol in symbols if not any(symbol in family for family in families)]:
            raise BadInput(f"{table} has no pseudopotential for {', '.join(missing)}. Fetch another table for that.")
        entries += [family[symbol] for family in families for symbol in symbols or family if symbol in family]
    return list(dict.fromkeys(entries))


def _protocol(name: str) -> str | None:
    full = ALIASES.get(name.lower(), name.lower())
    return full if full in PROTOCOLS else None
