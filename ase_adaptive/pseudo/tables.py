"""The registry of published tables: their names, their files' checksums and cutoffs, and whom to cite.

`scripts/make_table_index.py` writes its data files. A name means one version for good.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

from ase_adaptive.pseudo import dojo
from ase_adaptive.pseudo.fingerprint import fingerprint

INDEX_FILE = Path(__file__).with_name("table_index.txt")
_FROM = " from "
_fingerprint = lru_cache(maxsize=32)(fingerprint)


@dataclass(frozen=True)
class Family:
    """One version of a table, for one functional. `folder` is its name in the index, the cache and a mirror."""

    name: str
    folder: str
    citation: str
    hint: str = ""  # says where its cutoffs come from

    @property
    def entries(self) -> Mapping[str, "Entry"]:
        if self is not PSEUDODOJO:
            return _index()[self.folder]
        rows = dojo.entries().items()
        return {symbol: Entry(self, symbol, row.sha256, row.fingerprint, row.ecut, 4.0) for symbol, row in rows}


@dataclass(frozen=True)
class Entry:
    """One file. `sha256` is of its uncompressed bytes; `ecut` is in Hartree, and None where the table gives none."""

    family: Family
    symbol: str
    sha256: str
    fingerprint: str | None = None
    ecut: float | None = None
    density_over_ecut: float | None = None

    @property
    def cutoff(self) -> tuple[float, str] | None:
        """The table's cutoff, and a few words on where it comes from."""
        return None if self.ecut is None else (self.ecut, self.family.hint)


def _pseudodojo(version: str, folder: str) -> Family:
    citation = "van Setten et al., Comput. Phys. Commun. 226, 39 (2018)"
    return Family(f"pseudodojo-{version}", folder, citation, "PseudoDojo's normal hint")


def _sssp(kind: str) -> dict[str, Family]:
    citation = "Prandini et al., npj Comput. Mater. 4, 72 (2018), and the authors named in each file"
    return {
        xc: Family(f"sssp-1.3.0-{x}-{kind}", f"sssp.mixed.sr.{x}.v1_3_0.{kind}.upf", citation, f"SSSP {kind}'s hint")
        for xc, x in (("PBE", "pbe"), ("PBEsol", "pbesol"))
    }


def _jth(xc: str) -> Family:
    citation = "Jollet, Torrent and Holzwarth, Comput. Phys. Commun. 185, 1246 (2014)"
    return Family(f"jth-1.1-{xc}", f"dojo.paw.sr.{xc}.v1_1.standard.xml", citation, "JTH's normal hint")


def _gpaw(ending: str) -> Family:
    """``ending`` is what follows the symbol in the name of a file, such as PBE or v3.PBE."""
    citation = "Mortensen et al., J. Chem. Phys. 160, 092503 (2024)"
    return Family(f"gpaw-{ending.lower().replace('.', '-')}", f"gpaw.{ending}", citation)


PSEUDODOJO = _pseudodojo("0.4.1-pbe", dojo.TABLE_NAME)
_SG15 = Family(
    "sg15-1.2", "sg15.nc.sr.pbe.v1_2.canonical.upf", "Schlipf and Gygi, Comput. Phys. Commun. 196, 36 (2015)"
)

