"""The argument ``spin_axis``."""

from typing import Any

import numpy as np

from ase_adaptive.errors import BadInput

AXES = {"x": [1.0, 0.0, 0.0], "y": [0.0, 1.0, 0.0], "z": [0.0, 0.0, 1.0]}


def read_spin_axis(value: Any) -> list[float] | None:
    """A Cartesian unit vector, from a letter or from any vector."""
    if value is None:
        return None
    try:
        vector = np.array(AXES[value.lower()] if isinstance(value, str) else value)
    except (KeyError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (3,) or vector.dtype.kind not in "iuf" or not 0 < abs(vector).max() < np.inf:
        raise BadInput(f"spin_axis must be 'x', 'y', 'z' or a Cartesian vector that is not zero, not {value!r}.")
    vector = vector / abs(vector).max()
    return list(map(float, vector / np.linalg.norm(vector)))
