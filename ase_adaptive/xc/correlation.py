"""Correlation energy per electron, ε: the uniform gas of PW92 and the gradient correction of PBE."""

from dataclasses import dataclass, replace
from math import log, pi
from typing import NamedTuple

import numpy as np

from ase_adaptive.numerics.arrays import Array
from ase_adaptive.xc.elementary import cbrt, expm1, log1p, sqrt, where_less
from ase_adaptive.xc.functional import POLARISATION_MARGIN

SEITZ_RADIUS = (3 / (4 * pi)) ** (1 / 3)  # r_s = SEITZ_RADIUS / ρ^(1/3)
SCREENED_GRADIENT = pi / 16 / (3 * pi**2) ** (1 / 3)  # t² = SCREENED_GRADIENT σ / (φ² ρ^(7/3))
GAMMA = (1 - log(2)) / pi**2
PBE_BETA = 0.06672455060314922
SPIN_NORM = 1 / (2 ** (4 / 3) - 2)  # makes f(ζ = 1) = 1


@dataclass(frozen=True)
class RadiusFit:
    """G = −2A (1 + α r_s) ln(1 + 1/q), with q = 2A (β₁ r_s^½ + β₂ r_s + β₃ r_s^(3/2) + β₄ r_s²)."""

    a: float
    alpha: float
    betas: tuple[float, float, float, float]

    def __call__(self, rs: Array, sqrt_rs: Array) -> tuple[Array, Array]:
        """G and ρ dG/dρ."""
        b1, b2, b3, b4 = (2 * self.a * beta for beta in self.betas)
        q = sqrt_rs * (b1 + sqrt_rs * (b2 + sqrt_rs * (b3 + sqrt_rs * b4)))
        rs_dq = sqrt_rs * (0.5 * b1 + sqrt_rs * (b2 + sqrt_rs * (1.5 * b3 + sqrt_rs * (2 * b4))))
        logarithm = log1p(1 / q)
        linear = -2 * self.a * self.alpha * rs
        prefactor = linear - 2 * self.a
        return prefactor * logarithm, (prefactor * rs_dq / (q * (q + 1)) - linear * logarithm) * (1 / 3)

    def curvature(self, rs: Array, sqrt_rs: Array) -> Array:
        """(ρ d/dρ)² G."""
        b1, b2, b3, b4 = (2 * self.a * beta for beta in self.betas)
        q, rs_dq, rs_d_rs_dq = (
            sqrt_rs * (0.5**k * b1 + sqrt_rs * (b2 + sqrt_rs * (1.5**k * b3 + sqrt_rs * (2**k * b4)))) for k in range(3)
        )
        inverse, linear = 1 / (q * (q + 1)), -2 * self.a * self.alpha * rs
        first = rs_dq * inverse
        second = first * first * (2 * q + 1) - rs_d_rs_dq * inverse
        return (linear * (log1p(1 / q) - 2 * first) + (linear - 2 * self.a) * second) * (1 / 9)


@dataclass(frozen=True)
class UniformGas:
    """Perdew and Wang, Phys. Rev. B 45, 13244 (1992)."""

    paramagnetic: RadiusFit
    ferromagnetic: RadiusFit
    minus_stiffness: RadiusFit
    curvature: float  # f″(0)

    def unpolarised(self, cbrt_rho: Array) -> tuple[Array, Array]:
        """ε and ρ ∂ε/∂ρ."""
        rs = SEITZ_RADIUS / cbrt_rho
        return self.paramagnetic(rs, sqrt(rs))

    def polarised(self, cbrt_rho: Array, shares: Array, cbrt_shares: Array) -> tuple[Array, Array, Array]:
        """ε = ε₀ + f(ζ) [α_c (1 − ζ⁴) / f″(0) + (ε₁ − ε₀) ζ⁴], ρ ∂ε/∂ρ and ∂ε/∂ζ. `shares` is (1 + ζ, 1 − ζ)."""
        rs = SEITZ_RADIUS / cbrt_rho
        sqrt_rs = sqrt(rs)
        para, d_para = self.paramagnetic(rs, sqrt_rs)
        ferro, d_ferro = self.ferromagnetic(rs, sqrt_rs)
        stiffness, d_stiffness = (-1 / self.curvature * g for g in self.minus_stiffness(rs, sqrt_rs))
        zeta = 0.5 * (shares[0] - shares[1])
        zeta3 = zeta * zeta * zeta
        zeta4 = zeta3 * zeta
        f = SPIN_NORM * (shares[0] * cbrt_shares[0] + shares[1] * cbrt_shares[1] - 2)
        d_f = 4 / 3 * SPIN_NORM * (cbrt_shares[0] - cbrt_shares[1])
        quartic = ferro - para - stiffness
        bracket = stiffness + quartic * zeta4
        return (
            para + f * bracket,
            d_para + f * (d_stiffness + (d_ferro - d_para - d_stiffness) * zeta4),
            d_f * bracket + 4 * f * quartic * zeta3,
        )


