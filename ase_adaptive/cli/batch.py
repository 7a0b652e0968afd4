"""Calculate or relax many structures, into an ASE database. The same command goes on after a kill."""

import os
import signal
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from ase.calculators.calculator import CalculatorSetupError, InputError

from ase_adaptive.cli.console import Console, Report
from ase_adaptive.cli.keywords import add_keyword_arguments, given_keywords
from ase_adaptive.cli.structure import add_structure_arguments, given_changes
from ase_adaptive.cli.values import count, finite, positive
from ase_adaptive.jobs.status import ENDS, Status, ending
from ase_adaptive.runtime.machine import memory_limit
from ase_adaptive.runtime.mpi import ranks_of

GOAL = ("fmax", "steps", "pressure", "keep_symmetry")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", metavar="FILE", help="any that ASE reads: all its frames, or those of FILE@START:STOP:STEP")
    add("--db", required=True, metavar="FILE.db", help="the database of the results")
    add("--task", default="run", choices=("run", "relax", "relax-cell"), help="by default run")
    add("--workers", type=count, metavar="N", help="structures at a time; by default one for each core")
    add("--executor", default="local", choices=("local", "mpi", "dask"), help="by default local processes")
    add("--scheduler", metavar="ADDRESS", help="of Dask, or its scheduler file; by default one on this machine")
    add("--retry", action="store_true", help="also calculate the structures whose rows are not ok")
    add("--references", action="store_true", help="also calculate an isolated atom of each element")
    add("--export", metavar="FILE.xyz", help="write a training set at the end; without FILE, do only that")
    add("--keep-files", action="store_true", help="keep the logs and trajectories of the rows that are ok too")
    add = parser.add_argument_group("relaxations").add_argument
    add("--fmax", type=positive, help="largest force at the end; by default 0.02 eV/Å")
    add("--steps", type=count, help="most steps; by default 200")
    add("--pressure", type=finite, metavar="GPa", help="for relax-cell")
    add("--keep-symmetry", action="store_true", help="symmetrise, and keep the space group")
    add_structure_arguments(parser)
    add_keyword_arguments(parser, without=("txt", "checkpoint"))


def execute(arguments: Namespace, console: Console) -> Report:
    from ase_adaptive.batch.database import Database
    from ase_adaptive.batch.inputs import Inputs
    from ase_adaptive.batch.interface import Options, carry_out, export_only
    from ase_adaptive.batch.recipe import make_recipe
    from ase_adaptive.batch.summary import BatchSummary

    report, database = Report(), Database(arguments.db)
    if not arguments.files:
        if not arguments.export or arguments.references:
            raise InputError("Give the structure files. Only --export works without them.")
        if console.is_root:
            report.add("exported", export_only(database, arguments.export, console.say), "Frames")
        return report
    recipe = make_recipe(arguments.task, {name: vars(arguments)[name] for name in GOAL}, given_keywords(arguments))
    options = Options(arguments.workers, arguments.retry, arguments.references, arguments.export, arguments.keep_files)
    summary = BatchSummary(database.name)
    with _executor(arguments) as executor:
        if arguments.executor == "mpi" and executor is None:  # a worker, whose work is over
            return report
        inputs = Inputs(arguments.files, arguments.format, given_changes(arguments))
        try:
            carry_out(inputs, database, recipe, executor, options, summary, console.advise)
        except ENDS as error:
            if not summary.total:
                raise
            report.status, report.message = ending(error)
    report.data, report.rows = dict(vars(summary)), [("", str(summary))]
    if summary.failed and report.status is Status.OK:
        report.status = Status.GOAL_NOT_REACHED
        report.message = f"Not ok: {summary.failed} of {summary.total}. --retry calculates those again."
    return report


def _executor(arguments: Namespace) -> AbstractContextManager[Any]:
    """It gives None for local processes, and on the ranks of MPI that are workers."""
    if arguments.scheduler and arguments.executor != "dask":
        raise InputError("--scheduler needs --executor dask.")
    if arguments.workers and (arguments.executor == "mpi" or arguments.scheduler):
        raise InputError("--workers is for this machine alone. The launcher or the cluster sets their number here.")
    if arguments.executor == "mpi":
        return _mpi()
    if ranks_of(None).size > 1:
        raise InputError("Under an MPI launcher, pass --executor mpi.")
    if arguments.executor == "dask":
        return _dask(arguments)
    return nullcontext()


@contextmanager
def _mpi() -> Iterator[Any]:
    ranks = ranks_of(None)
    if ranks.size < 2:
        raise InputError("--executor mpi needs a driver and a worker at least: mpiexec -n 2 ase-adaptive batch ...")
    from mpi4py.futures import MPICommExecutor

    if ranks.rank:  # the driver cannot call a worker back from a calculation, but the launcher ends all if one dies
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
    with MPICommExecutor(ranks.communicator) as executor:
        yield executor


@contextmanager
def _dask(arguments: Namespace) -> Iterator[Any]:
    from ase_adaptive.batch.workers import local_workers

    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise CalculatorSetupError("--executor dask needs Dask: pip install 'ase-adaptive[dask]'.") from None
    with ExitStack() as stack:
        if (scheduler := arguments.scheduler) is None:
            scheduler = stack.enter_context(
                LocalCluster(  # one worker will do, since each of its threads only looks after a process
                    n_workers=1,
                    threads_per_worker=arguments.workers or local_workers(vars(arguments).get("threads")),
                    memory_limit=memory_limit(),
                    processes=False,
                    protocol="tcp",
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or it warns if port 8787 is taken
                )
            )
        is_file = str(scheduler).endswith(".json")
        if is_file and not os.path.isfile(scheduler):
            raise InputError(f"The scheduler file {scheduler} does not exist.")
        try:
            client = Client(scheduler_file=scheduler) if is_file else Client(scheduler)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach Dask's scheduler at {scheduler} ({error}).") from None
        yield stack.enter_context(client)
