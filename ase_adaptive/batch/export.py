"""A database as extended XYZ, for fitting an interatomic potential."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TextIO

from ase import Atoms
from ase.calculators.calculator import CalculationFailed, InputError
from ase.calculators.singlepoint import SinglePointCalculator
from ase.db.row import AtomsRow

from ase_adaptive.batch.database import Database
from ase_adaptive.batch.records import REFERENCE
from ase_adaptive.jobs.formats.vector_rows import with_vectors
from ase_adaptive.jobs.outputs import Outputs, check_apart, check_writable, is_sink
from ase_adaptive.jobs.structure import extended_axes
from ase_adaptive.runtime.ranks import Ranks


def check_export(name: str, database: Database, inputs: Sequence[str]) -> None:
    if Path(name).suffix.lower() not in (".xyz", ".extxyz") and not is_sink(name):
        raise InputError(f"The export is extended XYZ, so its name must end in .xyz or .extxyz: {name}.")
    check_apart([*inputs, database.name], [name], [])
    check_writable([] if is_sink(name) else [name])


def write_export(name: str, database: Database, say: Callable[[str], None]) -> int:
    """Return the number of frames. An earlier file with other content is kept under a number."""
    count = 0

    def write(stream: TextIO) -> None:
        nonlocal count
        for row in database.sound_rows():
            _frame(row).write(stream, format="extxyz", parallel=False)
            count += 1

    outputs = Outputs(Ranks(), overwrite=False, say=say)
    outputs.write(os.fspath(name), write, binary=False)
    if outputs.failures:
        raise CalculationFailed(f"{outputs.failures[name]} The database has the results.")
    return count


def _frame(row: AtomsRow) -> Atoms:
    """Forces and stress are derivatives of the free energy, so that is the energy to fit.

    Constraints are left out, since ASE would zero the forces on fixed atoms. So is most of ``info``, where the labels
    of an earlier calculation could be taken for ours.
    """
    stored, is_reference = with_vectors(row.toatoms(), row), row.get("task") == REFERENCE
    atoms = Atoms(stored.numbers, stored.positions, cell=stored.cell, pbc=stored.pbc)
    atoms.info["source"] = " ".join(str(row.get("source")).split())
    if kind := "IsolatedAtom" if is_reference else row.get("config_type"):
        atoms.info["config_type"] = kind
    if charge := row.get("calculator_parameters", {}).get("charge"):
        atoms.info["charge"] = charge
    results = {name: stored.calc.results[name] for name in ("free_energy", "forces", "magmoms")}
    if extended_axes(atoms).any():
        results["stress"] = stored.calc.results["stress"]
    atoms.calc = SinglePointCalculator(atoms, energy=results["free_energy"], **results)
    return atoms
