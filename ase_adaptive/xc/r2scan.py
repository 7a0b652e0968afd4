"""r2SCAN, with libxc's constants. Furness, Kaplan, Ning, Perdew and Sun, J. Phys. Chem. Lett. 11, 8208 (2020).

Exchange and correlation each interpolate, by f(α), between their forms for one orbital (α = 0) and for a slowly varying
density (α = 1). Here p = s², and D stands for ρ ∂/∂ρ.
"""

from dataclasses import astuple, dataclass, replace
from math import pi
from typing import NamedTuple

import numpy as np

from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.xc.correlation import (
    GAMMA,
    PBE_BETA,
    PW92_MODIFIED,
    SCREENED_GRADIENT,
    SEITZ_RADIUS,
    RadiusFit,
    spin_potentials,
    spin_scaling,
    spin_variables,
)
from ase_adaptive.xc.elementary import STEP, cbrt, expm1, log1p, sqrt, where_less
from ase_adaptive.xc.exchange import REDUCED_GRADIENT, SLATER
from ase_adaptive.xc.functional import DENSITY_FLOOR, XCResponse, XCValues, with_stand_ins

THOMAS_FERMI = 0.3 * (3 * pi**2) ** (2 / 3)  # the uniform gas has τ = THOMAS_FERMI ρ^(5/3)
ETA, DAMPING = 1e-3, 0.361**-4
H0, K1, A1, MU = 1.174, 0.065, 4.9479, 10 / 81
B1, B2, B3, CHI, SPIN_DECAY = 0.0285764, 0.0889, 0.125541, 0.12802585262625815, 2.363
# A departure from the paper: the denominator of α levels off at this τ, that of a gas of 6e-5 electrons per Bohr³.
# In thinner densities α is the noise of the plane waves, and would make the energy too rugged for an SCF to end. And
# where such a density has no gradient, ∂e/∂τ would grow as ρ^(−1/3) until the kinetic energy is negative.
LEAST_TAU = 3e-7


@dataclass(frozen=True)
class Interpolation:
    """f(α): exp(−c₁α / (1 − α)) below 0, a polynomial up to 2.5, and −d exp(c₂ / (1 − α)) beyond.

    Orbitals never give α < 0, but a core's model or a Fourier series that is cut off can. libxc then sets α = 0, which
    leaves a potential that is not the derivative of the energy. So the first branch is kept.
    """

    c1: float
    c2: float
    d: float
    coefficients: tuple[float, ...]

    def __call__(self, alpha: Array) -> tuple[Array, Array]:
        """f and df/dα."""
        value = slope = 0 * alpha
        for coefficient in self.coefficients[::-1]:
            value, slope = value * alpha + coefficient, slope * alpha + value

        def by_branch(below: Array, middle: Array, beyond: Array) -> Array:
            return where_less(alpha, 0, below, where_less(alpha, 2.5, middle, beyond))

        inverse = 1 / by_branch(1 - alpha, 0 * alpha - 1, 1 - alpha)
        decay = 1 + expm1(where_less(alpha, 0, self.c1 * (1 - inverse), self.c2 * inverse))
        rate = decay * inverse * inverse
        return by_branch(decay, value, -self.d * decay), by_branch(-self.c1 * rate, slope, -self.d * self.c2 * rate)

    @property
    def slope_at_one(self) -> float:
        return sum(power * coefficient for power, coefficient in enumerate(self.coefficients))


OF_EXCHANGE = Interpolation(
    0.667,
    0.8,
    1.24,
    (1, -0.667, -0.4445555, -0.663086601049, 1.451297044490, -0.887998041597, 0.234528941479, -0.023185843322),
)
OF_CORRELATION = Interpolation(
    0.64,
    1.5,
    0.7,
    (1, -0.64, -0.4352, -1.535685604549, 3.061560252175, -1.915710236206, 0.516884468372, -0.051848879792),
)


class SlopeOfFit(RadiusFit):
    def __call__(self, rs: Array, sqrt_rs: Array) -> tuple[Array, Array]:
        """DG and D²G."""
        return super().__call__(rs, sqrt_rs)[1], self.curvature(rs, sqrt_rs)


# PW92 is linear in its three fits, so this gives Dε, D²ε and ∂(Dε)/∂ζ.
SLOPE_OF_GAS = replace(
    PW92_MODIFIED,
    paramagnetic=SlopeOfFit(*astuple(PW92_MODIFIED.paramagnetic)),
    ferromagnetic=SlopeOfFit(*astuple(PW92_MODIFIED.ferromagnetic)),
    minus_stiffness=SlopeOfFit(*astuple(PW92_MODIFIED.minus_stiffness)),
)


