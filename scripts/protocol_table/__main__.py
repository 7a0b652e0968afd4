"""Choose the data sets of the protocols, and write ase_adaptive/pseudo/protocol_table.txt.

    python -m scripts.protocol_table FITS.csv [--checks protocol_checks.jsonl]

benchmarks/reference_crystals.py describes FITS.csv, and docs/protocols.md the rule. Only files that are in the cache
are checked. A released column must stay as it is, which tests/protocols/test_data_sets.py sees to.
"""

import argparse
import math
from pathlib import Path

from ase_adaptive.parameters.protocols import PROTOCOLS, Protocol
from ase_adaptive.pseudo import tables
from ase_adaptive.pseudo.download import is_installed
from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.pseudo.protocol_tables import COLUMNS, DATA_FILE, NONE, ORBITAL_DEPENDENT, UNCHECKED
from benchmarks.reference_crystals import read_fits
from scripts.protocol_table.candidates import Candidate
from scripts.protocol_table.checks import Checks

HEADING = f"""\
# Written by scripts/protocol_table. Under each [protocol]: element, the mean error in per cent of its converged volumes
# with PBE, and its table for each of: {", ".join(COLUMNS)}.
# {UNCHECKED} marks a data set that is unchecked, and {NONE} that there is none.
"""
INSTALLED = ("gpaw", *tables.GPAW_NEWER, *tables.GPAW_LIGHT)
# Where no error is known, the first that suits the cutoff is taken.
FETCHED = ("sssp-precision", "sssp-efficiency", "jth", "pseudodojo-0.5")
# eV/Å, for a free atom: a quarter of what a rigid shift may change the forces of a structure by.
FORCE_ON_GRID = {"fast-1": 2.5e-3, "balanced-1": 7.5e-4, "precise-1": 2.5e-4}
# Per cent of the volume that a data set must gain if it is not GPAW's default, which is installed and quick.
WORTH_ANOTHER = 0.03
# Per cent of the volume that fast gives for a light file, with its fewer bands.
WORTH_LIGHT = 0.2
# Per cent of the volume that are added for each time that the force on the grid passes its limit.
ROUGHNESS = 0.2


def best(candidates: list[Candidate], protocol: Protocol, by_hints: bool = False) -> Candidate | None:
    """The checks can only add to an error, so a candidate that cannot win is spared them."""

    def least_cost(candidate: Candidate) -> float:
        preference = -WORTH_LIGHT if candidate.is_light else WORTH_ANOTHER * (candidate.table != "gpaw")
        return candidate.converged_error + preference

    def cost(candidate: Candidate) -> float:
        excess = max(candidate.force_on_grid(protocol) / FORCE_ON_GRID[protocol.name] - 1, 0)
        return least_cost(candidate) + ROUGHNESS * excess + (0.0 if by_hints else candidate.cutoff_error(protocol))

    suited = [candidate for candidate in candidates if candidate.suits(protocol)]
    if not suited:
        return min(candidates, key=lambda candidate: candidate.hint, default=None)
    first, *others = sorted(suited, key=least_cost)
    for other in others:
        if least_cost(other) < cost(first) and cost(other) < cost(first):
            first = other
    return first


def row(candidates: list[Candidate], protocol: Protocol) -> list[str]:
    """A functional keeps the table of PBE if that serves it, or else takes the best that does, going by the hints."""
    if protocol.name.startswith("fast"):
        candidates = [candidate for candidate in candidates if is_installed(candidate.entry.family)]
    else:
        candidates = [candidate for candidate in candidates if not candidate.is_light]
    if (usual := best(candidates, protocol)) is None:
        return []
    error = usual.converged_error
    words = [usual.entry.symbol, f"{error:.2f}" if usual.file and math.isfinite(error) else NONE]
    for column in COLUMNS:
        if column == ORBITAL_DEPENDENT:
            serving = [candidate for candidate in candidates if candidate.serves_orbital_dependence]
        else:
            serving = [c for c in candidates if c.is_made_for(column) and c.suits(protocol)] or [usual]
        pick = usual if usual in serving else best(serving, protocol, by_hints=True)
        if pick is None:
            words.append(NONE)
        else:
            is_checked = pick.file and pick.suits(protocol) and math.isfinite(pick.converged_error)
            table = pick.table_for(column) if pick.is_made_for(column) else pick.table
            words.append(table + UNCHECKED * (not is_checked))
    return words


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fits", type=Path)
    parser.add_argument("--checks", type=Path, default=Path("protocol_checks.jsonl"))
    arguments = parser.parse_args()
    fits, checks = read_fits(arguments.fits).values(), Checks(arguments.checks)
    lines = {name: [f"[{name}]"] for name in PROTOCOLS}
    for symbol in SYMBOLS[1:]:
        own = {fit["structure"]: fit for fit in fits if fit["element"] == symbol}
        entries = {table: tables.find_entry(table, symbol, "PBE") for table in (*INSTALLED, *FETCHED)}
        candidates = [Candidate(table, entry, own, checks) for table, entry in entries.items() if entry]
        candidates = [candidate for candidate in candidates if not candidate.is_refused]
        for name, protocol in PROTOCOLS.items():
            if words := row(candidates, protocol):
                lines[name].append(" ".join(words))
                print(name, *words, flush=True)
    DATA_FILE.write_text(HEADING + "".join(f"{line}\n" for section in lines.values() for line in section))


if __name__ == "__main__":
    main()
