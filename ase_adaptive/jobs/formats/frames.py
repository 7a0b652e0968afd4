"""All the structures of a file, one at a time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ase_adaptive.jobs.formats.contents import Contents
from ase_adaptive.jobs.formats.lines import lines_of
from ase_adaptive.jobs.formats.reading import TEXT_FORMATS, Frame, format_of, text_frames
from ase_adaptive.jobs.formats.vector_rows import VECTOR_MOMENTS, with_vectors

# ASE holds all the rows of a query in memory, so a database is read in pages.
PAGE = 200


def frames_of(path: str, file_format: str | None) -> Iterator[Frame]:
    """At least one. If the file cannot be read to its end, the last raises the reason."""
    is_empty = True
    try:
        for frame in _frames(path, file_format or format_of(path)):
            is_empty = False
            yield frame
        if is_empty:
            raise ValueError("it holds no atoms")
    except Exception as error:  # ASE's readers raise anything
        yield partial(_fail, error)


def row_contents(row: Any) -> Contents:
    """With the row's keys as ``info``, and its calculator's keywords, both of which ASE drops."""
    atoms = with_vectors(row.toatoms(), row)
    atoms.info.update(row.key_value_pairs)
    if atoms.calc is not None:
        atoms.calc.parameters.update(row.get("calculator_parameters", {}))
    return Contents(atoms)


def _frames(path: str, file_format: str) -> Iterator[Frame]:
    from ase.db import connect
    from ase.io import iread

    if file_format in TEXT_FORMATS:
        yield from text_frames(lines_of(path), path, file_format)
    elif file_format == "json":
        yield from (partial(row_contents, row) for row in connect(path, "json", serial=True).select())
    elif file_format == "db":
        database, last = connect(path, "db", serial=True), 0
        while rows := list(database.select(f"id>{last}", sort="id", limit=PAGE, include_data=False)):
            for row in rows:
                yield partial(row_contents, database.get(id=row.id) if row.get(VECTOR_MOMENTS) else row)
            last = rows[-1].id
    else:
        images = iread(path, ":", file_format, parallel=False, do_not_split_by_at_sign=True)
        yield from (partial(Contents, atoms) for atoms in images)


def _fail(error: Exception) -> Contents:
    raise error
