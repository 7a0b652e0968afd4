"""Hybrid functionals, in which exact exchange takes the place of a fraction of PBE's. These are their semilocal parts.

PBE0: Adamo and Barone, J. Chem. Phys. 110, 6158 (1999). HSE06: Krukau et al., J. Chem. Phys. 125, 224106 (2006).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.xc.builtin import PBE, PBEFamily
from ase_adaptive.xc.elementary import STEP
from ase_adaptive.xc.functional import DENSITY_FLOOR, Functional, XCResponse, XCValues
from ase_adaptive.xc.screened_exchange import screened_exchange

# The functional that the hybrids are made from. Its pseudopotentials serve them, and its SCF starts theirs.
PARENT = PBE.name


class Hybrid(NamedTuple):
    name: str
    fraction: float
    omega: float  # the exact exchange is that of erfc(ωr) / r

    @property
    def semilocal(self) -> Functional:
        if self.omega:
            return ScreenedPBE(self.name, self.fraction, self.omega)
        return PBEFamily(self.name, ShareOfPBE(1 - self.fraction), PBE.beta)


HYBRIDS = {hybrid.name: hybrid for hybrid in (Hybrid("HSE06", 0.25, 0.11), Hybrid("PBE0", 0.25, 0.0))}


def is_hybrid(xc: str) -> bool:
    """Of a name in its usual spelling. ``pseudo/suitability.py`` says which data sets can serve it."""
    return xc in HYBRIDS


@dataclass(frozen=True)
class ShareOfPBE:
    """The enhancement factor of that share of PBE's exchange."""

    share: float

    def __call__(self, s2: Array) -> tuple[Array, Array]:
        factor, slope = PBE.enhancement(s2)
        return self.share * factor, self.share * slope


@dataclass(frozen=True)
class ScreenedPBE:
    """PBE less a fraction of its short-ranged exchange, as in pw.x.

    libxc's HSE06 takes the whole exchange from the model of the hole too, which moves some gaps by 0.1 eV.
    """

    name: str
    fraction: float
    omega: float
    uses_gradient, uses_tau = True, False

    def evaluate(self, rho: Array, sigma: Array | None = None, tau: Array | None = None) -> XCValues:
        """E_x[ρ↑, ρ↓] = ½ E_x[2ρ↑] + ½ E_x[2ρ↓]."""
        values, spins = PBE.evaluate(rho, sigma), len(rho)
        assert sigma is not None and values.d_sigma is not None
        for spin, filled in enumerate(rho.real > DENSITY_FLOOR):
            own = spins * np.where(filled, rho[spin], 1.0), spins**2 * sigma[2 * spin]
            energy, d_rho, d_sigma = screened_exchange(*own, self.omega)
            values.energy[...] -= self.fraction / spins * filled * energy
            values.d_rho[spin] -= self.fraction * filled * d_rho
            values.d_sigma[2 * spin] -= self.fraction * spins * filled * d_sigma
        return values

    def response(
        self,
        rho: Real,
        sigma: Real | None,
        delta_rho: Real,
        delta_sigma: Real | None,
        tau: Real | None = None,
        delta_tau: Real | None = None,
    ) -> XCResponse:
        assert sigma is not None and delta_sigma is not None
        _, d_rho, d_sigma, _ = self.evaluate(rho + 1j * STEP * delta_rho, sigma + 1j * STEP * delta_sigma)
        assert d_sigma is not None
        return XCResponse(d_rho.imag / STEP, d_sigma.imag / STEP)
