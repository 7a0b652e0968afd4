"""Write the registry's index of tables, and the fingerprints in its list of PseudoDojo 0.4.1.

python scripts/make_table_index.py library.csv LIBRARY DOJO

library.csv has the columns family, element, sha256, ecut_ha and density_over_ecut, for the families of
github.com/JuliaMolSim/PseudoLibrary. LIBRARY holds their files as <family>/<El>.upf or .xml, perhaps gzipped, and DOJO
those of "pseudodojo" as <El>.upf. A file that is not there gets no fingerprint, and is known by its checksum alone.
GPAW's data sets are those of the installed gpaw-data.
"""

import argparse
import csv
import gzip
import hashlib
from collections.abc import Iterable
from pathlib import Path

import gpaw_data  # type: ignore[import-untyped]

from ase_adaptive.pseudo import dojo, tables
from ase_adaptive.pseudo.download import is_installed
from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.pseudo.fingerprint import fingerprint

HEADING = """\
# Written by scripts/make_table_index.py. Under each [family]: element, cutoff in Hartree, the density's cutoff over
# that, SHA-256 of the uncompressed file, fingerprint of its numbers. A dash is a value that is not known.
"""


def checksums(path: Path) -> tuple[str, str]:
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    numbers = fingerprint(content.decode("latin-1"))
    if numbers is None:
        raise SystemExit(f"The numbers of {path} cannot be read.")
    return hashlib.sha256(content).hexdigest(), numbers


def library_lines(rows: Iterable[dict[str, str]], fingerprints: dict[str, str]) -> dict[str, list[str]]:
    lines: dict[str, list[str]] = {}
    for row in rows:
        cutoffs = [f"{float(row[key]):g}" if row[key] else "-" for key in ("ecut_ha", "density_over_ecut")]
        words = [row["element"], *cutoffs, row["sha256"], fingerprints.get(row["sha256"], "-")]
        lines.setdefault(row["family"], []).append(" ".join(words))
    return lines


def gpaw_lines() -> dict[str, list[str]]:
    """GPAW's default for an element is the file without a tag: Ni.PBE. Ni.v3.PBE is of another family."""
    lines = {}
    for family in filter(is_installed, tables.FAMILIES.values()):
        ending = family.folder.removeprefix("gpaw.")
        paths = {symbol: gpaw_data.datapath() / f"{symbol}.{ending}.gz" for symbol in sorted(SYMBOLS[1:])}
        lines[family.folder] = [" ".join([s, "- -", *checksums(path)]) for s, path in paths.items() if path.exists()]
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("csv", "library", "dojo"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    fingerprints = dict(map(checksums, [*arguments.library.glob("*/*"), *arguments.dojo.glob("*.upf")]))
    with arguments.csv.open(newline="") as file:
        lines = library_lines(csv.DictReader(file), fingerprints) | gpaw_lines()
    folders = [folder for folder, family in tables.FAMILIES.items() if family is not tables.PSEUDODOJO]
    tables.INDEX_FILE.write_text(HEADING + "".join("\n".join([f"[{f}]", *lines[f], ""]) for f in folders))

    comments = [line for line in dojo.DATA_FILE.read_text().splitlines() if line.startswith("#")]
    rows = [f"{symbol} {e.ecut:g} {e.sha256} {fingerprints[e.sha256]}" for symbol, e in dojo.entries().items()]
    dojo.DATA_FILE.write_text("\n".join([*comments, *rows, ""]))


if __name__ == "__main__":
    main()
