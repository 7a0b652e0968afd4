"""PseudoDojo 0.4.1 for PBE, which has a source and a mirror of its own."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

TABLE_NAME = "pseudodojo-0.4.1-pbe"
SOURCE_URL = "https://raw.githubusercontent.com/PseudoDojo/ONCVPSP-PBE-SR/823b18f7701b6303e0e69114eaa645173f706600"
MIRROR_VARIABLE = "ASE_ADAPTIVE_PSEUDODOJO_URL"
DATA_FILE = Path(__file__).with_name("dojo_table.txt")


class DojoEntry(NamedTuple):
    ecut: float
    sha256: str
    fingerprint: str | None = None


@cache
def entries() -> dict[str, DojoEntry]:
    lines = DATA_FILE.read_text(encoding="utf-8").splitlines()
    rows = (line.split() for line in lines if not line.startswith("#"))
    return {symbol: DojoEntry(float(ecut), *checksums) for symbol, ecut, *checksums in rows}
