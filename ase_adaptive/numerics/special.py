"""The error function of the standard library, for arrays. Importing scipy's takes as long as a small calculation."""

import math

import numpy as np

from ase_adaptive.numerics.arrays import Real

# Beyond this erfc differs from its limit by under 1e-22.
SATURATED = 7.0


def erfc(x: Real) -> Real:
    result = np.where(x < 0, 2.0, 0.0)
    near = abs(x) < SATURATED
    result[near] = list(map(math.erfc, x[near].tolist()))
    return result