PW92 = UniformGas(
    paramagnetic=RadiusFit(0.031091, 0.21370, (7.5957, 3.5876, 1.6382, 0.49294)),
    ferromagnetic=RadiusFit(0.015545, 0.20548, (14.1189, 6.1977, 3.3662, 0.62517)),
    minus_stiffness=RadiusFit(0.016887, 0.11125, (10.357, 3.6231, 0.88026, 0.49671)),
    curvature=1.709921,
)
# libxc's LDA_C_PW_MOD: the same fit with more digits in its exact limits, as PBE uses it.
PW92_MODIFIED = UniformGas(
    paramagnetic=replace(PW92.paramagnetic, a=0.0310907),
    ferromagnetic=replace(PW92.ferromagnetic, a=0.01554535),
    minus_stiffness=replace(PW92.minus_stiffness, a=0.0168869),
    curvature=8 / 9 * SPIN_NORM,
)


def spin_variables(rho: Array) -> tuple[Array, Array, Array, Array]:
    """ρ and 1 ± ζ, each with its cube root. 1 ± ζ comes straight from its own channel, to keep its digits."""
    total = rho[0] + rho[1]
    shares = rho * (2 / total)
    return total, cbrt(total), shares, cbrt(shares)


def spin_potentials(d_total: Array, d_zeta: Array, shares: Array) -> Array:
    """∂(ρε)/∂ρ↑ and ∂(ρε)/∂ρ↓, which are ∂(ρε)/∂ρ ± (1 ∓ ζ) ∂ε/∂ζ."""
    return np.array([d_total + shares[1] * d_zeta, d_total - shares[0] * d_zeta])


def spin_scaling(shares: Array, cbrt_shares: Array) -> tuple[Array, Array]:
    """φ = [(1 + ζ)^(2/3) + (1 − ζ)^(2/3)] / 2 and dφ/dζ.

    A departure from PBE, whose slope is infinite at ζ = ±1: within POLARISATION_MARGIN of those ends, x^(2/3) gives
    way to the cubic that joins it with two continuous derivatives and still vanishes at x = 0. So the potential is
    bounded, it remains the derivative of the energy, and the energy at full polarisation is exact.
    """
    margin, x = POLARISATION_MARGIN, shares * (1 / POLARISATION_MARGIN)
    power = where_less(x, 1, margin ** (2 / 3) / 9 * x * (14 + x * (2 * x - 7)), cbrt_shares * cbrt_shares)
    slope = where_less(x, 1, margin ** (-1 / 3) / 9 * (14 + x * (6 * x - 14)), 2 / 3 / cbrt_shares)
    return 0.5 * (power[0] + power[1]), 0.5 * (slope[0] - slope[1])


class Corrected(NamedTuple):
    """ε(ε_gas, φ, t²) and its partial derivatives."""

    epsilon: Array
    d_gas: Array
    d_log_t2: Array  # t² ∂ε/∂t²
    d_sigma: Array  # ρ ∂ε/∂σ


def gradient_correction(
    gas: Array, rho: Array, cbrt_rho: Array, sigma: Array, phi: Array | float, beta: float
) -> Corrected:
    """ε = ε_gas + H of Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996).

    The two parts cancel at large gradients, so they are summed on paper: ε = γφ³ ln(1 − w / (1 + y + y²)),
    with w = 1 − exp(ε_gas / γφ³) and y = At² = (β/γ) t² (1 − w) / w.
    """
    phi2 = phi * phi
    scale = GAMMA * phi2 * phi
    w = -expm1(gas / scale)
    rest = 1 - w
    y_per_sigma = (beta / GAMMA * SCREENED_GRADIENT / phi2) * rest / (w * rho * rho * cbrt_rho)
    y = y_per_sigma * sigma
    polynomial = 1 + y * (1 + y)
    log_slope = (1 + 2 * y) / polynomial
    inverse = 1 / (polynomial - w)
    d_y = scale * w * log_slope * inverse
    return Corrected(
        epsilon=scale * log1p(-w / polynomial),
        d_gas=(rest + y * log_slope) * inverse,
        d_log_t2=y * d_y,
        d_sigma=rho * y_per_sigma * d_y,
    )
