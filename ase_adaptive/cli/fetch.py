"""Download the PseudoDojo table into the cache, for machines without a network."""

from argparse import ArgumentParser, Namespace

from ase_adaptive.cli.console import Console, Report
from ase_adaptive.pseudo import dojo


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("elements", nargs="*", type=str.capitalize, help="by default all")


def execute(arguments: Namespace, console: Console) -> Report:
    symbols = list(dict.fromkeys(arguments.elements or dojo.entries()))
    if unknown := [symbol for symbol in symbols if symbol not in dojo.entries()]:
        dojo.fetch_table(unknown)  # raises, before anything is downloaded
    paths = []
    for number, symbol in enumerate(symbols, 1):
        console.passing(f"{symbol}, {number} of {len(symbols)}")
        paths += dojo.fetch_table([symbol])
    report = Report()
    report.add("table", dojo.TABLE_NAME, "Table", f"{dojo.TABLE_NAME}, {len(paths)} element{'s' * (len(paths) > 1)}")
    report.add("cache", paths[0].parents[1], "Cache")
    report.rows.append(("", "On another machine, set ASE_ADAPTIVE_CACHE to this folder or a copy of it."))
    report.add("files", paths)
    return report