class Varying(NamedTuple):
    """A value and its partial derivatives."""

    value: Array | float
    d_log_rho: Array | float = 0
    d_zeta: Array | float = 0
    d_sigma: Array | float = 0
    d_tau: Array | float = 0


class Spin(NamedTuple):
    """The functions of ζ. The defaults are those without spin."""

    phi: Varying = Varying(1)
    kinetic: Varying = Varying(1)  # d_s, the factor of the uniform gas's τ
    one_orbital: Varying = Varying(1)  # G_c, which makes one electron free of correlation

    @classmethod
    def of(cls, shares: Array, cbrt_shares: Array) -> "Spin":
        (phi, d_phi), zeta = spin_scaling(shares, cbrt_shares), 0.5 * (shares[0] - shares[1])
        squares = cbrt_shares * cbrt_shares
        kinetic, d_kinetic = 0.5 * (shares[0] * squares[0] + shares[1] * squares[1]), 5 / 6 * (squares[0] - squares[1])
        first = 1 - SPIN_DECAY * (0.5 * (shares[0] * cbrt_shares[0] + shares[1] * cbrt_shares[1]) - 1)
        d_first = -SPIN_DECAY * 2 / 3 * (cbrt_shares[0] - cbrt_shares[1])
        zeta4 = (zeta * zeta) * (zeta * zeta)
        zeta11 = zeta4 * zeta4 * (zeta * zeta) * zeta
        second = 1 - zeta11 * zeta
        return cls(
            Varying(phi, d_zeta=d_phi),
            Varying(kinetic, d_zeta=d_kinetic),
            Varying(first * second, d_zeta=d_first * second - 12 * first * zeta11),
        )


