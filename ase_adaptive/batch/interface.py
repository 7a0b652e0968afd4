"""``run_batch`` and ``export_batch``, and the steps that they share with the command line."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from typing import Any

from ase import Atoms
from ase.calculators.calculator import InputError
from ase.db.row import AtomsRow

from ase_adaptive.batch.claims import Claims
from ase_adaptive.batch.database import Database
from ase_adaptive.batch.driver import Driver
from ase_adaptive.batch.export import check_export, write_export
from ase_adaptive.batch.inputs import Inputs
from ase_adaptive.batch.recipe import Recipe, make_recipe
from ase_adaptive.batch.references import reference_entries, reference_recipe
from ase_adaptive.batch.summary import BatchSummary
from ase_adaptive.batch.workers import Workers, local_workers
from ase_adaptive.jobs.structure import Changes
from ase_adaptive.warnings import MixedCutoffsWarning

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Options:
    """Each is the argument of ``run_batch`` of its name. None of them changes a result."""

    workers: int | None
    retry: bool
    references: bool
    export: PathLike | None
    keep_files: bool


def run_batch(
    structures: PathLike | Iterable[Atoms | AtomsRow | PathLike],
    database: PathLike,
    task: str = "run",
    executor: Executor | None = None,
    *,
    workers: int | None = None,
    fmax: float | None = None,
    steps: int | None = None,
    pressure: float | None = None,
    keep_symmetry: bool = False,
    retry: bool = False,
    references: bool = False,
    export: PathLike | None = None,
    keep_files: bool = False,
    quiet: bool = False,
    **keywords: Any,
) -> BatchSummary:
    """Give each structure a row of an ASE database, and skip those that have one. docs/batch.md has the rest.

    ``task`` is "run", "relax" or "relax-cell", and ``keywords`` are those of ``AdaptiveDFT``.
    """
    goal = {"fmax": fmax, "steps": steps, "pressure": pressure, "keep_symmetry": keep_symmetry}
    recipe, say = make_recipe(task, goal, keywords), (lambda _: None) if quiet else _say
    target, options = Database(database), Options(workers, retry, references, export, keep_files)
    summary = BatchSummary(target.name)
    carry_out(Inputs(structures, None, Changes()), target, recipe, executor, options, summary, say)
    say(str(summary))
    return summary


def export_batch(database: PathLike, path: PathLike) -> int:
    """Write the rows that are ok as extended XYZ, for fitting a potential. Return how many they are."""
    return export_only(Database(database), path, _say)


def carry_out(
    inputs: Inputs,
    database: Database,
    recipe: Recipe,
    executor: Any,
    options: Options,
    summary: BatchSummary,
    say: Callable[[str], None],
) -> None:
    """The summary is filled as rows come, so that it outlasts an error."""
    began = time.monotonic()
    if any(database.path.exists() and database.path.samefile(path) for path in inputs.paths):
        raise InputError(f"{database.name} is an input too. Give the results a database of their own.")
    if options.export is not None:
        check_export(os.path.expanduser(options.export), database, inputs.paths)
    workers = Workers(executor, options.workers, local_workers(recipe.keywords.get("threads"), inputs.total), say)
    database.check()
    with ExitStack() as stack:
        stack.callback(lambda: setattr(summary, "seconds", time.monotonic() - began))
        claims = stack.enter_context(closing(_claims(database)))
        database.adopt(recipe.settings, claims.is_alone)
        driver = Driver(database, claims, workers, summary, say, retry=options.retry, keep_files=options.keep_files)
        stack.callback(driver.stop)
        entries = stack.enter_context(closing(inputs.entries(recipe.keywords, database.path.parent)))
        driver.run(entries, recipe, inputs.total)
        if options.references:
            database.adopt(recipe.settings, is_alone=False)  # for the data sets that other commands have added
            atoms = list(reference_entries(database.cutoffs(), database.data_sets, recipe))
            driver.run(atoms, reference_recipe(recipe), len(atoms))
    summary.cutoffs = _cutoffs(database)
    if options.export is not None:
        summary.exported = write_export(os.path.expanduser(options.export), database, say)
    _warn_of(summary.cutoffs, database)


def export_only(database: Database, path: PathLike, say: Callable[[str], None]) -> int:
    if not database.path.exists() or not database.path.stat().st_size:
        raise InputError(f"There is no database {database.name} to export. Run the batch first.")
    database.check()
    check_export(name := os.path.expanduser(path), database, [])
    count = write_export(name, database, say)
    _warn_of(_cutoffs(database), database)
    return count


def _claims(database: Database) -> Claims:
    try:
        database.folder.mkdir(exist_ok=True)
        return Claims(database.folder / "claims")
    except OSError as error:
        raise InputError(f"The batch needs the folder {database.folder} for its logs ({error.strerror}).") from None


def _cutoffs(database: Database) -> list[float]:
    return sorted({ecut for values in database.cutoffs().values() for ecut in values})


def _warn_of(cutoffs: list[float], database: Database) -> None:
    if len(cutoffs) > 1:
        warnings.warn(
            f"The rows of {database.name} have {len(cutoffs)} cutoffs, from {cutoffs[0]:.0f} to {cutoffs[-1]:.0f} eV, "
            "since each structure chose its own. To subtract or to fit their energies, give a protocol or one ecut.",
            MixedCutoffsWarning,
            stacklevel=4,
        )


def _say(text: str) -> None:
    with suppress(OSError):  # a reader that has gone is no reason to stop
        print(text, file=sys.stderr, flush=True)
