"""Elementary functions of vectors of doubles, to a few units in the last place. The C library has none for vectors."""

import math
from collections.abc import Sequence

from llvmlite import ir

from ase_adaptive.jit.values import DOUBLE, INT32, INT64, Value, recorder, where

MANTISSA_BITS, EXPONENT_BIAS = 52, 1023
# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
LN2_HIGH = 2977044471 / 2**32
LN2_LOW = 1.9082149292705877e-10


def sqrt(x: Value) -> Value:
    name, builder = f"llvm.sqrt.v{x.lanes}f64", recorder.builder
    kind = ir.FunctionType(x.node.type, [x.node.type])
    return Value(builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), [x.node]))


def cbrt(x: Value) -> Value:
    """Of positive numbers, by Newton's method for x^(−1/3). A third of the bits is nearly a third of the logarithm."""
    leading = (x.cast("bitcast", INT64) >> 32).cast("trunc", INT32)
    guess = int((4 / 3 * EXPONENT_BIAS - 0.066) * 2 ** (MANTISSA_BITS - 32)) - leading // 3
    y = (guess.cast("zext", INT64) << 32).cast("bitcast", DOUBLE)
    for _ in range(4):
        y = y + y * (1 / 3) * (1 - (x * y) * (y * y))
    return x * y * y


def log1p(x: Value) -> Value:
    """With 1 + x = 2ⁿ m and m near 1, ln m = 2 artanh((m − 1) / (m + 1))."""
    total = 1 + x
    biased = (total * math.sqrt(2)).cast("bitcast", INT64) >> MANTISSA_BITS
    n = biased.cast("trunc", INT32).cast("sitofp", DOUBLE) - EXPONENT_BIAS
    m = total * _power_of_two(2 * EXPONENT_BIAS - biased)
    s = (m - 1) / (m + 1)
    lost = (x - (total - 1)) / total  # in rounding 1 + x
    return n * math.log(2) + (s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(11)]) + lost)


def expm1(x: Value) -> Value:
    """With x = n ln 2 + r, from the series in r."""
    x = where(x < -700, -700, x)
    biased = (x * (1 / math.log(2)) + (EXPONENT_BIAS + 0.5)).cast("fptosi", INT32)
    n, power = biased.cast("sitofp", DOUBLE) - EXPONENT_BIAS, _power_of_two(biased.cast("zext", INT64))
    r = x - n * LN2_HIGH - n * LN2_LOW
    return power * (r * _polynomial(r, [1 / math.factorial(k + 1) for k in range(13)])) + (power - 1)


def where_less(x: Value, bound: float, chosen: Value, otherwise: Value) -> Value:
    return where(x < bound, chosen, otherwise)


def _power_of_two(biased: Value) -> Value:
    return (biased << MANTISSA_BITS).cast("bitcast", DOUBLE)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
