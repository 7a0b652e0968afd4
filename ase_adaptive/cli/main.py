"""Reads the command line, runs a subcommand, and turns its outcome into an exit code."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from ase.calculators.calculator import CalculatorError, CalculatorSetupError, InputError, ReadError, SCFError

from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.cli import bands, converge, dos, eos, fetch, relax, run
from ase_adaptive.cli.console import Console, Report, Status
from ase_adaptive.cli.job import Job, add_job_arguments
from ase_adaptive.parameters import DEFAULTS
from ase_adaptive.parameters.unknown import explain_unknown
from ase_adaptive.version import __version__

CALCULATIONS = {"run": run, "relax": relax, "bands": bands, "dos": dos, "eos": eos, "converge": converge}
EXIT_CODES = "exit codes: " + ", ".join(f"{status.value} {status.words}" for status in Status)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raised, not printed, so that --json reports it like any other."""
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    console = Console(as_json="--json" in words, quiet="--quiet" in words or "-q" in words)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        try:
            with ase_errors():
                report = _execute(words, console)
        except KeyboardInterrupt:
            report = Report(status=Status.INTERRUPTED, message="Interrupted.")
        except (CalculatorError, OSError, MemoryError) as error:
            report = Report(status=_status(error), message=str(error) or type(error).__name__)
    console.finish(report)
    return report.status.value


def make_parser() -> Parser:
    parser = Parser(prog="ase-adaptive", description="Plane-wave DFT, in eV and Å.", epilog=EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"ase-adaptive {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in {**CALCULATIONS, "fetch": fetch}.items():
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
    arguments, strangers = parser.parse_known_args(words)
    if strangers:
        name = strangers[0].partition("=")[0].removeprefix("--").replace("-", "_")
        hint = f" {explain_unknown(name, DEFAULTS)}" if strangers[0].startswith("--") else ""
        raise InputError(f"`{arguments.command}` does not take {' '.join(strangers)}.{hint}")
    if arguments.command == "fetch":
        return fetch.execute(arguments, console)
    job, command = Job(arguments, console), CALCULATIONS[arguments.command]
    if hasattr(command, "prepare"):
        command.prepare(job)
    if arguments.dry_run:
        return job.dry_run()
    job.begin()
    return job.completed(command.execute(job))


def _status(error: BaseException) -> Status:
    if isinstance(error, SCFError):
        return Status.SCF_NOT_CONVERGED
    return Status.BAD_INPUT if isinstance(error, CalculatorSetupError | ReadError) else Status.FAILED
