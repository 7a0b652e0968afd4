"""From files, rows and Atoms to entries. They are read as they are needed, and none is kept."""

import hashlib
import json
import os
import sqlite3
import warnings
from collections.abc import Generator, Iterable, Iterator, Sized
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorError, InputError
from ase.data import chemical_symbols
from ase.db.row import AtomsRow
from ase.io.formats import ioformats

from ase_adaptive.batch.records import Entry
from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.jobs.formats.contents import Contents
from ase_adaptive.jobs.formats.frames import frames_of, row_contents
from ase_adaptive.jobs.formats.reading import TEXT_FORMATS, Frame, split_index, understood
from ase_adaptive.jobs.inheritance import EXTENSIVE, inherited_keywords
from ase_adaptive.jobs.moments import SpinContext
from ase_adaptive.jobs.structure import Changes, adjusted, is_bulk, start_from_computed_moments
from ase_adaptive.parameters import completed
from ase_adaptive.planning.magnetism import has_own_moments
from ase_adaptive.restart.atoms import encode_atoms

# Of Å. An extended XYZ file keeps as many, and another machine may round the same CIF differently beyond them.
DECIMALS = 8


class Found(NamedTuple):
    source: str
    place: str  # the same, however the path is spelt
    read: Frame
    is_stored: bool = True  # and so is treated as the command line treats a file


class Inputs:
    def __init__(self, structures: Any, file_format: str | None, changes: Changes) -> None:
        """A missing file is refused at once, unless an iterator hides it."""
        if isinstance(structures, str | os.PathLike | Atoms | AtomsRow):
            structures = [structures]
        if not isinstance(structures, Iterable):
            raise InputError(f"A batch takes a path, or an iterable of Atoms, rows or paths, not {structures!r}.")
        if file_format is not None and file_format not in {*ioformats, *TEXT_FORMATS}:
            raise InputError(f"ASE knows no format {file_format!r}. `ase info --formats` lists them.")
        self._structures, self._format, self._changes = structures, file_format, changes
        self.paths: list[str] = []
        self._selections: dict[str, tuple[range, int]] = {}
        self.total = len(structures) if isinstance(structures, Sized) else None
        if isinstance(structures, list | tuple):
            names = [os.fspath(item) for item in structures if isinstance(item, str | os.PathLike)]
            self.paths = [_path(name) for name in names]
            self._selections = {name: self._selection(name) for name in names}
            self.total = len(structures) + sum(len(self._selections[name][0]) - 1 for name in names)

    def entries(self, keywords: dict[str, Any], folder: Path) -> Generator[Entry, None, None]:
        """``folder`` is that of the database. Equal structures are told apart by counting them."""
        with closing(sqlite3.connect("")) as seen:  # a temporary file, so that memory stays flat
            seen.execute("PRAGMA cache_size = -500")
            seen.execute("CREATE TABLE seen (key TEXT PRIMARY KEY, count INTEGER)")
            for index, found in enumerate(self._found(folder)):
                entry = self._entry(found, index, keywords)
                (earlier,) = seen.execute("SELECT count FROM seen WHERE key = ?", [entry.key]).fetchone() or [0]
                seen.execute("REPLACE INTO seen VALUES (?, ?)", [entry.key, earlier + 1])
                entry.key = digest(entry.key, earlier)
                yield entry

    def _found(self, folder: Path) -> Iterator[Found]:
        for position, item in enumerate(self._structures):
            source = f"structures[{position}]"
            if isinstance(item, str | os.PathLike):
                yield from self._found_in(os.fspath(item), folder)
            elif isinstance(item, AtomsRow):
                source = f"row {item.id}" if "id" in item else source
                yield Found(source, item.get("unique_id", source), partial(row_contents, item))
            else:
                yield Found(source, source, partial(_copied, item), is_stored=False)

    def _found_in(self, name: str, folder: Path) -> Iterator[Found]:
        path, (wanted, count) = _path(name), self._selections.get(name) or self._selection(name)
        real = Path(os.path.realpath(path))
        place = Path(os.path.relpath(real, folder)) if real.anchor == folder.anchor else real
        for index, frame in enumerate(islice(frames_of(path, self._format), max(wanted) + 1)):
            if index in wanted:
                yield Found(path if count == 1 else f"{path}@{index}", f"{place.as_posix()}@{index}", frame)

    def _selection(self, name: str) -> tuple[range, int]:
        """The frames that are wanted, and how many the file has."""
        path, text = split_index(name)
        with warnings.catch_warnings(action="ignore"):
            count = sum(1 for _ in frames_of(_path(name), self._format))
        try:
            if ":" in text:
                wanted = range(count)[slice(*(int(part) if part else None for part in text.split(":")))]
            elif path != name:
                wanted = range(index := range(count)[int(text)], index + 1)
            else:
                wanted = range(count)
        except (IndexError, ValueError):
            wanted = range(0)
        if not wanted:
            raise InputError(f"{name} names no frame of the file, which has {count}.")
        return wanted, count

    def _entry(self, found: Found, index: int, keywords: dict[str, Any]) -> Entry:
        entry = Entry(digest("unread", found.place), found.source, index, Atoms())
        with warnings.catch_warnings(record=True, action="ignore") as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                with ase_errors():
                    contents = understood(found.source, found.read)
                    entry.atoms = contents.atoms.copy()
                    entry.atoms, entry.keywords = self._prepared(contents, found.is_stored, keywords)
            except CalculatorError as error:
                entry.refusal = str(error)
            else:
                entry.key, entry.replaces = _identity(entry.atoms, entry.keywords), digest(entry.key, 0)
                if completed(keywords)["spinpol"] == "auto" and not has_own_moments(entry.atoms):
                    entry.key = digest(entry.key, "auto")  # not the same as with moments of zero
        entry.warnings = [str(warning.message) for warning in caught]
        return entry

    def _prepared(self, contents: Contents, is_stored: bool, keywords: dict[str, Any]) -> tuple[Atoms, dict[str, Any]]:
        """Of an earlier calculation's keywords only those of the system are taken, as the others are the batch's."""
        changes, present = self._changes, completed(keywords)
        if is_stored:
            start_from_computed_moments(contents.atoms, changes, present["spinpol"])
        atoms, spin = contents.atoms.copy(), SpinContext(bool(present["spinorbit"]), is_own=bool(contents.stored))
        atoms = _adjusted_where_it_applies(atoms, changes, spin) if is_stored else atoms
        contents.stored = {name: value for name, value in contents.stored.items() if name in EXTENSIVE}
        return atoms, inherited_keywords(contents, atoms, changes, keywords, present)


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def _identity(atoms: Atoms, keywords: dict[str, Any]) -> str:
    """Part of the database's layout: a change here would make every stored batch start again."""
    reals = atoms.positions, atoms.cell.array, atoms.get_initial_magnetic_moments()
    rounded = [(np.round(array, DECIMALS) + 0.0).tolist() for array in reals]  # adding zero turns −0 into 0
    constraints = [json.loads(text) for text in encode_atoms(atoms)[0]["constraints"]]
    return digest(atoms.numbers.tolist(), atoms.pbc.tolist(), *rounded, constraints, keywords)


