"""Elementary functions of x + iε, to first order in ε.

A formula built from these gives its own directional derivative as its imaginary part, with no cancellation:
Squire and Trapp, SIAM Rev. 40, 110 (1998). numpy has no complex cbrt, and its complex log1p loses small arguments.
"""

import numpy as np

from ase_adaptive.numerics.arrays import Array

# Negligible even beside the σ of the thinnest density, and far from underflow.
STEP = 1e-80


def cbrt(z: Array) -> Array:
    root = np.cbrt(z.real)
    return root + 1j * (z.imag / (3 * root * root)) if z.dtype.kind == "c" else root


def log1p(z: Array) -> Array:
    value = np.log1p(z.real)
    return value + 1j * (z.imag / (1 + z.real)) if z.dtype.kind == "c" else value


def expm1(z: Array) -> Array:
    value = np.expm1(z.real)
    return value + 1j * (z.imag * np.exp(z.real)) if z.dtype.kind == "c" else value
