"""The third-order Birch-Murnaghan equation of state."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from ase_adaptive.numerics.arrays import Real


@dataclass(frozen=True)
class BirchMurnaghan:
    """It is a cubic in V^(−2/3), so the fit is linear and needs no starting guess."""

    cubic: Polynomial
    volume: float
    energy: float
    modulus: float  # energy per volume
    derivative: float  # of the modulus by the pressure

    @classmethod
    def fit(cls, volumes: Real, energies: Real) -> "BirchMurnaghan | None":
        """None if the curve has no minimum."""
        cubic = Polynomial.fit(volumes ** (-2 / 3), energies, 3)
        for root in cubic.deriv().roots():
            x, curvature = float(root.real), float(cubic.deriv(2)(root.real))
            if not np.iscomplex(root) and x > 0 and curvature > 0:
                derivative = 4 + 2 * x * float(cubic.deriv(3)(x)) / (3 * curvature)
                return cls(cubic, x**-1.5, float(cubic(x)), 4 / 9 * curvature * x**3.5, derivative)
        return None

    def energies(self, volumes: Real) -> Real:
        return self.cubic(volumes ** (-2 / 3))
