"""Write the embedded GTH table from CP2K's GTH_POTENTIALS (Debian package cp2k-data).

    python scripts/make_gth_table.py /usr/share/cp2k/GTH_POTENTIALS

Each cutoff comes from the entry's pseudo-atom. The table for docs/pseudopotentials.md is printed.
"""

import argparse
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.pseudo.formats.cp2k import read_cp2k
from ase_adaptive.pseudo.gth import GthParameters, gth_pseudopotential
from ase_adaptive.pseudo.gth_table import DATA_FILE, FUNCTIONAL_OF_FAMILY, TableEntry

# The hardest entry that is still chosen over one with fewer electrons, in Hartree. It admits the 3s and 3p shells
# of Sc to Ni, without which their magnetism is poor.
PRACTICAL_CUTOFF = 170.0
HEADER = """\
# Goedecker-Teter-Hutter pseudopotentials, in Hartree and Bohr. Written by scripts/make_gth_table.py from the
# parameters in CP2K's GTH_POTENTIALS (GPL-2.0-or-later). Please cite:
#   S. Goedecker, M. Teter and J. Hutter, Phys. Rev. B 54, 1703 (1996)
#   C. Hartwigsen, S. Goedecker and J. Hutter, Phys. Rev. B 58, 3641 (1998)
#   M. Krack, Theor. Chem. Acc. 114, 145 (2005)
# Element, family, valence, cutoff, * for the default, r_loc, C_1 ...; then for each l: | r_l, upper triangle of h.
"""


def numbers_of(parameters: GthParameters) -> str:
    rows = [[parameters.local_radius, *parameters.local_coefficients]]
    rows += [[channel.radius, *channel.h[np.triu_indices(len(channel.h))]] for channel in parameters.channels]
    return " | ".join(" ".join(repr(float(value)) for value in row) for row in rows)


def read_entries(text: str) -> Iterator[TableEntry]:
    for block in re.split(r"(?m)^(?=[A-Z][a-z]? +GTH-)", text):
        title = re.match(r"\w+ +GTH-(\w+)-q\d+\s", block)
        if title and title[1] in FUNCTIONAL_OF_FAMILY:
            parameters = read_cp2k(block)
            ecut = gth_pseudopotential(parameters, title[0], digest="").ecut
            yield TableEntry(
                parameters.symbol, title[1], round(parameters.valence), ecut, False, numbers_of(parameters)
            )


def default_of(candidates: list[TableEntry]) -> TableEntry:
    """The most electrons at a practical cutoff, or failing that the softest entry."""
    practical = [entry for entry in candidates if entry.ecut <= PRACTICAL_CUTOFF]
    if practical:
        return max(practical, key=lambda entry: entry.valence)
    return min(candidates, key=lambda entry: entry.ecut)


def with_defaults(entries: list[TableEntry]) -> Iterator[TableEntry]:
    entries = sorted(entries, key=lambda entry: (SYMBOLS.index(entry.symbol), entry.family, entry.valence))
    for _, group in groupby(entries, key=lambda entry: (entry.symbol, entry.family)):
        candidates = list(group)
        yield from (entry._replace(is_default=entry == default_of(candidates)) for entry in candidates)


def markdown(entries: list[TableEntry]) -> str:
    def cell(symbol: str, family: str) -> str:
        chosen = [entry for entry in entries if (entry.symbol, entry.family) == (symbol, family)]
        return ", ".join(("**q{}** ({:g})" if e.is_default else "q{} ({:g})").format(e.valence, e.ecut) for e in chosen)

    symbols = dict.fromkeys(entry.symbol for entry in entries)
    rows = [f"| {symbol} | {cell(symbol, 'PBE')} | {cell(symbol, 'PADE')} |" for symbol in symbols]
    return "\n".join(["| Element | PBE | PADE |", "|---|---|---|", *rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("gth_potentials", type=Path)
    entries = list(with_defaults(list(read_entries(parser.parse_args().gth_potentials.read_text(encoding="utf-8")))))
    lines = [
        f"{e.symbol} {e.family} {e.valence} {e.ecut:g} {'*' if e.is_default else '-'} {e.numbers}\n" for e in entries
    ]
    DATA_FILE.write_text(HEADER + "".join(lines), encoding="utf-8")
    print(markdown(entries))


if __name__ == "__main__":
    main()
