"""Readers of the keywords that steer the SCF and the run."""

import os
from typing import Any

from ase_adaptive.parameters import values

DEFAULT_CONVERGENCE = {"energy": 1e-6, "forces": 1e-3, "stress": 1e-4}


def damping(value: Any) -> str | float:
    if isinstance(value, str):
        return values.choice(value, ("adaptive", "paper"))
    return values.positive(value, '"adaptive", "paper" or a positive number')


def anderson(value: Any) -> str | int:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    return values.machine_integer(value, 0, '"auto" or the length of the history (0 for none)')


def convergence(value: Any) -> dict[str, float]:
    bounds = DEFAULT_CONVERGENCE | values.entries({} if value is None else value, DEFAULT_CONVERGENCE)
    return {key: values.positive(bound, f"a positive bound on the {key}") for key, bound in bounds.items()}


def txt(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        values.path(value)
    elif not hasattr(value, "write"):
        raise values.expected('"-", a path, an open file or None', value)
    return value


def communicator(value: Any) -> Any:
    # Told by its attributes, because importing mpi4py would start MPI.
    if not hasattr(value, "Get_rank") and not hasattr(value, "rank"):
        raise values.expected("an mpi4py communicator or None", value)
    return value


def bandpath(value: Any) -> Any:
    if not hasattr(value, "kpts") or not hasattr(value, "special_points"):
        raise values.expected("a BandPath, such as atoms.cell.bandpath()", value)
    return value
