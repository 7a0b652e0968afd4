"""Exchange of an unpolarised density: Slater's, times an enhancement factor F(s²)."""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi

from ase_adaptive.numerics.arrays import Array
from ase_adaptive.xc.elementary import expm1

SLATER = -0.75 * (3 / pi) ** (1 / 3)  # e = SLATER ρ^(4/3)
REDUCED_GRADIENT = 0.25 / (3 * pi**2) ** (2 / 3)  # s² = REDUCED_GRADIENT σ / ρ^(8/3)

# s² → F and dF/ds²
Enhancement = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class RationalEnhancement:
    """F = 1 + κ − κ / (1 + μs²/κ). Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)."""

    kappa: float
    mu: float

    def __call__(self, s2: Array) -> tuple[Array, Array]:
        fraction = self.kappa / (self.kappa + self.mu * s2)
        return 1 + self.kappa - self.kappa * fraction, self.mu * fraction * fraction


@dataclass(frozen=True)
class ExponentialEnhancement:
    """F = 1 + κ (1 − exp(−μs²/κ)). Hammer, Hansen and Nørskov, Phys. Rev. B 59, 7413 (1999)."""

    kappa: float
    mu: float

    def __call__(self, s2: Array) -> tuple[Array, Array]:
        decay = expm1(-self.mu / self.kappa * s2)
        return 1 - self.kappa * decay, self.mu * (1 + decay)


def local_exchange(rho: Array, cbrt_rho: Array) -> tuple[Array, Array]:
    """e = −¾ (3/π)^(1/3) ρ^(4/3) and ∂e/∂ρ. Dirac, Proc. Cambridge Philos. Soc. 26, 376 (1930)."""
    return SLATER * rho * cbrt_rho, 4 / 3 * SLATER * cbrt_rho


def gradient_exchange(
    rho: Array, cbrt_rho: Array, sigma: Array, enhancement: Enhancement
) -> tuple[Array, Array, Array]:
    """e = e_Slater(ρ) F(s²), ∂e/∂ρ and ∂e/∂σ."""
    rho_43 = rho * cbrt_rho
    inverse = 1 / rho_43
    s2 = REDUCED_GRADIENT * sigma * inverse * inverse
    factor, slope = enhancement(s2)
    return (
        SLATER * rho_43 * factor,
        4 / 3 * SLATER * cbrt_rho * (factor - 2 * s2 * slope),
        SLATER * REDUCED_GRADIENT * slope * inverse,
    )
