"""Find and read pseudopotential files, whatever their format, encoding or compression."""

import hashlib
import re
import zlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo import tables
from ase_adaptive.pseudo.augmented import AugmentedData, augmented_pseudopotential
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.formats.abinit import is_abinit, read_abinit
from ase_adaptive.pseudo.formats.cp2k import read_cp2k
from ase_adaptive.pseudo.formats.paw_xml import read_paw_xml
from ase_adaptive.pseudo.formats.text import Malformed, Refused, Unsupported, as_typed
from ase_adaptive.pseudo.formats.upf import read_upf
from ase_adaptive.pseudo.gth import GthParameters, gth_pseudopotential
from ase_adaptive.pseudo.tabulated import RadialData, tabulated_pseudopotential

MAX_FILE_BYTES = 16 * 2**20
SUFFIXES = ("upf", "psp8", "gth", "hgh", "psp", "xml")
_FORMATS = "UPF, PAW-XML, psp8, and GTH or HGH in the layout of CP2K or ABINIT"


def read_pseudopotential(path: Path) -> Pseudopotential:
    """A file that was read before, under the same name, gives the same object."""
    try:
        if not path.is_file():
            raise Refused("there is no such file. Check the path.")
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        text = _plain_text(content)
        return _from_text(text, tables.name_of_file(path, text))
    except OSError as error:
        raise BadInput(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None
    except Refused as error:
        raise BadInput(f"{path}: {error}") from None


def parse_pseudopotential(content: bytes, name: str) -> Pseudopotential:
    """The pseudopotential that was stored under this name."""
    return _from_text(_plain_text(content), name)


def find_file(folder: Path, symbol: str) -> Path:
    """The one file in `folder` with a name like Si.upf, si_pbe_v1.UPF.gz, Si.xml, Si-q4.gth, 14si.4.hgh or Si-q4."""
    named = re.compile(rf"(?i)(\d{{1,3}}[-_]?)?{re.escape(symbol)}(?![a-z])")
    typed = re.compile(rf"(?i)(\.({'|'.join(SUFFIXES)})|-q\d+)(\.gz)?$")
    try:
        found = sorted(p for p in folder.iterdir() if named.match(p.name) and typed.search(p.name) and p.is_file())
    except OSError as error:
        raise BadInput(f"{folder}: cannot be listed ({error.strerror}). Check its permissions.") from None
    # Programs write much else as XML, so such a file counts only where there is no other.
    found = [path for path in found if not re.search(r"(?i)\.xml(\.gz)?$", path.name)] or found
    if not found:
        raise BadInput(
            f"{folder} has no pseudopotential for {symbol}. Add a file whose name starts with {symbol} and ends in "
            f".{', .'.join(SUFFIXES)}, or name the file: pseudopotentials={{'{symbol}': path, ...}}."
        )
    if len(found) > 1:
        raise BadInput(
            f"{folder} has several files for {symbol}: {', '.join(path.name for path in found)}. Keep one, or name "
            f"it: pseudopotentials={{'{symbol}': path, ...}}."
        )
    return found[0]


def _plain_text(content: bytes) -> str:
    """Uncompressed, without a byte-order mark, and with Unix line ends."""
    if content.startswith(b"\x1f\x8b") and len(content) <= MAX_FILE_BYTES:
        content = _gunzip(content)
    if len(content) > MAX_FILE_BYTES:
        raise Refused(f"it holds more than {MAX_FILE_BYTES >> 20} MiB, which no pseudopotential needs. Check the path.")
    encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.removeprefix(b"\xef\xbb\xbf").decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _gunzip(content: bytes) -> bytes:
    stream = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
    try:
        plain = stream.decompress(content, MAX_FILE_BYTES + 1)
    except zlib.error:
        raise Malformed("it cannot be decompressed") from None
    if not stream.eof and len(plain) <= MAX_FILE_BYTES:
        raise Malformed("it is truncated: the compressed stream does not end")
    return plain


@lru_cache(maxsize=32)
def _from_text(text: str, name: str) -> Pseudopotential:
    digest = hashlib.sha256(text.encode()).hexdigest()
    data = _read(as_typed(text))
    if isinstance(data, GthParameters):
        if data.channels and data.channels[-1].h.size:
            _check_last_number(text)
        return replace(gth_pseudopotential(data, name, digest), text=text)
    entry = tables.identify((data.radial if isinstance(data, AugmentedData) else data).symbol, digest, text, name)
    cutoff, ratio = (entry.cutoff, entry.density_over_ecut) if entry else (None, None)
    if isinstance(data, AugmentedData):
        return replace(augmented_pseudopotential(data, name, digest, cutoff, ratio), text=text)
    return replace(tabulated_pseudopotential(data, name, digest, cutoff), text=text)


def _check_last_number(text: str) -> None:
    """A GTH file has no closing mark, so one that is cut inside its last number would still be read."""
    words = text[-1000:].split()
    if text[-1].isspace() or not re.fullmatch(r"[-+]?\d*\.?\d*", words[-1]):
        return
    decimals = [len(word.partition(".")[2]) for word in words[:-1] if re.fullmatch(r"[-+]?\d*\.\d+", word)]
    if decimals and len(words[-1].partition(".")[2]) < min(decimals[-3:]):
        raise Refused(
            f"it looks truncated inside its last number, {words[-1]}. If that is complete, add a line break after it."
        )


def _read(text: str) -> GthParameters | RadialData | AugmentedData:
    """The content decides the format: .hgh alone covers two of them."""
    if re.search(r"(?i)<(paw_setup|paw_dataset)", text[:2000]):
        return read_paw_xml(text)
    if re.search(r"(?i)<(UPF|PP_)", text):
        return read_upf(text)
    if re.search(r"(?i)<psml\b", text[:2000]):
        raise Unsupported("is in the PSML format")
    if is_abinit(text):
        return read_abinit(text)
    entry = re.sub(r"[#!].*", "", text).lstrip()
    if re.match(r"[A-Za-z]{1,2}\b[^\n]*\n\s*\d[ \t\d]*\n", entry[:1000]):
        return read_cp2k(text)
    raise Refused(f"it is empty, truncated or in an unknown format. The formats that can be read are {_FORMATS}.")
