"""The database of a batch. docs/batch.md states its layout, which later releases must keep reading."""

import os
import re
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import CalculationFailed, InputError
from ase.data import chemical_symbols
from ase.db.core import check, now
from ase.db.row import AtomsRow
from ase.db.sqlite import SQLite3Database
from ase.formula import Formula

from ase_adaptive.batch.records import REFERENCE, DataSets, Entry, Outcome, changed_elements
from ase_adaptive.jobs.formats.vector_rows import VECTOR_MOMENTS, take_vectors
from ase_adaptive.jobs.status import Status
from ase_adaptive.restart.atoms import decode_atoms, encode_atoms

LAYOUT = 1
METADATA_KEY = "ase_adaptive_batch"
KEYS = ("status", "message", "source", "index", "task", "warnings", "time", "ecut", "steps", "log", VECTOR_MOMENTS)
# Seconds to wait for another program that is reading or writing.
PATIENCE = 120


class Database:
    """Each change is one transaction of SQLite. ASE's lock file is not used, since a killed job leaves it behind."""

    def __init__(self, name: str | os.PathLike[str]) -> None:
        self.name = os.path.expanduser(os.fspath(name))
        self.path = Path(os.path.realpath(self.name))
        if not self.name.endswith(".db"):
            raise InputError(f"The name of a batch's database must end in .db, as ASE tells it by that: {self.name}.")
        if not self.path.parent.is_dir() or (self.path.exists() and not self.path.is_file()):
            raise InputError(f"The database {self.name} must be a file, in a folder that exists.")
        self.folder = self.path.with_name(self.path.name + ".work")
        self.settings: dict[str, Any] = {}
        self.data_sets: DataSets = {}

    def check(self) -> None:
        """Refuse a file that is not a batch's, and leave it as it is."""
        with self._explaining(InputError), closing(self._connection()) as connection:
            tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
            if tables and "systems" not in tables:
                raise sqlite3.DatabaseError("it is not one of ASE's")
        if tables:
            with self._transaction(writes=False) as database:
                self._header(database)

    def adopt(self, settings: dict[str, Any], is_alone: bool) -> None:
        """Make the database if need be, and refuse other settings than its own.

        While it has no result and no other command uses it, new settings replace the old, with the rows that failed.
        """
        self.settings = settings
        with self._explaining(InputError), self._transaction(writes=True) as database:
            header = self._header(database)
            has_results = database.connection.execute("SELECT 1 FROM systems WHERE energy NOT NULL").fetchone()
            if not header or (header["settings"] != settings and is_alone and not has_results):
                database.delete([number for (number,) in database.connection.execute("SELECT id FROM systems")])
                header = {"layout": LAYOUT, "settings": settings, "pseudopotentials": {}}
                database.metadata = database.metadata | {METADATA_KEY: header}
            self._check_header(header, {})

    def lookup(self, key: str) -> dict[str, Any] | None:
        """The keys of a row."""
        with self._explaining(CalculationFailed), self._transaction(writes=False) as database:
            return _found(database, key)[1]

    def write(self, entry: Entry, outcome: Outcome) -> dict[str, Any]:
        """Give the entry its one row, and return that row's keys. A row whose status is ok is never replaced."""
        with self._explaining(CalculationFailed), self._transaction(writes=True) as database:
            header = self._header(database)
            self._check_header(header, outcome.data_sets)
            if outcome.frame is not None and not outcome.data_sets.keys() <= self.data_sets.keys():
                header["pseudopotentials"] = self.data_sets = self.data_sets | outcome.data_sets
                database.metadata = database.metadata | {METADATA_KEY: header}
            number, pairs = _found(database, entry.key)
            if pairs is not None and pairs.get("status") == Status.OK.key:
                return pairs
            try:
                row, pairs, data = self._row(entry, outcome)
            except Exception as error:  # a user's Atoms can hold anything
                failure = Outcome(Status.BAD_INPUT, f"A database cannot hold the structure ({error!r}).")
                row, pairs, data = self._row(Entry(entry.key, entry.source, entry.index, Atoms()), failure)
            database.write(row, pairs, data, id=number or _found(database, entry.replaces)[0])
        return pairs

    def cutoffs(self) -> dict[str, list[float]]:
        """For each element, those of the structures that have results."""
        query = """SELECT DISTINCT Z, value FROM number_key_values JOIN species USING (id) WHERE key = 'ecut'
            AND id NOT IN (SELECT id FROM text_key_values WHERE key = 'task' AND value = ?) ORDER BY Z, value"""
        found: dict[str, list[float]] = {}
        with self._explaining(CalculationFailed), closing(self._connection()) as connection:
            for number, ecut in connection.execute(query, [REFERENCE]):
                found.setdefault(chemical_symbols[number], []).append(ecut)
        return found

    def sound_rows(self) -> Iterator[AtomsRow]:
        """Those that are ok: isolated atoms first, and then in the order of the input."""
        query = """SELECT id FROM number_key_values AS place JOIN systems USING (id) WHERE key = 'index'
            AND id IN (SELECT id FROM text_key_values WHERE key = 'status' AND value = 'ok')
            ORDER BY id NOT IN (SELECT id FROM text_key_values WHERE key = 'task' AND value = ?), value, unique_id"""
        with self._explaining(CalculationFailed):
            with closing(self._connection()) as connection:
                numbers = [number for (number,) in connection.execute(query, [REFERENCE])]
            for number in numbers:
                with self._transaction(writes=False) as database:
                    row = database.get(id=number)
                yield row

    def _connection(self) -> sqlite3.Connection:
        return sqlite3.connect(self.path, timeout=PATIENCE)

    @contextmanager
    def _transaction(self, writes: bool) -> Iterator[Any]:
        """ASE's database, made anew each time since it never reads its metadata twice."""
        database: Any = SQLite3Database(str(self.path), use_lock_file=False, serial=True)
        with database:
            connection = database.connection
            connection.execute(f"PRAGMA busy_timeout = {1000 * PATIENCE}")
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            database.metadata  # noqa: B018 (makes the tables of a new database, and then commits)
            if not connection.in_transaction:
                connection.execute("BEGIN IMMEDIATE")
                database.initialized, database._metadata = False, None  # another command may have come between
            yield database

    @contextmanager
    def _explaining(self, kind: type[Exception]) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise kind(f"The database {self.name} cannot be used: {error}.") from error

    def _header(self, database: Any) -> dict[str, Any]:
        header = database.metadata.get(METADATA_KEY, {})
        if not header and database.count():
            raise InputError(f"{self.name} holds rows that no batch wrote. Give the results a database of their own.")
        if header.get("layout", LAYOUT) != LAYOUT:
            raise InputError(f"{self.name} has layout {header['layout']}, which a later release wrote. Upgrade.")
        return header

    def _check_header(self, header: dict[str, Any], data_sets: DataSets) -> None:
        theirs, ours, self.data_sets = header.get("settings", {}), self.settings, header.get("pseudopotentials", {})
        differences = [
            f"{name} is {theirs.get(name, 'the default')} there and {ours.get(name, 'the default')} here"
            for name in theirs | ours
            if name not in theirs or name not in ours or theirs[name] != ours[name]
        ]
        differences += [
            f"the pseudopotential of {symbol} has another checksum than its {self.data_sets[symbol]['name']}"
            for symbol in changed_elements(self.data_sets, data_sets)
        ]
        if differences:
            raise InputError(
                f"{self.name} was made with other settings: {'; '.join(differences)}. "
                "Use the same, or give another database."
            )

    def _row(self, entry: Entry, outcome: Outcome) -> tuple[AtomsRow, dict[str, Any], dict[str, Any]]:
        """The row, its keys and its data."""
        frame, notes = outcome.frame, list(dict.fromkeys(entry.warnings + outcome.warnings))
        atoms = _storable(entry.atoms)
        pairs = {key: value for key, value in atoms.info.items() if _is_key(key, value)} | {
            "status": outcome.status.key,
            "message": _as_text(outcome.message),
            "source": _as_text(entry.source),
            "index": entry.index,
            "task": REFERENCE if entry.is_reference else self.settings["task"],
            "warnings": _as_text("\n".join(notes)),
            "time": round(outcome.seconds, 3),
        }
        data: dict[str, Any] = {"info": atoms.info}
        if frame is not None:
            atoms.cell, atoms.positions = frame.cell, frame.positions
            atoms.calc, pairs["ecut"] = frame.calc, frame.calc.parameters["resolved"]["ecut"]
        if outcome.steps is not None:
            pairs["steps"] = outcome.steps
            data["initial"] = {"positions": entry.atoms.positions, "cell": entry.atoms.cell.array}
        if outcome.status is not Status.OK and (log := self.folder / f"{entry.key}.log").exists():
            pairs["log"] = f"{self.folder.name}/{log.name}"
        row: Any = AtomsRow(atoms)
        row.unique_id, row.ctime, row.user = entry.key, now(), os.getenv("USER")
        if vectors := take_vectors(row):
            pairs[VECTOR_MOMENTS], data = True, data | vectors
        # ASE works these out as it writes. If the structure makes that fail, it must do so before the write begins.
        row.get("fmax"), row.mass
        return row, pairs, data


