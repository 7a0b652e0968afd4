"""The PseudoDojo table: its cutoffs, and its files, each fetched once into the cache."""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ase_adaptive.errors import BadInput, MissingLibrary
from ase_adaptive.runtime.files import cache_directory

TABLE_NAME = "pseudodojo-0.4.1-pbe"
SOURCE_URL = "https://raw.githubusercontent.com/PseudoDojo/ONCVPSP-PBE-SR/823b18f7701b6303e0e69114eaa645173f706600"
MIRROR_VARIABLE = "ASE_ADAPTIVE_PSEUDODOJO_URL"
TIMEOUT_SECONDS = 30


class DojoEntry(NamedTuple):
    ecut: float
    sha256: str


@cache
def entries() -> dict[str, DojoEntry]:
    lines = Path(__file__).with_name("dojo_table.txt").read_text(encoding="utf-8").splitlines()
    rows = (line.split() for line in lines if not line.startswith("#"))
    return {symbol: DojoEntry(float(ecut), sha256) for symbol, ecut, sha256 in rows}


def cutoff_hint(symbol: str, digest: str) -> tuple[float, str] | None:
    """The table's cutoff if this is one of its files, wherever that is kept."""
    entry = entries().get(symbol)
    return (entry.ecut, "PseudoDojo's normal hint") if entry and entry.sha256 == digest else None


def fetch_table(symbols: Iterable[str] | None = None) -> list[Path]:
    """The files of `symbols`, or of the whole table. Those not yet in the cache are downloaded."""
    wanted = list(entries() if symbols is None else symbols)
    if unknown := [symbol for symbol in wanted if symbol not in entries()]:
        raise BadInput(
            f"{TABLE_NAME} has no pseudopotential for {', '.join(unknown)}. Choose one for each element, as in "
            f"pseudopotentials={{'{unknown[0]}': 'gth', 'O': 'pseudodojo'}}, or give a file."
        )
    paths = [cache_directory() / TABLE_NAME / f"{symbol}.upf" for symbol in wanted]
    for symbol, path in zip(wanted, paths, strict=True):
        if not _is_intact(path, entries()[symbol].sha256):
            _download(symbol, path)
    return paths


def _is_intact(path: Path, sha256: str) -> bool:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == sha256
    except OSError:
        return False


def _download(symbol: str, path: Path) -> None:
    """pooch writes to a temporary file in the same folder, checks it, and only then renames it.

    So neither an interruption nor a second process can leave a partial file under the final name.
    """
    try:
        import pooch  # type: ignore[import-untyped]
        import requests
    except ImportError as error:
        raise MissingLibrary(f"Downloading {TABLE_NAME} needs pooch and tqdm: pip install 'pooch[progress]'") from error
    url = f"{(os.environ.get(MIRROR_VARIABLE) or SOURCE_URL).rstrip('/')}/{symbol}/{symbol}_std.upf"
    # A progress bar is for a person at a terminal; in a batch job's log it is clutter.
    watched = sys.stderr is not None and sys.stderr.isatty()
    downloader = pooch.HTTPDownloader(progressbar=watched, timeout=TIMEOUT_SECONDS)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        pooch.retrieve(url, f"sha256:{entries()[symbol].sha256}", path.name, path.parent, downloader=downloader)
        # A temporary file is private to its owner, but a cache may be shared.
        with suppress(OSError):
            path.chmod(0o644)
    except requests.RequestException as error:
        status = type(error).__name__ if error.response is None else f"HTTP status {error.response.status_code}"
        raise BadInput(
            f"{path} is missing or damaged, and {url} could not be downloaded ({status}). If this machine is "
            "offline, run `ase-adaptive fetch` on one with a network, and set ASE_ADAPTIVE_CACHE here to that cache "
            f"folder or a copy of it. {MIRROR_VARIABLE} names a mirror."
        ) from error
    except OSError as error:
        raise BadInput(
            f"{path} cannot be written ({error.strerror or error}). Set ASE_ADAPTIVE_CACHE to a folder that you can "
            "write to and that has free space."
        ) from error
    except ValueError as error:
        raise BadInput(
            f"{url} does not have the expected checksum, and was discarded. Try again; if a proxy or mirror alters "
            f"the file, set {MIRROR_VARIABLE} to another source."
        ) from error
