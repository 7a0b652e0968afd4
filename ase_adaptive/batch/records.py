"""What passes between the driver and the workers."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_adaptive.batch.recipe import Recipe
from ase_adaptive.jobs.status import Status

# The task of the row of an isolated atom.
REFERENCE = "reference"
# By element: the name, checksum and valence, as in ``resolved_parameters``.
DataSets = dict[str, dict[str, Any]]


@dataclass
class Entry:
    """One structure of a batch, which gets one row."""

    key: str  # the row's unique_id
    source: str
    index: int
    atoms: Atoms
    keywords: dict[str, Any] = field(default_factory=dict)  # its own, such as its charge
    warnings: list[str] = field(default_factory=list)  # of its reading
    refusal: str = ""  # why it could not be read
    replaces: str = ""  # the key of the row that it got while it could not be read
    is_reference: bool = False


@dataclass(frozen=True)
class Order:
    """All that a worker needs to calculate one structure."""

    atoms: Atoms
    recipe: Recipe
    data_sets: DataSets  # those that the database has so far
    stem: Path  # of its log and its trajectory
    directory: str  # the driver's, from which paths among the keywords start


@dataclass
class Outcome:
    status: Status
    message: str = ""
    frame: Atoms | None = None  # with its results and the keywords that repeat them
    warnings: list[str] = field(default_factory=list)
    data_sets: DataSets = field(default_factory=dict)
    steps: int | None = None
    seconds: float = 0.0


def changed_elements(before: DataSets, now: DataSets) -> list[str]:
    return [symbol for symbol in now if symbol in before and before[symbol]["sha256"] != now[symbol]["sha256"]]
