"""The short-ranged part of PBE's exchange, from a model of its hole. HSE replaces a fraction of it by exact exchange.

The hole is that of Ernzerhof and Perdew, J. Chem. Phys. 109, 3313 (1998), screened as by Heyd, Scuseria and Ernzerhof,
J. Chem. Phys. 118, 8207 (2003), with the constants of libxc's GGA_X_WPBEH. Its integrals are taken numerically, once,
and kept as a spline over the reduced gradient s and the reduced screening ν = ω / k_F.
"""

from functools import cache
from math import pi

import numpy as np
from numpy.polynomial.polynomial import polyval

from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.special import erfc
from ase_adaptive.numerics.surface_spline import SurfaceSpline
from ase_adaptive.xc.elementary import cbrt, log1p
from ase_adaptive.xc.exchange import REDUCED_GRADIENT, SLATER

A, B, C, D = 1.0161144, -0.37170836, -0.077215461, 0.57786348
H_NUMERATOR, H_DENOMINATOR = (0, 0, 0.00979681, 0, 0.0410834), (1, 0, 0, 0, 0.187440, 0.00120824, 0.0347188)
F_OF_H = 0.47965830, 6.4753871
# For the hole's terms in A, the functional takes erfc(x) as this polynomial times exp(−ERFC_DECAY x²).
ERFC_DECAY = 1.455915450052607
ERFC_POLYNOMIAL = (
    1.0,
    -1.128223946706117,
    1.452736265762971,
    -1.243162299390327,
    0.971824836115601,
    -0.568861079687373,
    0.246880514820192,
    -0.065032363850763,
    0.008401793031216,
)
# The Lieb-Oxford bound holds up to this s, so larger ones are bent towards it.
LARGEST_S = 8.572844
# The spline's nodes are evenly spaced in ln(1 + x / scale), for x = s² and x = ν: the scale, the step and their number.
S2_NODES, NU_NODES = (0.01, 0.02, 512), (0.01, 0.04, 240)
# The integrals over the distance y = k_F u are sums over ln y, which converge exponentially.
LOG_STEP = 0.125
DISTANCES = np.exp(np.arange(-12, 26, LOG_STEP))


def screened_exchange(rho: Array, sigma: Array, omega: float) -> tuple[Array, Array, Array]:
    """e = e_Slater(ρ) F(s, ν) of an unpolarised density, ∂e/∂ρ and ∂e/∂σ."""
    root = cbrt(rho)
    rho_43 = rho * root
    s2, nu = REDUCED_GRADIENT * sigma / (rho_43 * rho_43), omega / (3 * pi**2) ** (1 / 3) / root
    (x, dx_ds2), (y, dy_dnu) = _coordinate(s2, S2_NODES), _coordinate(nu, NU_NODES)
    factor, along_x, along_y = _enhancement()(x, y)
    d_s2 = along_x * dx_ds2
    return (
        SLATER * rho_43 * factor,
        SLATER / 3 * root * (4 * factor - 8 * s2 * d_s2 - nu * along_y * dy_dnu),
        SLATER * REDUCED_GRADIENT * d_s2 / rho_43,
    )


def _coordinate(value: Array, nodes: tuple[float, float, int]) -> tuple[Array, Array]:
    scale, step, _ = nodes
    return log1p(value / scale) / step, 1 / (step * (value + scale))


@cache
def _enhancement() -> SurfaceSpline:
    """F(s, ν) = −(8/9) ∫ y J(s, y) erfc(νy) dy."""
    s2, nu = (scale * np.expm1(step * np.arange(count)) for scale, step, count in (S2_NODES, NU_NODES))
    tail, gaussians = _hole(_bent(np.sqrt(s2))[:, None])
    x = np.minimum(np.outer(DISTANCES, nu), 30.0)
    measure = -8 / 9 * LOG_STEP * DISTANCES[:, None] ** 2
    fitted = polyval(x, ERFC_POLYNOMIAL) * np.exp(-ERFC_DECAY * x * x)
    return SurfaceSpline(tail @ (measure * fitted) + gaussians @ (measure * erfc(x)))


def _hole(s: Real) -> tuple[Real, Real]:
    """J(s, y), as its terms in A and the rest. The one in y⁴ makes it hold one electron: ∫ y² J dy = −3π/4."""
    y2, h = DISTANCES**2, polyval(s, H_NUMERATOR) / polyval(s, H_DENOMINATOR)
    envelope = np.exp(-s * s * h * y2)
    tail = (A * np.expm1(-D * y2) / y2 + 4 * A * A / (9 + 4 * A * y2)) * envelope
    far = y2 > 100  # there the two terms above cancel, and the Gaussian is gone
    tail[:, far] = -9 * A / (y2 * (9 + 4 * A * y2))[far] * envelope[:, far]
    gaussian = np.exp(-D * y2) * envelope
    low, quartic = (B + C * (1 + s * s * polyval(h, F_OF_H)) * y2) * gaussian, y2 * y2 * gaussian
    measure = LOG_STEP * DISTANCES**3
    missing = -3 * pi / 4 - (tail + low) @ measure
    return tail, low + (missing / (quartic @ measure))[:, None] * quartic


def _bent(s: Real) -> Real:
    """libxc switches the bend on at s = 1 and off at 15, with jumps that would make the energy jump. Here they fade."""

    def past(middle: float) -> Real:
        t = np.clip(5 * (s / middle - 0.9), 0, 1)
        return t**3 * (10 - 15 * t + 6 * t * t)

    bent = s - past(1.0) * np.logaddexp(0, s - LARGEST_S)
    return bent + past(15.0) * (LARGEST_S - bent)