@dataclass(frozen=True)
class R2SCAN:
    name: str = "r2SCAN"
    least_tau: float = LEAST_TAU
    uses_gradient = uses_tau = True

    def evaluate(self, rho: Array, sigma: Array | None = None, tau: Array | None = None) -> XCValues:
        if sigma is None or tau is None:
            raise TypeError(f"{self.name} needs sigma and tau")
        filled = rho.real > DENSITY_FLOOR
        anything = filled.any(axis=0)
        return XCValues(*(part * anything for part in self.formula(with_stand_ins(rho, filled), sigma, filled, tau)))

    def response(
        self,
        rho: Real,
        sigma: Real | None,
        delta_rho: Real,
        delta_sigma: Real | None,
        tau: Real | None = None,
        delta_tau: Real | None = None,
    ) -> XCResponse:
        if sigma is None or delta_sigma is None or tau is None or delta_tau is None:
            raise TypeError(f"{self.name} needs sigma, tau and their changes")
        moved = (x + 1j * STEP * delta for x, delta in ((rho, delta_rho), (sigma, delta_sigma), (tau, delta_tau)))
        return XCResponse(*(np.imag(part) / STEP for part in self.evaluate(*moved)[1:] if part is not None))

    def formula(self, rho: Array, sigma: Array, filled: Array, tau: Array) -> tuple[Array, Array, Array, Array]:
        """For densities that are positive. ``filled`` is 0 for a channel whose density only stands in."""
        return (
            self._unpolarised(rho[0], sigma[0], tau[0]) if len(rho) == 1 else self._polarised(rho, sigma, filled, tau)
        )

    def _unpolarised(self, rho: Array, sigma: Array, tau: Array) -> tuple[Array, Array, Array, Array]:
        root = cbrt(rho)
        e, d_rho, d_sigma, d_tau = self._exchange(rho, root, sigma, tau)
        gas, slope = (Varying(*fit.unpolarised(root)) for fit in (PW92_MODIFIED, SLOPE_OF_GAS))
        c = self._correlation(rho, root, sigma, tau, gas, slope, Spin())
        d_rho, d_sigma, d_tau = d_rho + c.value + c.d_log_rho, d_sigma + rho * c.d_sigma, d_tau + rho * c.d_tau
        return e + rho * c.value, d_rho[None], d_sigma[None], d_tau[None]

    def _polarised(self, rho: Array, sigma: Array, filled: Array, tau: Array) -> tuple[Array, Array, Array, Array]:
        total, root, shares, cbrt_shares = spin_variables(rho)
        weight = 1.0 * filled  # an empty channel has no exchange, whatever its gradient and its τ
        e, d_rho, d_same_spin, d_tau = self._exchange(
            2 * rho, root * cbrt_shares, 4 * weight * sigma[::2], 2 * weight * tau
        )
        gas, slope = (Varying(*fit.polarised(root, shares, cbrt_shares)) for fit in (PW92_MODIFIED, SLOPE_OF_GAS))
        whole_sigma, spin = sigma[0] + 2 * sigma[1] + sigma[2], Spin.of(shares, cbrt_shares)
        c = self._correlation(total, root, whole_sigma, tau[0] + tau[1], gas, slope, spin)
        d_rho = d_rho + spin_potentials(np.asarray(c.value + c.d_log_rho), np.asarray(c.d_zeta), shares)
        d_sigma = np.empty((3, len(total)), dtype=d_rho.dtype)
        d_sigma[::2], d_sigma[1] = 2 * weight * d_same_spin + total * c.d_sigma, 2 * total * c.d_sigma
        return 0.5 * (e[0] + e[1]) + total * c.value, d_rho, d_sigma, weight * d_tau + total * c.d_tau

    def _alpha(self, rho: Array, root: Array, sigma: Array, tau: Array, kinetic: Varying) -> Varying:
        """α = (τ − τ_W) / (d_s τ_TF + η τ_W), with τ_W = σ / 8ρ."""
        per_sigma, uniform = 0.125 / rho, THOMAS_FERMI * rho * root * root
        weizsaecker = sigma * per_sigma
        denominator = uniform * kinetic.value + ETA * weizsaecker
        inverse = 1 / sqrt(denominator * denominator + self.least_tau**2)
        alpha = (tau - weizsaecker) * inverse
        by_denominator = -alpha * inverse * (denominator * inverse)
        by_weizsaecker, by_uniform = ETA * by_denominator - inverse, by_denominator * uniform
        d_log_rho = 5 / 3 * kinetic.value * by_uniform - weizsaecker * by_weizsaecker
        return Varying(alpha, d_log_rho, by_uniform * kinetic.d_zeta, by_weizsaecker * per_sigma, inverse)

    def _exchange(self, rho: Array, root: Array, sigma: Array, tau: Array) -> tuple[Array, Array, Array, Array]:
        """e = e_Slater [h₁(p) + f(α) (h₀ − h₁)] g(p) of an unpolarised density, and its derivatives by ρ, σ and τ."""
        rho_43 = rho * root
        p_per_sigma = REDUCED_GRADIENT / (rho_43 * rho_43)
        p, alpha = p_per_sigma * sigma, self._alpha(rho, root, sigma, tau, Varying(1))
        (f, d_f), (damped, d_damped) = OF_EXCHANGE(np.asarray(alpha.value)), _damped(p)
        # This restores the gradient expansion to second order.
        restoring = (20 / 27 + 5 / 3 * ETA) * (H0 - 1) * OF_EXCHANGE.slope_at_one
        fraction = K1 / (K1 + restoring * damped + MU * p)
        h1, d_h1 = 1 + K1 - K1 * fraction, fraction * fraction * (restoring * d_damped + MU)
        positive = where_less(p, 1e-20, 0 * p + 1e-20, p)  # g is 1 long before that
        exponent = A1 / sqrt(sqrt(positive))
        g = -expm1(-exponent)
        mixture = h1 + f * (H0 - h1)
        by_p, by_alpha = (1 - f) * d_h1 * g + mixture * (g - 1) * exponent / (4 * positive), d_f * (H0 - h1) * g
        slater = SLATER * rho_43
        return (
            slater * mixture * g,
            SLATER * root * (4 / 3 * mixture * g - 8 / 3 * p * by_p + by_alpha * alpha.d_log_rho),
            slater * (by_p * p_per_sigma + by_alpha * alpha.d_sigma),
            slater * by_alpha * alpha.d_tau,
        )

    def _correlation(
        self, rho: Array, root: Array, sigma: Array, tau: Array, gas: Varying, slope_of_gas: Varying, spin: Spin
    ) -> Varying:
        """ε = ε₁ + f(α) (ε₀ − ε₁)."""
        rs, p_per_sigma = SEITZ_RADIUS / root, REDUCED_GRADIENT / (rho * rho * root * root)
        p = Varying(p_per_sigma * sigma, -8 / 3 * p_per_sigma * sigma, d_sigma=p_per_sigma)
        local, d_local, d2_local = _local_one_orbital(rs)
        # Δ = G_c ε₀(r_s) − ε_PW92, and the combination of Δ and DΔ that restores the gradient expansion.
        gc, own = spin.one_orbital, 60 * d_local + 45 * ETA * local
        restoring = Varying(
            60 * gas.d_log_rho + 45 * ETA * gas.value - gc.value * own,
            60 * slope_of_gas.d_log_rho + 45 * ETA * gas.d_log_rho - gc.value * (60 * d2_local + 45 * ETA * d_local),
            60 * slope_of_gas.d_zeta + 45 * ETA * gas.d_zeta - gc.d_zeta * own,
        )
        zero, one = _one_orbital(local, d_local, p, gc), _slowly_varying(rs, root, p, gas, restoring, spin)
        alpha = self._alpha(rho, root, sigma, tau, spin.kinetic)
        f, d_f = OF_CORRELATION(np.asarray(alpha.value))
        by_alpha = d_f * (zero.value - one.value)
        slopes = (b + f * (a - b) + by_alpha * c for a, b, c in zip(zero[1:], one[1:], alpha[1:], strict=True))
        return Varying(one.value + f * (zero.value - one.value), *slopes)


