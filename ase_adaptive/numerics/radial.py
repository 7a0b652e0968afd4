"""Radial quadrature, spherical Bessel transforms, and tables that make the transforms cheap to evaluate."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import permutations

import numpy as np

from ase_adaptive.numerics.arrays import Real

# A table grows by whole blocks, each computed on its own, so its values never depend on its extent.
BLOCK_WIDTH = 4.0
INTERVALS_PER_BLOCK = 512
SPACING = BLOCK_WIDTH / INTERVALS_PER_BLOCK
# Look-ups go in pieces whose temporaries stay in the processor's cache.
LOOKUP_CHUNK = 16384


def simpson_weights(dr_di: Real) -> Real:
    """Weights w with Σ w_i f(r_i) ≈ ∫ f dr to fourth order, on a mesh r(i) of at least four points.

    An even number of points leaves an odd number of intervals: the last takes the parabola through the
    last three points, as in pw.x.
    """
    count = len(dr_di)
    odd = count if count % 2 else count - 1
    weights = np.zeros(count)
    weights[0 : odd - 1 : 2] += 1 / 3
    weights[1:odd:2] += 4 / 3
    weights[2:odd:2] += 1 / 3
    if odd < count:
        weights[-3:] += np.array([-1, 8, 5]) / 12
    return weights * dr_di


def resample(r: Real, functions: Real, new_r: Real) -> Real:
    """The rows of `functions`, given on the increasing mesh `r`, at `new_r`, by six-point Lagrange interpolation."""
    order = 6
    stencils = np.clip(np.searchsorted(r, new_r) - order // 2, 0, len(r) - order) + np.arange(order)[:, None]
    nodes = r[stencils]
    weights = np.ones_like(nodes)
    for i, j in permutations(range(order), 2):
        weights[i] *= (new_r - nodes[j]) / (nodes[i] - nodes[j])
    return (functions[..., stencils] * weights).sum(axis=-2)


def coulomb_potential(l: int, r: Real, dr_di: Real, charges: Real) -> Real:
    """4π/(2l + 1) ∫ charge(r′) r_<^l / r_>^(l+1) dr′, where each row of ``charges`` is r² times a density.

    The trapezoid rule, with the Euler-Maclaurin correction for the kink at r′ = r. The mesh must not hold r = 0.
    """
    shells = charges * dr_di
    inside = np.cumsum(shells * r**l, axis=-1) / r ** (l + 1)
    outside = np.cumsum((shells / r ** (l + 1))[..., ::-1], axis=-1)[..., ::-1] * r**l - shells / r
    return 4 * np.pi * ((inside + outside) / (2 * l + 1) - shells * dr_di / (12 * r**2))


def reduced_bessel(l: int, x: Real) -> Real:
    """j_l(x) / x^l for x ≥ 0: the upward recurrence, and the power series below 1, where that loses digits."""
    small = x < 1
    safe = np.maximum(x, 1.0)
    inverse = 1 / safe
    values = np.sin(safe) * inverse
    if l:
        below = np.cos(safe)
        inverse *= inverse
        for n in range(l):
            below, values = values, ((2 * n + 1) * values - below) * inverse
    half_square = x[small] ** 2 / 2
    series = np.ones_like(half_square)
    for k in range(8, 0, -1):
        series = 1 - series * half_square / (k * (2 * l + 2 * k + 1))
    values[small] = series / math.prod(range(1, 2 * l + 2, 2))
    return values


@lru_cache(maxsize=32)
def _chebyshev_resampling(count: int) -> tuple[Real, Real, Real]:
    """Chebyshev nodes in a block, and the matrices from values there to values and steps on the uniform table."""
    degrees = np.arange(count)
    angles = np.pi * (degrees + 0.5) / count
    to_series = np.cos(np.outer(degrees, angles)) * 2 / count
    to_series[0] /= 2
    to_table = np.cos(np.outer(np.arccos(np.linspace(-1, 1, INTERVALS_PER_BLOCK + 1)), degrees))
    # T_n' = 2n (T_{n-1} + T_{n-3} + ...), with half of T_0.
    gap = degrees - degrees[:, None]
    derivative = np.where((gap > 0) & (gap % 2 == 1), 2.0 * degrees, 0.0)
    derivative[0] /= 2
    steps = to_table @ (derivative @ to_series) * (2 / INTERVALS_PER_BLOCK)
    return (1 + np.cos(angles)) * BLOCK_WIDTH / 2, to_table @ to_series, steps


class EvenTable:
    """Cubic Hermite interpolation of an even function g(q) that oscillates no faster than cos(q · reach).

    Such a function is fixed to rounding by its values at a few Chebyshev nodes in each block, so only those are
    computed. The table grows on demand, and is replaced in one assignment: threads may share it without a lock.
    """

    def __init__(self, function: Callable[[Real], Real], reach: float) -> None:
        self._function = function
        phase = reach * BLOCK_WIDTH / 2
        self._node_count = 8 * math.ceil((phase + 8 * phase ** (1 / 3) + 4) / 8)
        self._cubics = np.empty((4, 0))

    def values(self, q: Real) -> Real:
        return self._look_up(q, _cubic_value)

    def slopes(self, q: Real) -> Real:
        """The derivative of `values` with respect to q²."""
        return self._look_up(q, _cubic_slope)

    def _look_up(self, q: Real, formula: Callable[[Real, Real, Real], Real]) -> Real:
        flat = np.asarray(q, dtype=float).ravel()
        cubics = self._covering(float(flat.max(initial=0.0)))
        result = np.empty_like(flat)
        for start in range(0, flat.size, LOOKUP_CHUNK):
            position = flat[start : start + LOOKUP_CHUNK] / SPACING
            interval = position.astype(np.intp)
            result[start : start + LOOKUP_CHUNK] = formula(cubics.take(interval, axis=1), position - interval, position)
        return result.reshape(np.shape(q))

    def _covering(self, q_max: float) -> Real:
        cubics = self._cubics
        missing = range(cubics.shape[1] // INTERVALS_PER_BLOCK, int(q_max / BLOCK_WIDTH) + 1)
        if missing:
            cubics = self._cubics = np.hstack([cubics, *map(self._block, missing)])
        return cubics

    def _block(self, index: int) -> Real:
        nodes, to_values, to_steps = _chebyshev_resampling(self._node_count)
        samples = self._function(index * BLOCK_WIDTH + nodes)
        values, steps = to_values @ samples, to_steps @ samples
        if index == 0:
            steps[0] = 0.0
        rise, left, right = np.diff(values), steps[:-1], steps[1:]
        return np.array([values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


def _cubic_value(cubic: Real, t: Real, position: Real) -> Real:
    return cubic[0] + t * (cubic[1] + t * (cubic[2] + t * cubic[3]))


def _cubic_slope(cubic: Real, t: Real, position: Real) -> Real:
    # In the first interval the linear term is zero and t equals the position, so the limit at q = 0 is finite.
    tiny = 1e-100
    return (cubic[1] + (t + tiny) * (2 * cubic[2] + 3 * t * cubic[3])) / ((position + tiny) * (2 * SPACING**2))


def _bessel_sum(l: int, r: Real, amplitudes: Real, q: Real) -> Real:
    return reduced_bessel(l, np.outer(q, r)) @ amplitudes


class BesselTransform:
    """g(q) = 4π ∫ r² j_l(qr) f(r) dr / q^l, from r² f(r) and quadrature weights on a radial mesh."""

    def __init__(self, l: int, r: Real, weights: Real, r2_f: Real) -> None:
        self.l = l
        amplitudes = 4 * np.pi * weights * r2_f * r**l
        # Points that add nothing in double precision would only cost time.
        kept = np.abs(amplitudes) > 1e-15 * np.abs(amplitudes).max()
        self._table = EvenTable(partial(_bessel_sum, l, r[kept], amplitudes[kept]), r[kept].max(initial=1.0))

    def form_factor(self, q: Real) -> Real:
        return self._table.values(q)

    def slope(self, q: Real) -> Real:
        """dg/d(q²)."""
        return self._table.slopes(q)
