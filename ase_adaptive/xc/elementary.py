"""Elementary functions for the formulas of the functionals, which are run on three kinds of arrays.

Real numbers give values. Numbers x + iε give a directional derivative as the imaginary part, with no cancellation:
Squire and Trapp, SIAM Rev. 40, 110 (1998). numpy has no complex cbrt, and its complex log1p loses small arguments.
Arrays of objects hold the values of a kernel that is being compiled.
"""

import numpy as np

from ase_adaptive.numerics.arrays import Array

# Negligible even beside the σ of the thinnest density, and far from underflow.
STEP = 1e-80


def sqrt(z: Array) -> Array:
    return _recorded("sqrt", z) if z.dtype == object else np.sqrt(z)


def cbrt(z: Array) -> Array:
    if z.dtype == object:
        return _recorded("cbrt", z)
    root = np.cbrt(z.real)
    return root + 1j * (z.imag / (3 * root * root)) if z.dtype.kind == "c" else root


def log1p(z: Array) -> Array:
    if z.dtype == object:
        return _recorded("log1p", z)
    value = np.log1p(z.real)
    return value + 1j * (z.imag / (1 + z.real)) if z.dtype.kind == "c" else value


def expm1(z: Array) -> Array:
    if z.dtype == object:
        return _recorded("expm1", z)
    value = np.expm1(z.real)
    return value + 1j * (z.imag * np.exp(z.real)) if z.dtype.kind == "c" else value


def where_less(z: Array, bound: float, chosen: Array, otherwise: Array) -> Array:
    if z.dtype == object:
        return _recorded("where_less", z, bound, chosen, otherwise)
    return np.where(z.real < bound, chosen, otherwise)


def _recorded(name: str, *arguments: Array | float) -> Array:
    from ase_adaptive.jit import elementary  # needs llvmlite

    return np.frompyfunc(getattr(elementary, name), len(arguments), 1)(*arguments)
