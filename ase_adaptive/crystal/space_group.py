"""The one call of spglib that finds symmetry operations."""

import warnings
from typing import Any

import numpy as np
import spglib
from numpy.typing import ArrayLike

from ase_adaptive.numerics.arrays import Integers, Real


def space_group(cell: Real, positions: Real, kinds: ArrayLike, tolerance: float) -> tuple[Integers, Real]:
    """Rotations and translations in reduced coordinates. If spglib fails, the identity, which is never wrong."""
    description: Any = cell, positions, kinds
    try:
        # spglib announces a change in how it reports errors.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            found = spglib.get_symmetry(description, symprec=tolerance)
    except Exception:  # its exception class differs between versions
        found = None
    if not found:
        return np.eye(3, dtype=np.intp)[None], np.zeros((1, 3))
    return np.array(found["rotations"], np.intp), found["translations"]
