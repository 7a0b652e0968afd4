"""The kernel of the LDA, which stands in for any functional's where densities are smooth."""

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import clipped
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.at_points import respond

# A GGA's is a little stronger.
XC_SHARE = 1.1
# It diverges in the vacuum, so it is frozen under this density.
LEAST_DENSITY = 2e-3


def lda_kernel(density: Real) -> Real:
    """Shape (row, row, ...)."""
    rho = clipped(density, LEAST_DENSITY).reshape(len(density), 1, -1)
    columns = np.eye(len(rho))[..., None, None] + 0 * rho
    for column in columns:
        respond(get_functional("LDA"), rho, column)
    return XC_SHARE * columns.reshape(len(rho), *density.shape)
