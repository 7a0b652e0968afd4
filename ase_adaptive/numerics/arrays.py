"""Names for the array types in use."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Integers = NDArray[np.intp]
# Real or complex, in single or double precision: orbitals and what acts on them.
Array = NDArray[Any]