def _found(database: Any, key: str) -> tuple[int | None, dict[str, Any] | None]:
    """The id and the keys of a row, if there is one."""
    found = database.connection.execute("SELECT id, key_value_pairs FROM systems WHERE unique_id = ?", [key]).fetchone()
    return (found[0], database.decode(found[1])) if found else (None, None)


def _storable(atoms: Atoms) -> Atoms:
    """Without the constraints and entries of ``info`` that could not be read back. Reading the input has warned."""
    with warnings.catch_warnings(action="ignore"):
        return decode_atoms(*encode_atoms(atoms.copy()))


def _is_key(key: str, value: Any) -> bool:
    """Whether an entry of ``info`` can be searched for, and hides nothing of the row."""
    if key in (*KEYS, "external_tables") or key.startswith("_") or hasattr(AtomsRow, key):
        return False
    with suppress(ValueError):
        Formula(key, strict=True)
        return False
    try:
        check({key: value})
    except ValueError:
        return False
    return value == _as_text(value) if isinstance(value, str) else abs(value) < 1e300


def _as_text(text: str) -> str:
    """SQLite refuses the stray bytes of a file's name, and ASE any text that looks like a number."""
    text = re.sub("[\ud800-\udfff]", "\ufffd", text)
    try:
        check({"text": text})
    except ValueError:
        return f"./{text}"
    return text
