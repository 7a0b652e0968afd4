"""Where the file of a table's entry is: in an installed package, or in the cache, into which it is fetched once."""

import gzip
import hashlib
import os
import sys
import zlib
from contextlib import suppress
from pathlib import Path

from ase_adaptive.errors import BadInput, MissingLibrary
from ase_adaptive.pseudo import dojo
from ase_adaptive.pseudo.tables import PSEUDODOJO, TABLES, Entry, Family
from ase_adaptive.runtime.files import cache_directory

LIBRARY_URL = (
    "https://raw.githubusercontent.com/JuliaMolSim/PseudoLibrary/bbb183ebbb1577ba0806fb2260b0bed3a3721d7b/pseudos"
)
LIBRARY_VARIABLE = "ASE_ADAPTIVE_LIBRARY_URL"
TIMEOUT_SECONDS = 30


def is_installed(family: Family) -> bool:
    return family.folder.startswith("gpaw.")


def cached_path(entry: Entry) -> Path:
    suffix = "xml" if entry.family.folder.endswith(".xml") else "upf"
    return cache_directory() / entry.family.folder / f"{entry.symbol}.{suffix}"


def local_file(entry: Entry) -> Path:
    """A file with the entry's checksum. One that is missing from the cache, or damaged there, is downloaded."""
    if is_installed(entry.family):
        return _gpaw_file(entry)
    path = cached_path(entry)
    if not _is_intact(path, entry.sha256):
        _download(entry, path)
    return path


def _gpaw_file(entry: Entry) -> Path:
    remedy = "pip install --force-reinstall 'gpaw-data==1.2.1'"
    try:
        import gpaw_data  # type: ignore[import-untyped]
    except ImportError as error:
        raise MissingLibrary(f'The table "gpaw" needs the package gpaw-data: {remedy}') from error
    path = Path(gpaw_data.datapath(), f"{entry.symbol}.{entry.family.folder.removeprefix('gpaw.')}.gz")
    if not _is_intact(path, entry.sha256):
        raise BadInput(f'{path} is missing, or is not the data set that "gpaw" stands for. Run: {remedy}')
    return path


def _is_intact(path: Path, sha256: str) -> bool:
    """The checksum is of the plain bytes, since those of a gzip file change each time that it is packed."""
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == sha256
    except (OSError, EOFError, zlib.error):
        return False


def _source(entry: Entry, name: str) -> tuple[str, str]:
    """The address of the file, and the variable that names a mirror of it."""
    if entry.family is PSEUDODOJO:
        variable, root, tail = dojo.MIRROR_VARIABLE, dojo.SOURCE_URL, f"{entry.symbol}/{entry.symbol}_std.upf"
    else:
        variable, root, tail = LIBRARY_VARIABLE, LIBRARY_URL, f"{entry.family.folder}/{name}"
    return f"{(os.environ.get(variable) or root).rstrip('/')}/{tail}", variable


def _download(entry: Entry, path: Path) -> None:
    """pooch writes to a temporary file in the same folder, checks it, and only then renames it.

    So neither an interruption nor a second process can leave a partial file under the final name.
    """
    try:
        import pooch  # type: ignore[import-untyped]
        import requests
    except ImportError as error:
        raise MissingLibrary(
            f"Downloading {entry.family.name} needs pooch and tqdm: pip install 'pooch[progress]'"
        ) from error
    url, variable = _source(entry, path.name)
    table = next(name for name, families in TABLES.items() if entry.family in families.values())
    # A progress bar is for a person at a terminal; in a batch job's log it is clutter.
    watched = sys.stderr is not None and sys.stderr.isatty()
    downloader = pooch.HTTPDownloader(progressbar=watched, timeout=TIMEOUT_SECONDS)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        pooch.retrieve(url, f"sha256:{entry.sha256}", path.name, path.parent, downloader=downloader)
        # A temporary file is private to its owner, but a cache may be shared.
        with suppress(OSError):
            path.chmod(0o644)
    except requests.RequestException as error:
        status = type(error).__name__ if error.response is None else f"HTTP status {error.response.status_code}"
        raise BadInput(
            f"{path} is missing or damaged, and {url} could not be downloaded ({status}). If this machine is "
            f"offline, run `ase-adaptive fetch {table}`, or the same with your protocol's name, on one with a network, "
            f"and set ASE_ADAPTIVE_CACHE here to that cache folder or a copy of it. {variable} names a mirror."
        ) from error
    except OSError as error:
        raise BadInput(
            f"{path} cannot be written ({error.strerror or error}). Set ASE_ADAPTIVE_CACHE to a folder that you can "
            "write to and that has free space."
        ) from error
    except ValueError as error:
        raise BadInput(
            f"{url} does not have the expected checksum, and was discarded. Try again; if a proxy or mirror alters "
            f"the file, set {variable} to another source."
        ) from error
