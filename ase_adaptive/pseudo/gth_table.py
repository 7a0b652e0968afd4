"""The embedded table of GTH pseudopotentials. `scripts/make_gth_table.py` writes its data file."""

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.gth import GthChannel, GthParameters, gth_pseudopotential, symmetric_from_triangle

DATA_FILE = Path(__file__).with_name("gth_table.txt")
ENTRY_NAME = re.compile(r"(?i)GTH-(\w+)-q(\d{1,3})")
FUNCTIONAL_OF_FAMILY = {"PADE": "LDA", "PBE": "PBE"}
CITATIONS = {
    "LDA": "Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998)",
    "PBE": "Krack, Theor. Chem. Acc. 114, 145 (2005)",
}
_SIZE_OF_TRIANGLE = {0: 0, 1: 1, 3: 2, 6: 3}


class TableEntry(NamedTuple):
    symbol: str
    family: str
    valence: int
    ecut: float
    is_default: bool
    numbers: str

    @property
    def name(self) -> str:
        return f"GTH-{self.family}-q{self.valence}"

    def parameters(self) -> GthParameters:
        (radius, *coefficients), *rows = ([float(word) for word in part.split()] for part in self.numbers.split("|"))
        channels = tuple(GthChannel(r, symmetric_from_triangle(_SIZE_OF_TRIANGLE[len(h)], h)) for r, *h in rows)
        functional = FUNCTIONAL_OF_FAMILY[self.family]
        return GthParameters(self.symbol, float(self.valence), functional, radius, tuple(coefficients), channels)


@cache
def entries() -> tuple[TableEntry, ...]:
    lines = DATA_FILE.read_text(encoding="utf-8").splitlines()
    rows = (line.split(maxsplit=5) for line in lines if not line.startswith("#"))
    return tuple(
        TableEntry(symbol, family, int(valence), float(ecut), mark == "*", numbers)
        for symbol, family, valence, ecut, mark, numbers in rows
    )


def default_entry(symbol: str, family: str) -> TableEntry:
    for entry in entries():
        if (entry.symbol, entry.family) == (symbol, family) and entry.is_default:
            return entry
    raise _not_in_table(symbol, f"{family} entry")


def named_entry(symbol: str, name: str) -> TableEntry:
    """`name` is like "GTH-PBE-q4", in any letter case. As in CP2K, LDA stands for PADE."""
    for entry in entries():
        if entry.symbol == symbol and entry.name.upper() == name.upper().replace("-LDA-", "-PADE-"):
            return entry
    raise _not_in_table(symbol, f"entry {name!r}")


@cache
def table_pseudopotential(entry: TableEntry) -> Pseudopotential:
    digest = hashlib.sha256(f"{entry.symbol} {entry.name} {entry.numbers}".encode()).hexdigest()
    return gth_pseudopotential(entry.parameters(), entry.name, digest, (entry.ecut, "from the pseudo-atom"))


def _not_in_table(symbol: str, what: str) -> BadInput:
    others = [entry.name for entry in entries() if entry.symbol == symbol]
    remedy = (
        f"Choose one of {', '.join(others)}, or give a file" if others else "Give a file, or a table such as 'gpaw'"
    )
    example = repr(others[-1]) if others else "path"
    return BadInput(
        f"The embedded GTH table has no {what} for {symbol}. {remedy}: pseudopotentials={{'{symbol}': {example}, ...}}."
    )
