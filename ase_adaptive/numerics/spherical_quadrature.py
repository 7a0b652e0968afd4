"""Points on the unit sphere, with weights that sum to 4π, that integrate polynomials up to a degree exactly."""

from functools import cache
from itertools import permutations, product

import numpy as np

from ase_adaptive.numerics.arrays import Real

# Lebedev, USSR Comput. Math. Math. Phys. 16, 10 (1976). For each orbit of the cubic group: the two smaller coordinates
# of one point, and its share of the sphere. Importing scipy's copy would take as long as a small calculation.
_LEBEDEV_ORBITS = {
    11: (
        (0, 0, 0.0126984126984127),
        (0, 0.7071067811865476, 0.02257495590828924),
        (0.3015113445777636, 0.3015113445777636, 0.02017333553791887),
        (0.5773502691896257, 0.5773502691896257, 0.02109375),
    ),
    17: (
        (0, 0, 0.003828270494937162),
        (0, 0.4783690288121502, 0.009694996361663029),
        (0.1851156353447362, 0.1851156353447362, 0.008211737283191111),
        (0.2159572918458484, 0.6904210483822922, 0.009942814891178103),
        (0.3956894730559419, 0.3956894730559419, 0.009595471336070962),
        (0.5773502691896257, 0.5773502691896257, 0.009793737512487513),
    ),
    23: (
        (0, 0, 0.001782340447244611),
        (0, 0.3457702197611283, 0.005051846064614808),
        (0, 0.7071067811865476, 0.005716905949977102),
        (0.1299335447650067, 0.1299335447650067, 0.004106777028169394),
        (0.159041710538353, 0.525118572443642, 0.005530248916233094),
        (0.2892465627575439, 0.2892465627575439, 0.005158237711805383),
        (0.3141969941825863, 0.6712973442695226, 0.005608704082587997),
        (0.4446933178717437, 0.4446933178717437, 0.005518771467273614),
        (0.5773502691896257, 0.5773502691896257, 0.005573383178848737),
    ),
}


@cache
def lebedev_rule(degree: int) -> tuple[Real, Real]:
    """For the degree 11, 17 or 23. The points have the symmetry of a cube."""
    weights: dict[tuple[float, ...], float] = {}
    for x, y, share in _LEBEDEV_ORBITS[degree]:
        first = np.round([x, y, np.sqrt(1 - x * x - y * y)], 14)
        for order, signs in product(permutations(first), product((1, -1), repeat=3)):
            weights[tuple(np.multiply(order, signs))] = 4 * np.pi * share
    return np.array(list(weights)), np.array(list(weights.values()))


@cache
def gauss_product_rule(degree: int) -> tuple[Real, Real]:
    """Gauss-Legendre in cos θ, and equal steps in φ."""
    z, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    phi, sin = 2 * np.pi * np.arange(degree + 1) / (degree + 1), np.sqrt(1 - z * z)[:, None]
    points = np.stack(np.broadcast_arrays(sin * np.cos(phi), sin * np.sin(phi), z[:, None]), axis=-1)
    return points.reshape(-1, 3), np.repeat(weights, len(phi)) * 2 * np.pi / len(phi)