# The families of each table, by functional. The first serves every functional that has none of its own.
# A file that several tables share belongs to the first of them, unless it lies in the folder of another.
TABLES: dict[str, dict[str, Family]] = {
    "pseudodojo": {"PBE": PSEUDODOJO},
    dojo.TABLE_NAME: {"PBE": PSEUDODOJO},
    "pseudodojo-0.4.1-pbesol": {"PBEsol": _pseudodojo("0.4.1-pbesol", "dojo.nc.sr.pbesol.v0_4_1.standard.upf")},
    "pseudodojo-0.4.1-lda": {"LDA": _pseudodojo("0.4.1-lda", "dojo.nc.sr.lda.v0_4_1.standard.upf")},
    "pseudodojo-0.5": {"PBE": _pseudodojo("0.5-pbe", "dojo.nc.sr.pbe.v0_5_1-fix.standard.upf")},
    "pseudodojo-fr": {
        "PBE": _pseudodojo("0.4-fr-pbe", "dojo.nc.fr.pbe.v0_4.standard.upf"),
        "PBEsol": _pseudodojo("0.4-fr-pbesol", "dojo.nc.fr.pbesol.v0_4.standard.upf"),
    },
    "sg15": {"PBE": _SG15},
    "sssp-precision": _sssp("precision"),
    "sssp-efficiency": _sssp("efficiency"),
    "jth": {xc: _jth(xc.lower()) for xc in ("PBE", "PBEsol", "LDA")},
    "gpaw": {xc: _gpaw(xc) for xc in ("PBE", "LDA", "RPBE", "revPBE")},
}
# The files of gpaw-data that carry a tag, which only the protocols ask for by name. The light ones have that many
# valence electrons, fewer than the default.
GPAW_NEWER = {f"gpaw-{tag}": {xc: _gpaw(f"{tag}.{xc}") for xc in ("PBE", "LDA")} for tag in ("v2", "v3", "14")}
GPAW_LIGHT = {f"gpaw-{n}": {xc: _gpaw(f"{n}.{xc}") for xc in TABLES["gpaw"]} for n in (1, 2, 5, 6, 7, 8, 9, 10, 11)}
ALL_TABLES = TABLES | GPAW_NEWER | GPAW_LIGHT
FAMILIES = {family.folder: family for families in ALL_TABLES.values() for family in families.values()}


def find_entry(table: str, symbol: str, functional: str | None) -> Entry | None:
    """The file that was made for `functional` (in its usual spelling) if the table has one, or else its first."""
    families = ALL_TABLES[table]
    first = next(iter(families.values()))
    return families.get(str(functional), first).entries.get(symbol) or first.entries.get(symbol)


def name_of_file(path: Path, text: str) -> str:
    """The file's name, with that of the family of which it is a copy, wherever it is kept and however it was saved.

    Tables share files but not their cutoffs, and a restart file holds only the name and the text. So the name
    decides the cutoff, and a file that was stored before its table was known keeps the cutoff that it had.
    """
    digest = hashlib.sha256(text.encode()).hexdigest()
    families = sorted(FAMILIES.values(), key=lambda family: family.folder != path.parent.name)
    entries = [entry for family in families for entry in family.entries.values()]
    exact = next((entry for entry in entries if entry.sha256 == digest), None)
    # Tables also share numbers under different comments, so an exact copy goes where an edited one would.
    numbers = exact.fingerprint if exact else _fingerprint(text)
    entry = next((entry for entry in entries if numbers and entry.fingerprint == numbers), exact)
    if entry is None or (entry.family is PSEUDODOJO and entry.sha256 == digest):
        return path.name
    return f"{path.name}{_FROM}{entry.family.name}"


def identify(symbol: str, digest: str, text: str, name: str) -> Entry | None:
    """The entry of which `text` is a copy. `digest` is the SHA-256 of `text`, and `name` is from `name_of_file`."""
    named = next((family for family in FAMILIES.values() if name.endswith(_FROM + family.name)), None)
    entry = (named or PSEUDODOJO).entries.get(symbol)
    if entry is None or entry.sha256 == digest:
        return entry
    return entry if named and entry.fingerprint and entry.fingerprint == _fingerprint(text) else None


@cache
def _index() -> dict[str, dict[str, Entry]]:
    index: dict[str, dict[str, Entry]] = {}
    for line in INDEX_FILE.read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            family = FAMILIES[line.strip("[]")]
        elif not line.startswith("#"):
            symbol, *cutoffs, sha256, numbers = line.split()
            ecut, ratio = (None if word == "-" else float(word) for word in cutoffs)
            entry = Entry(family, symbol, sha256, None if numbers == "-" else numbers, ecut, ratio)
            index.setdefault(family.folder, {})[symbol] = entry
    return index