def _adjusted_where_it_applies(atoms: Atoms, changes: Changes, spin: SpinContext) -> Atoms:
    """One command serves crystals and molecules of any elements, so an option passes over those that it cannot suit."""
    if isinstance(changes.magmoms, dict):
        absent = set(chemical_symbols) - set(atoms.symbols)
        moments = {name: value for name, value in changes.magmoms.items() if str(name).capitalize() not in absent}
        changes = replace(changes, magmoms=moments)
    if changes.pbc.upper() == "TTT" if changes.pbc else atoms.pbc.all():
        changes = replace(changes, vacuum=None)
    atoms = adjusted(atoms, replace(changes, primitive=False), spin)
    settled = replace(spin, is_own=True)  # vectors that are left by now were meant
    return adjusted(atoms, Changes(primitive=True), settled) if changes.primitive and is_bulk(atoms) else atoms


def _copied(atoms: object) -> Contents:
    if not isinstance(atoms, Atoms):
        raise ValueError(f"it is a {type(atoms).__name__}, not Atoms, a row or a path")
    return Contents(atoms.copy())


def _path(name: str) -> str:
    path = os.path.expanduser(split_index(name)[0])
    if not os.path.isfile(path):
        fault = "is a folder or a pipe" if os.path.exists(path) else "does not exist"
        raise InputError(f"A batch reads its structures from files, and {path} {fault}.")
    return path
