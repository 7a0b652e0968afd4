"""The container of a restart file: an uncompressed zip of one JSON header and numeric arrays, as in numpy's .npz."""

import json
import math
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from ase_adaptive.numerics.arrays import Array
from ase_adaptive.runtime.files import atomic_write
from ase_adaptive.runtime.machine import memory_limit

HEADER = "ase_adaptive.json"
MAX_HEADER_BYTES = 64 * 2**20
MAX_NESTING = 16
# Where the name of the first member starts in a zip file.
_FIRST_NAME = 30


class Damaged(ValueError):
    """The file is ours, but cannot be used. The message says what is wrong with it."""


def is_archive(path: Path) -> bool:
    """Whether the file begins as ours do."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        start = stream.read(_FIRST_NAME + len(HEADER))
    return start.startswith(b"PK\x03\x04") and start[_FIRST_NAME:] == HEADER.encode()


def write_archive(path: Path, header: dict[str, Any], arrays: Iterable[tuple[str, Array]]) -> None:
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header))
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), (1, 0), allow_pickle=False)


def read_archive(path: Path) -> tuple[Any, dict[str, Array]]:
    """Allocates no more than the size of the file, whatever the file claims."""
    with path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
        size, members = os.fstat(stream.fileno()).st_size, archive.infolist()
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise Damaged("it has been packed again with compression")
        if sum(member.file_size for member in members) > size:
            raise Damaged("its parts claim more space than it has")
        if size > memory_limit():
            raise Damaged(f"its {size / 1e9:.3g} GB are more than this process may use")
        if archive.getinfo(HEADER).file_size > MAX_HEADER_BYTES:
            raise Damaged(f"its header is longer than {MAX_HEADER_BYTES >> 20} MiB")
        header, arrays = _read_header(archive.read(HEADER)), {}
        for member in members:
            if member.filename != HEADER:
                with archive.open(member) as content:
                    arrays[member.filename.removesuffix(".npy")] = _read_array(content, member.file_size)
        return header, arrays


def nesting(value: Any) -> int:
    """How deep the lists and dicts of a JSON value go."""
    level, depth = [value], 0
    while level := [item for item in level if isinstance(item, list | dict)]:
        level = [part for item in level for part in (item.values() if isinstance(item, dict) else item)]
        depth += 1
    return depth


def _read_header(text: bytes) -> Any:
    try:
        header = json.loads(text)
        if nesting(header) <= MAX_NESTING:
            return header
    except RecursionError:
        pass
    raise Damaged(f"its header is nested more than {MAX_NESTING} deep")


def _read_array(stream: IO[bytes], size: int) -> Array:
    if np.lib.format.read_magic(stream) != (1, 0):
        raise Damaged("an array has an unknown layout")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biufc":
        raise Damaged("an array holds something other than numbers")
    if stream.tell() + math.prod(shape) * dtype.itemsize != size:
        raise Damaged(f"an array does not have the shape that it claims, {shape}")
    stream.seek(0)
    array = np.lib.format.read_array(stream, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
