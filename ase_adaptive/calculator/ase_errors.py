"""The bridge from our exceptions to ASE's."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ase.calculators.calculator import CalculationFailed, CalculatorSetupError, InputError

from ase_adaptive.errors import BadInput, MissingLibrary, NumericalFailure


@contextmanager
def ase_errors() -> Iterator[None]:
    """Turn the exceptions of the layers that do not know ASE into ASE's."""
    try:
        yield
    except BadInput as error:
        raise InputError(str(error)) from None
    except MissingLibrary as error:
        raise CalculatorSetupError(str(error)) from None
    except (NumericalFailure, np.linalg.LinAlgError) as error:
        raise CalculationFailed(str(error)) from error
