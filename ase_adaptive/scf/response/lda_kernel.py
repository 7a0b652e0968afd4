"""The kernel of the LDA, which stands in for any functional's where densities are smooth."""

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.xc import get_functional

# A GGA's is a little stronger.
XC_SHARE = 1.1
# It diverges in the vacuum, so it is frozen under this density.
LEAST_DENSITY = 2e-3


def lda_kernel(density: Real) -> Real:
    """Shape (spin, spin, ...)."""
    rho = np.maximum(density, LEAST_DENSITY / len(density)).reshape(len(density), -1)
    columns = [get_functional("LDA").response(rho, None, unit[:, None] + 0 * rho, None)[0] for unit in np.eye(len(rho))]
    return XC_SHARE * np.reshape(columns, (len(rho), *density.shape))
