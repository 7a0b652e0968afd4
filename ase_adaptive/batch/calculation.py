"""One structure, from its order to its outcome. This runs in a process of its own."""

import os
import pickle
import queue
import sys
import threading
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_adaptive.batch.records import DataSets, Order, Outcome, changed_elements
from ase_adaptive.calculator import AdaptiveDFT
from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.jobs.history import History
from ase_adaptive.jobs.outputs import Outputs
from ase_adaptive.jobs.relaxation import calculated, prepare_relaxation, relax
from ase_adaptive.jobs.status import ENDS, Status, ending
from ase_adaptive.jobs.structure import extended_axes
from ase_adaptive.runtime.ranks import Ranks


def serve() -> None:
    """Answer the orders on standard input. When that closes, end at once: whoever wanted the result is gone."""
    answers, orders = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[tuple[bytes, dict[str, Any]]]()
    os.dup2(2, 1)
    with suppress(OSError):  # when memory runs out, Linux is to kill a calculation rather than the driver
        Path("/proc/self/oom_score_adj").write_text("1000")

    def listen() -> None:
        try:
            while True:
                orders.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(BrokenPipeError):
        while True:
            pickle.dump(outcome_of(*orders.get()), answers)
            answers.flush()
    os._exit(0)


def outcome_of(order: bytes, share: dict[str, Any]) -> Outcome:
    """``share`` has the keywords that hold this process to its part of the machine."""
    outcome, began = Outcome(Status.OK), time.perf_counter()
    with warnings.catch_warnings(record=True, action="ignore") as caught:
        for kind in UserWarning, RuntimeWarning:
            warnings.simplefilter("always", kind)
        try:
            with ase_errors():
                _calculate(pickle.loads(order), share, outcome)
        except MemoryError:
            outcome.status, outcome.message = Status.FAILED, "The calculation ran out of memory."
        except ENDS as error:
            outcome.status, outcome.message = ending(error)
        except Exception as error:  # a fault, which need not touch the other structures
            outcome.status = Status.FAILED
            outcome.message = f"{type(error).__name__}: {error}\n{traceback.format_exc(limit=-5)}".strip()
    outcome.warnings += dict.fromkeys(str(warning.message) for warning in caught)
    outcome.seconds = time.perf_counter() - began
    return outcome


def _calculate(order: Order, share: dict[str, Any], outcome: Outcome) -> None:
    if order.recipe.goal.cell and not extended_axes(order.atoms).any():  # a molecule among crystals keeps its box
        order = replace(order, recipe=replace(order.recipe, goal=replace(order.recipe.goal, cell=False, pressure=0.0)))
    atoms, recipe = order.atoms, order.recipe
    with suppress(OSError):  # a worker on another machine may lack the driver's folders
        os.chdir(order.directory)
    has_folder = order.stem.parent.is_dir()
    share = {name: value for name, value in share.items() if recipe.keywords.get(name) is None}
    log: dict[str, Any] = {"txt": order.stem.with_suffix(".log") if has_folder else None}
    atoms.calc = calc = AdaptiveDFT(**log | recipe.keywords | share)
    if recipe.task != "run":
        prepare_relaxation(atoms, recipe.goal, recipe.keywords, lambda _: None)
    plan = calc.describe(atoms)
    outcome.data_sets = _of_elements(atoms, plan["pseudopotentials"])
    if changed_elements(order.data_sets, outcome.data_sets):
        outcome.status = Status.BAD_INPUT  # the driver sees the checksums, and stops the batch
        return
    if "max_memory" in share and plan["memory"] > plan["memory_limit"]:
        outcome.status = Status.BAD_INPUT
        outcome.message = (
            f"The calculation needs about {plan['memory']:.3g} GB, but a worker's share of the memory is "
            f"{plan['memory_limit']:.3g} GB. Retry with fewer workers, or with a higher max_memory."
        )
        return
    if recipe.task != "run":
        _relax(order, outcome)
    frame = calculated(atoms, with_stress=True)
    for name in share:  # they belong to this machine, and must not limit whoever repeats the row
        frame.calc.parameters.pop(name, None)
    outcome.frame = frame


def _relax(order: Order, outcome: Outcome) -> None:
    goal, outputs = order.recipe.goal, Outputs(Ranks(), overwrite=True, say=lambda _: None)
    history = History(order.atoms, goal.options, outputs, [str(order.stem.with_suffix(".traj"))])
    if not relax(order.atoms, goal, history, lambda *_: None):
        outcome.status = Status.GOAL_NOT_REACHED
        outcome.message = f"Not relaxed in {goal.steps} steps. A retry goes on from the last."
    outcome.steps = len(history.frames) - 1
    outcome.warnings += [f"{failure} The relaxation could not be resumed." for failure in outputs.failures.values()]


def _of_elements(atoms: Atoms, resolved: DataSets) -> DataSets:
    """Without elements whose entry is that of a single atom, which the keyword names by its index."""
    sources, symbols = atoms.calc.parameters["pseudopotentials"], atoms.get_chemical_symbols()
    single = set() if isinstance(sources, str) else set(map(str, sources))
    return {symbol: resolved[symbol] for symbol in dict.fromkeys(symbols) if str(symbols.index(symbol)) not in single}
