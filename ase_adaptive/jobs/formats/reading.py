"""From a name on the command line to the contents of the file."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import InputError

from ase_adaptive.jobs.formats.contents import Contents
from ase_adaptive.jobs.formats.lines import lines_of
from ase_adaptive.jobs.formats.vector_rows import with_vectors
from ase_adaptive.parameters import DEFAULTS, UNSAVED_KEYWORDS, is_path
from ase_adaptive.runtime.mpi import on_root, ranks_of

# ASE goes by a part of the name first, and so takes POSCAR-relax.traj for a POSCAR.
EXTENSIONS = {
    ".cif": "cif",
    ".mcif": "cif",
    ".cube": "cube",
    ".extxyz": "extxyz",
    ".xyz": "extxyz",
    ".json": "json",
    ".pwi": "espresso-in",
    ".traj": "traj",
}
TEXT_FORMATS = ("cif", "mcif", "vasp", "extxyz", "xyz", "espresso-in")
CHARGE_KEYS = ("charge", "total_charge", "tot_charge", "net_charge")
MULTIPLICITY_KEYS = ("multiplicity", "spin_multiplicity", "mult")
# The entry of an .extxyz that tells which model its geometry belongs to.
MODEL_KEY = "ase_adaptive_keywords"
MODEL_KEYWORDS = ("protocol", "xc", "exchange", "pseudopotentials", "hubbard", "dispersion", "fixmagmom", "spinorbit")

# Reads one structure when it is called, so that frames can be counted or skipped cheaply.
Frame = Callable[[], Contents]


def split_index(name: str) -> tuple[str, str]:
    """The path and the frame. An @ starts an index only at the end of a name that is no file."""
    path, at, index = name.rpartition("@")
    is_index = at and not os.path.exists(name) and re.fullmatch(r"[-+]?\d+|[-\d]*(:[-\d]*){1,2}", index)
    return (path, index) if is_index else (name, "-1")


def read_structure(name: str, file_format: str | None = None) -> Contents:
    path, index = split_index(name)
    if ":" in index:
        raise InputError(f"{name} must give one structure. Name a single frame, as in {path}@0.")
    return understood(name, lambda: _read(path, int(index), file_format or format_of(path)))


def understood(name: str, read: Frame) -> Contents:
    """What ``read`` gives, with the keywords that it implies; or else an InputError."""
    try:
        contents = read()
        _take_info(contents)
    except Exception as error:  # ASE's readers raise anything
        raise InputError(f"Cannot read a structure from {name} ({_reason(error)}).") from error
    if not len(contents.atoms):
        raise InputError(f"{name} must give one structure, with at least one atom.")
    contents.stored = _stored_keywords(contents.atoms)
    return contents


def text_frames(lines: Iterable[str], path: str, file_format: str) -> Iterator[Frame]:
    """For one of TEXT_FORMATS. An XYZ file may be huge, so it is never held whole."""
    from ase_adaptive.jobs.formats import cif, espresso, poscar, xyz

    if file_format in ("extxyz", "xyz"):
        return (partial(xyz.read if file_format == "extxyz" else xyz.read_plain, frame) for frame in xyz.frames(lines))
    text = "\n".join([*lines, ""])
    if file_format in ("cif", "mcif"):
        return (partial(lambda block: Contents(cif.read(block)), block) for block in cif.blocks(text))
    return iter([lambda: Contents(poscar.read(text, path)) if file_format == "vasp" else espresso.read(text)])


def _read(path: str, index: int, file_format: str) -> Contents:
    if file_format not in TEXT_FORMATS:
        return Contents(on_root(ranks_of(None), lambda: _read_by_ase(path, index, file_format)))
    lines = on_root(ranks_of(None), lambda: list(lines_of(path)))  # only the first rank has standard input
    return _frame(list(text_frames(lines, path, file_format)), index)()


def _read_by_ase(path: str, index: int, file_format: str) -> Atoms:
    from ase.db import connect
    from ase.io import read

    atoms = read(path, index, file_format, parallel=False, do_not_split_by_at_sign=True)
    assert isinstance(atoms, Atoms)
    if file_format in ("db", "json") and os.path.isfile(path):
        with connect(path, file_format, serial=True) as database:
            (row,) = database.select(offset=index % database.count(), limit=1)
        atoms = with_vectors(atoms, row)
        if _is_our_result(atoms):  # ASE drops a row's keywords
            atoms.calc.parameters.update(row.get("calculator_parameters", {}))
    return atoms


def _is_our_result(atoms: Atoms) -> bool:
    return getattr(atoms.calc, "name", None) == "adaptivedft"


def _frame(frames: list[Any], index: int) -> Any:
    if not -len(frames) <= index < len(frames):
        raise ValueError(f"it has no frame {index}, but only {len(frames)}" if frames else "it holds no atoms")
    return frames[index]


def format_of(path: str) -> str:
    from ase.io.formats import filetype, get_compression

    if path == "-":
        return "json"
    stem, extension = os.path.splitext(os.path.basename(get_compression(path)[0]).lower())
    if extension in EXTENSIONS:
        return EXTENSIONS[extension]
    if os.path.isfile(path) and any(re.match(r"(?i)\s*&system\b", line) for line in lines_of(path, 1)):
        return "espresso-in"  # pw.x's inputs have any name, and ASE takes *.in for FHI-aims
    if stem in ("poscar", "contcar") and extension in ("", ".txt"):
        return "vasp"
    return filetype(os.path.abspath(path) if os.path.exists(path) else path)


def _reason(error: Exception) -> str:
    if isinstance(error, StopIteration):
        return "it ends too soon, or lacks that frame"
    if str(error).startswith("Empty file"):
        return "it is empty"
    if type(error) is ValueError:
        return str(error)
    return getattr(error, "strerror", None) or f"{type(error).__name__}: {error}".removesuffix(": ")


def _take_info(contents: Contents) -> None:
    """The charge and the spin, as data sets record them. They leave ``info``, where an option would outdate them."""
    atoms = contents.atoms
    for key in list(atoms.info):
        name, value = str(key).lower(), atoms.info[key]
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if name in CHARGE_KEYS and is_number:
            contents.keywords |= {"charge": float(atoms.info.pop(key))} if value else {}
        elif name in CHARGE_KEYS and value is not True:  # ASE makes a flag of each word in a comment
            contents.unused["charge"] = f"{key}={value}"
        elif name in MULTIPLICITY_KEYS and is_number and value > 1:
            contents.keywords["fixmagmom"] = float(atoms.info.pop(key)) - 1
        elif name in ("spin", "uhf") and is_number and value > (name == "spin"):  # codes mean S, 2S or 2S + 1 by spin
            contents.unused["fixmagmom"] = f"{key}={value}"
        elif name == MODEL_KEY:
            model = atoms.info.pop(key)
            contents.unused |= {keyword: f"that it was made with {keyword}={model[keyword]}" for keyword in model}
    charges = getattr(atoms.calc, "results", {}).get("charges")
    if charges is not None and abs(np.sum(charges)) > 0.5 and "charge" not in contents.keywords:
        contents.unused["charge"] = f"that its atoms' charges sum to {np.sum(charges):.3g}"


def _stored_keywords(atoms: Atoms) -> dict[str, Any]:
    if not _is_our_result(atoms):
        return {}
    stored = {name: value for name, value in atoms.calc.parameters.items() if name in DEFAULTS}
    if is_path(stored.get("kpts")):  # it never fed a density
        del stored["kpts"]
    return {name: value for name, value in stored.items() if name not in {*UNSAVED_KEYWORDS, "max_memory"}}
