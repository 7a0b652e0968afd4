"""What is done to each structure of a batch."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ase.calculators.calculator import InputError

from ase_adaptive.calculator import AdaptiveDFT
from ase_adaptive.jobs.relaxation import Goal
from ase_adaptive.parameters import departures, normalise
from ase_adaptive.planning.reuse import physics
from ase_adaptive.pseudo import gth_table
from ase_adaptive.pseudo.library import table_meant
from ase_adaptive.pseudo.protocol_tables import protocol_named

TASKS = ("run", "relax", "relax-cell")
# One value cannot serve many calculations. Only txt=None is taken.
NOT_SHARED = ("txt", "checkpoint", "communicator", "bandpath")
# These change the way to a result and not its accuracy, so a structure that failed may be tried with others.
STEERING = ("damping", "preconditioner", "anderson", "precision")
# Stands for any path among the settings. Files are known by their checksums, and so may move.
FILES = "files"


@dataclass(frozen=True)
class Recipe:
    task: str
    goal: Goal
    keywords: dict[str, Any]  # those that the user gave

    @property
    def settings(self) -> dict[str, Any]:
        """What all rows of a database have in common. Defaults are left out, so that a new keyword changes nothing.

        Under a protocol, its values are the defaults.
        """
        values = {name: value for name, value in physics(self.keywords).items() if name not in STEERING}
        sources = values["pseudopotentials"]
        is_one = isinstance(sources, str)
        values["pseudopotentials"] = _named(sources) if is_one else {key: _named(sources[key]) for key in sources}
        settings = {"task": self.task} | departures(values)
        if self.task != "run":
            settings |= {name: getattr(self.goal, name) for name in ("fmax", "pressure", "keep_symmetry")}
        return json.loads(json.dumps(settings))


def make_recipe(task: str, options: Mapping[str, Any], keywords: Mapping[str, Any]) -> Recipe:
    """Whatever would fail for every structure is refused here. ``options`` are fields of ``Goal``, or None."""
    if task not in TASKS:
        raise InputError(f"The task of a batch is one of {', '.join(TASKS)}, not {task!r}.")
    options = {name: value for name, value in options.items() if value is not None and value is not False}
    useless = [name for name in options if task == "run" or (name, task) == ("pressure", "relax")]
    if useless:
        raise InputError(f"The task {task} makes no use of {' and '.join(useless)}. Choose another task.")
    goal = Goal(cell=task == "relax-cell", **options)
    is_finite = all(isinstance(value, Real) and math.isfinite(value) for value in (goal.fmax, goal.pressure))
    if not (is_finite and goal.fmax > 0 and isinstance(goal.steps, Integral) and goal.steps > 0):
        raise InputError(f"A relaxation needs a positive fmax, whole steps and a finite pressure, not {options}.")
    goal = Goal(float(goal.fmax), int(goal.steps), goal.cell, float(goal.pressure), bool(goal.keep_symmetry))
    keywords = normalise(keywords)
    if shared := [name for name in NOT_SHARED if keywords.get(name) is not None]:
        raise InputError(f"The structures of a batch cannot share one {shared[0]}. Each gets its own log and process.")
    AdaptiveDFT(**keywords)  # refuses keywords that contradict each other
    sources = keywords.get("pseudopotentials", {})
    for source in [sources] if isinstance(sources, str) else sources.values():
        if _named(source) == FILES and not os.path.exists(os.path.expanduser(source)):
            raise InputError(f"The pseudopotential source {source!r} is no table, and does not exist.")
    return Recipe(task, goal, keywords)


def _named(source: str) -> str:
    if source.lower() == "gth" or gth_table.ENTRY_NAME.fullmatch(source) or protocol_named(source):
        return source
    return table_meant(source) or FILES
