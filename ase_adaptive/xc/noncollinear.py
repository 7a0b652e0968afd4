"""A collinear functional on a vector magnetisation. Arrays have the shape (row, component, point) of ``at_points``.

The spins are those along m: ρ± = (n ± |m|) / 2. Kübler et al., J. Phys. F 18, 469 (1988). Their gradients take the part
of ∇m along m, and so depend on its direction even where m vanishes. There the potential would diverge. So the part
across m counts too, with the weight λ = ε⁴ / (m⁴ + ε⁴), where ε = ``POLARISATION`` × n:

    G² = |∇m∥|² + λ |∇m⊥|²,   W² = (∇n·∇m∥)² + λ |∇n·∇m⊥|²,   c = ∇n·∇m∥ / W,
    σ↑↑ and σ↓↓ = (|∇n|² + G² ± 2W) / 4,   σ↑↓ = (|∇n|² − G²) / 4,
    e = (1 + c) / 2 × e(W) + (1 − c) / 2 × e(−W).

That is smooth, does not change when all moments turn, and is the collinear functional for parallel ones. With λ = 1 and
the sign of c in its place, it would be that of Scalmani and Frisch, J. Chem. Theory Comput. 8, 2193 (2012).
"""

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import CORNERS, VECTOR_ROWS, magnetisation
from ase_adaptive.xc.functional import Functional

POLARISATION = 0.1
# A smaller share of n is raised to this, so that m has a direction.
LEAST_POLARISATION = 1e-8
# Under this share of the squared gradients, the two energies differ by too few digits to be divided by W.
LEAST_W = 1e-5
# Of the finite difference, relative to the values at each point.
STEP = 1e-5
TINY = 1e-100


def differentiate(functional: Functional, rho: Real, with_tensor: bool = False) -> tuple[Real, Real | float]:
    """As in ``at_points``."""
    n, m = rho.sum(axis=0), magnetisation(rho)
    length = np.linalg.norm(m[:, 0], axis=0)
    direction = np.where(length > TINY, m[:, 0] / np.maximum(length, TINY), np.eye(3)[:, 2:])
    length = np.maximum(length, LEAST_POLARISATION * abs(n[0]) + TINY)
    spins, d_n, d_m = np.array([n[0] + length, n[0] - length]) / 2, np.empty_like(n), np.empty_like(m)
    if functional.uses_gradient:
        energy = _with_gradients(functional, spins, n, m, length, direction, d_n, d_m)
    else:
        energy, (up, down), _, _ = functional.evaluate(spins)
        d_n[0], d_m[:, 0] = (up + down) / 2, (up - down) / 2 * direction
    derivatives = d_n + np.tensordot(CORNERS[VECTOR_ROWS], d_m, 1)
    has_tensor = with_tensor and functional.uses_gradient
    tensor = (derivatives[:, 1:] @ rho[:, 1:].mT).sum(axis=0) if has_tensor else 0.0
    rho[...] = derivatives
    return energy, tensor


def respond(functional: Functional, rho: Real, delta: Real) -> None:
    """As in ``at_points``, by a central difference. It has about nine digits."""
    steps = STEP * (abs(rho[:, 0].sum(axis=0)) + TINY) / (abs(delta).max(axis=(0, 1)) + TINY)
    ahead, behind = rho + steps * delta, rho - steps * delta
    for values in ahead, behind:
        differentiate(functional, values)
    delta[...] = (ahead - behind) / (2 * steps)


def _with_gradients(
    functional: Functional, spins: Real, n: Real, m: Real, length: Real, direction: Real, d_n: Real, d_m: Real
) -> Real:
    """The energy. Its derivatives by n and m, and by their gradients, go into ``d_n`` and ``d_m``."""
    slope, along = n[1:], _dot(direction[:, None], m[:, 1:])  # ∇n and ∇m∥
    across = m[:, 1:] - direction[:, None] * along
    p, t = _dot(slope, along), _dot(slope[:, None], across.swapaxes(0, 1))
    t2, across2 = _dot(t, t), _dot(across, across).sum(axis=0)
    ratio = POLARISATION * n[0] / length  # ε / |m|
    squared = ratio * ratio
    rest = 1 / (1 + squared * squared)
    weight = squared * squared * rest
    w = np.sqrt(p * p + weight * t2 + TINY**2)
    # The sign is such that the first energy has the larger share. Sums of squares keep a small σ↓↓ exact.
    sign, excess = np.where(p < 0, -1.0, 1.0), weight * t2 / (w + abs(p))
    c, minor = p / w, excess / (2 * w)
    plus, minus = slope + along, slope - along
    up, down = (
        np.maximum(_dot(v, v) + weight * across2 + s * 2 * excess, 0) / 4 for v, s in ((plus, sign), (minus, -sign))
    )
    mixed = (_dot(plus, minus) - weight * across2) / 4
    first, second = (functional.evaluate(spins, np.array(sigma)) for sigma in ([up, mixed, down], [down, mixed, up]))
    assert first.d_sigma is not None and second.d_sigma is not None
    d_rho = first.d_rho + minor * (second.d_rho - first.d_rho)
    d_sigma = first.d_sigma + minor * (second.d_sigma - first.d_sigma)
    by_slope2, by_g2 = ((d_sigma[0] + d_sigma[2] + s * d_sigma[1]) / 4 for s in (1, -1))
    of_first, of_second = (
        (values.d_sigma[0] - values.d_sigma[2]) / 2 for values in (first, second) if values.d_sigma is not None
    )
    by_w = sign * (of_first - minor * (of_first + of_second))
    is_small = w < LEAST_W * (up + down + abs(n[0]) ** (8 / 3))
    by_c = np.where(is_small, (of_first + of_second) / 2, sign * (first.energy - second.energy) / (2 * w))  # over W
    by_p, by_t = by_c * 4 * minor * (1 - minor) + by_w * c, (by_w - c * by_c) / w * t  # the latter over λ
    by_along = 2 * by_g2 * along + by_p * slope
    by_across = weight * (2 * by_g2 * across + by_t[:, None] * slope)
    by_epsilon = (by_g2 * across2 + _dot(by_t, t) / 2) * 4 * squared * ratio * rest * rest / length
    by_direction = _dot(by_along[:, None], across.swapaxes(0, 1)) - _dot(along[:, None], by_across.swapaxes(0, 1))
    d_n[0] = (d_rho[0] + d_rho[1]) / 2 + by_epsilon * POLARISATION
    d_n[1:] = 2 * by_slope2 * slope + by_p * along + weight * _dot(by_t[:, None], across)
    d_m[:, 0] = direction * ((d_rho[0] - d_rho[1]) / 2 - by_epsilon * ratio) + by_direction / length
    d_m[:, 1:] = direction[:, None] * by_along + by_across
    return first.energy + minor * (second.energy - first.energy)


def _dot(a: Real, b: Real) -> Real:
    """Over the first axis."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
