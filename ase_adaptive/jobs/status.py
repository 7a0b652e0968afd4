"""How a job ended."""

from enum import Enum

from ase.calculators.calculator import CalculatorError, CalculatorSetupError, ReadError, SCFError

# What ends a job with a status, not a traceback.
ENDS = (KeyboardInterrupt, CalculatorError, OSError, MemoryError)


class Status(Enum):
    """The value is the exit code."""

    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    SCF_NOT_CONVERGED = 3
    GOAL_NOT_REACHED = 4
    INTERRUPTED = 130

    @property
    def key(self) -> str:
        """As JSON and databases have it."""
        return self.name.lower()

    @property
    def words(self) -> str:
        return self.key.replace("_", " ")


def ending(error: BaseException) -> tuple[Status, str]:
    """The status and the message of a job that raised this."""
    if isinstance(error, KeyboardInterrupt):
        return Status.INTERRUPTED, "Interrupted."
    message = str(error) or type(error).__name__
    if isinstance(error, SCFError):
        return Status.SCF_NOT_CONVERGED, message
    return Status.BAD_INPUT if isinstance(error, CalculatorSetupError | ReadError) else Status.FAILED, message
