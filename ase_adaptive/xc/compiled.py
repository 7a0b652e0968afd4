"""``at_points.differentiate`` as one compiled loop, made from the formulas of the built-in functionals."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import or_

import numpy as np

from ase_adaptive.jit.code import Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.values import Reals, Value, where
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.xc.at_points import GRADIENT, TAU, component_count
from ase_adaptive.xc.builtin import BuiltIn
from ase_adaptive.xc.functional import DENSITY_FLOOR, EMPTY_DENSITY
from ase_adaptive.xc.odd_extension import NEGATIVE

# Points at once. Each formula is a long chain of dependent steps, so the processor needs several to keep busy.
LANES = 16


def differentiate(functional: BuiltIn, odd: bool, rho: Real) -> tuple[Real, Real]:
    """If ``odd``, for the functional's ``OddExtension``."""
    spins, components, points = rho.shape
    if points % LANES or not rho.flags.c_contiguous or rho.dtype != float:
        padded = np.zeros((spins, components, points + -points % LANES))
        padded[..., :points] = rho
        energy, tensor = differentiate(functional, odd, padded)
        rho[...] = padded[..., :points]
        return energy[:points], tensor
    if components != component_count(functional):
        raise ValueError(f"{functional.name} cannot take {components} components of the density.")
    energy, tensor = np.empty(points), np.zeros((3, 3, LANES))
    compiled(_differentiate, float, functional=functional, odd=odd, spins=spins)(rho, points, energy, tensor)
    return energy, tensor.sum(axis=2)


def _differentiate(
    code: Code, array: Reals, points: Value, energy: Reals, tensor: Reals, *, functional: BuiltIn, odd: bool, spins: int
) -> None:
    components = component_count(functional)
    for point in code.range(0, points, LANES):
        places = [[(spin * components + c) * points + point for c in range(components)] for spin in range(spins)]
        given = np.array([[array.vector(place, LANES) for place in row] for row in places])
        rho, gradient, tau = list(given[:, 0]), given[:, GRADIENT], list(given[:, TAU:].ravel())
        pairs = [(0, 0), (0, 1), (1, 1)][: 2 * spins - 1] if functional.uses_gradient else []
        sigma = [gradient[s] @ gradient[t] for s, t in pairs]
        energy[point], *derivatives = (partial(_odd_extension, code) if odd else _evaluate)(functional, rho, sigma, tau)
        d_rho, d_sigma, d_tau = _by_variable(derivatives, spins, len(sigma))
        for spin, row in enumerate(places):
            array[row[0]] = d_rho[spin]
            if d_tau:
                array[row[TAU]] = d_tau[spin]
            for a, place in enumerate(row[GRADIENT]):
                flux = 2 * d_sigma[2 * spin] * gradient[spin, a]
                array[place] = flux = flux if spins == 1 else flux + d_sigma[1] * gradient[1 - spin, a]
                for b in range(3):
                    entry = (3 * a + b) * LANES
                    tensor[entry] = tensor.vector(entry, LANES) + flux * gradient[spin, b]


def _evaluate(functional: BuiltIn, rho: Sequence[Value], sigma: Sequence[Value], tau: Sequence[Value]) -> list[Value]:
    """e, each ∂e/∂ρ, each ∂e/∂σ and each ∂e/∂τ."""
    filled = [value > DENSITY_FLOOR for value in rho]
    anything, one = reduce(or_, filled), rho[0].like(1)
    harmless = [where(has, value, where(anything, EMPTY_DENSITY, one)) for has, value in zip(filled, rho, strict=True)]
    weights = [where(has, one, 0) for has in filled]
    arguments = [harmless, sigma, weights, *([tau] if tau else [])]
    results = functional.formula(*(np.array(values, object)[:, None] for values in arguments))
    return [where(anything, value, 0) for part in results if part is not None for value in part.ravel()]


def _by_variable(derivatives: list[Value], spins: int, sigmas: int) -> tuple[list[Value], list[Value], list[Value]]:
    return derivatives[:spins], derivatives[spins : spins + sigmas], derivatives[spins + sigmas :]


def _odd_extension(
    code: Code, functional: BuiltIn, rho: Sequence[Value], sigma: Sequence[Value], tau: Sequence[Value]
) -> list[Value]:
    """As in ``OddExtension.evaluate``: a second round only where one spin is negative and the other positive."""
    negative, one = reduce(or_, [value < NEGATIVE for value in rho]), rho[0].like(1)
    positive = reduce(or_, [value > 0 for value in rho])
    sign = where(positive, one, where(negative, -one, one))

    def times(factor: Value) -> tuple[Value, list[Value], list[Value], list[Value]]:
        energy, *derivatives = _evaluate(functional, [factor * r for r in rho], sigma, [factor * t for t in tau])
        d_rho, d_sigma, d_tau = _by_variable(derivatives, len(rho), len(sigma))
        return factor * energy, d_rho, [factor * value for value in d_sigma], d_tau

    if len(rho) == 1:
        energy, d_rho, d_sigma, d_tau = times(sign)
        return [energy, *d_rho, *d_sigma, *d_tau]
    mixed = negative & positive
    totals = [code.variable(one.like(0)) for _ in range(3 + len(sigma) + len(tau))]
    for turn in code.range(0, 1 + mixed.any_lane()):
        energy, d_rho, d_sigma, d_tau = times(where(turn > 0, where(mixed, -one, 0), sign))
        d_rho = [where(turn > 0, where(r < 0, d, 0), d) for r, d in zip(rho, d_rho, strict=True)]
        for total, part in zip(totals, [energy, *d_rho, *d_sigma, *d_tau], strict=True):
            total.value += part
    return [total.value for total in totals]
