"""Reads the command line, runs a subcommand, and turns its outcome into an exit code."""

import argparse
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from ase.calculators.calculator import InputError

from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.cli import bands, batch, converge, dos, eos, fetch, magnetic, relax, run
from ase_adaptive.cli.console import Console, Report
from ase_adaptive.cli.job import Job, add_job_arguments
from ase_adaptive.cli.keywords import with_implied_values
from ase_adaptive.jobs.status import ENDS, Status, ending
from ase_adaptive.parameters import DEFAULTS
from ase_adaptive.parameters.unknown import explain_unknown
from ase_adaptive.runtime.mpi import failing_together
from ase_adaptive.version import __version__

CALCULATIONS = {
    "run": run,
    "relax": relax,
    "bands": bands,
    "dos": dos,
    "eos": eos,
    "converge": converge,
    "magnetic": magnetic,
}
# These have no single structure, and so no Job.
OTHERS = {"batch": batch, "fetch": fetch}
EXIT_CODES = "exit codes: " + ", ".join(f"{status.value} {status.words}" for status in Status)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raised, not printed, so that --json reports it like any other."""
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    console = Console(as_json="--json" in words, quiet="--quiet" in words or "-q" in words)
    with warnings.catch_warnings(), _terminating_as_interruption():
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        try:
            with ase_errors():
                report = _execute(words, console)
        except ENDS as error:
            report = _ended(Report(), error)
    console.finish(report)
    return report.status.value


def make_parser() -> Parser:
    parser = Parser(prog="ase-adaptive", description="Plane-wave DFT, in eV and Å.", epilog=EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"ase-adaptive {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in (CALCULATIONS | OTHERS).items():
        about = module.__doc__
        command = commands.add_parser(name, help=about, description=about, epilog=EXIT_CODES, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result, or the error, as one JSON object")
        command.add_argument("-q", "--quiet", action="store_true", help="print no progress")
        if name in CALCULATIONS:
            add_job_arguments(command)
    return parser


def _execute(words: list[str], console: Console) -> Report:
    parser = make_parser()
    arguments, strangers = parser.parse_known_args(with_implied_values(words))
    if strangers:
        name = strangers[0].partition("=")[0].removeprefix("--").replace("-", "_")
        hint = f" {explain_unknown(name, DEFAULTS)}" if strangers[0].startswith("--") else ""
        raise InputError(f"`{arguments.command}` does not take {' '.join(strangers)}.{hint}")
    if arguments.command in OTHERS:
        return OTHERS[arguments.command].execute(arguments, console)
    job, command = Job(arguments, console), CALCULATIONS[arguments.command]
    if hasattr(command, "prepare"):
        command.prepare(job)
    if arguments.dry_run:
        return job.dry_run()
    job.begin()
    try:
        with failing_together(job.ranks), ase_errors():
            command.execute(job)
    except ENDS as error:
        _ended(job.report, error)
    return job.completed()


@contextmanager
def _terminating_as_interruption() -> Iterator[None]:
    """A queue ends a job with SIGTERM."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _ended(report: Report, error: BaseException) -> Report:
    report.status, report.message = ending(error)
    return report