def _damped(p: Array) -> tuple[Array, Array]:
    """p exp(−p² / d⁴) and its slope."""
    exponent = DAMPING * p * p
    decay = 1 + expm1(-exponent)
    return p * decay, (1 - 2 * exponent) * decay


def _local_one_orbital(rs: Array) -> tuple[Array, Array, Array]:
    """ε = −b₁ / (1 + b₂ √r_s + b₃ r_s), Dε and D²ε."""
    root_term, linear = B2 * sqrt(rs), B3 * rs
    inverse = 1 / (1 + root_term + linear)
    first, second = (root_term / 6 + linear / 3) * inverse, (root_term / 36 + linear / 9) * inverse
    return -B1 * inverse, -B1 * inverse * first, B1 * inverse * (second - 2 * first * first)


def _one_orbital(local: Array, d_local: Array, p: Varying, gc: Varying) -> Varying:
    """ε₀ = G_c b₁ ln(1 − g u), with u = 1 − exp(ε / b₁) and g = (1 + 4χp)^(−1/4): ε + H₀, summed on paper."""
    u, g4 = -expm1(local / B1), np.asarray(1 / (1 + 4 * CHI * p.value))
    g = sqrt(sqrt(g4))
    value, common = B1 * log1p(-g * u), gc.value * g / (1 - g * u)
    by_p = common * (B1 * CHI) * u * g4
    return Varying(
        gc.value * value, common * (1 - u) * d_local + by_p * p.d_log_rho, value * gc.d_zeta, by_p * p.d_sigma
    )


def _slowly_varying(rs: Array, root: Array, p: Varying, gas: Varying, restoring: Varying, spin: Spin) -> Varying:
    """ε₁ = S ln(1 − g u), with S = γφ³, u = 1 − exp(ε_PW92 / S) and g = (1 + 4 (y − Δy))^(−1/4), summed likewise."""
    phi, kinetic = spin.phi, spin.kinetic
    scale, d_log_phi = GAMMA * phi.value * phi.value * phi.value, phi.d_zeta / phi.value
    u = -expm1(np.asarray(gas.value / scale))
    # y − Δy = N (1 − u) / u, with N = β(r_s) t² / γ less the restoring term.
    above, below = 1 + 0.1 * rs, 1 + 0.1778 * rs
    plain = PBE_BETA / GAMMA * SCREENED_GRADIENT / REDUCED_GRADIENT / (phi.value * phi.value) * root * above / below
    weight, (damped, d_damped) = (
        OF_CORRELATION.slope_at_one / (27 * scale * kinetic.value),
        _damped(np.asarray(p.value)),
    )
    n, n_by_p = plain * p.value - weight * restoring.value * damped, plain - weight * restoring.value * d_damped
    n_by_log_rho = plain * p.value * (1 + 1 / above - 1 / below) / 3 - weight * damped * restoring.d_log_rho
    n_by_zeta = -2 * d_log_phi * plain * p.value - weight * damped * (
        restoring.d_zeta - restoring.value * (3 * d_log_phi + kinetic.d_zeta / kinetic.value)
    )
    g4 = u / (u + 4 * n * (1 - u))
    g = sqrt(sqrt(g4))
    value, common = scale * log1p(-g * u), g * (1 - u) / (1 - g * u)
    by_n, by_gas = scale * common * g4, common * (1 + g4 * n / u)
    return Varying(
        value,
        by_gas * gas.d_log_rho + by_n * (n_by_log_rho + n_by_p * p.d_log_rho),
        by_gas * gas.d_zeta + 3 * d_log_phi * (value - by_gas * gas.value) + by_n * n_by_zeta,
        by_n * n_by_p * p.d_sigma,
    )
