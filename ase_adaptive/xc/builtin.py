"""The functionals that need no library, with libxc's constants."""

from dataclasses import dataclass, replace

import numpy as np

from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.xc.correlation import (
    PBE_BETA,
    PW92,
    PW92_MODIFIED,
    UniformGas,
    gradient_correction,
    spin_potentials,
    spin_scaling,
    spin_variables,
)
from ase_adaptive.xc.elementary import STEP, cbrt
from ase_adaptive.xc.exchange import (
    Enhancement,
    ExponentialEnhancement,
    RationalEnhancement,
    gradient_exchange,
    local_exchange,
)
from ase_adaptive.xc.functional import DENSITY_FLOOR, EMPTY_DENSITY, Functional, XCResponse, XCValues, with_stand_ins
from ase_adaptive.xc.r2scan import R2SCAN


@dataclass(frozen=True)
class LocalDensity:
    """Slater exchange with PW92 correlation."""

    name: str = "LDA"
    uses_gradient = uses_tau = False

    def evaluate(self, rho: Array, sigma: Array | None = None, tau: Array | None = None) -> XCValues:
        filled = rho.real > DENSITY_FLOOR
        rho = np.where(filled, rho, EMPTY_DENSITY)
        energy, d_rho, _ = self.formula(rho, sigma, filled)
        anything = filled.any(axis=0)
        return XCValues(energy * anything, d_rho * anything, None)

    def response(
        self,
        rho: Real,
        sigma: Real | None,
        delta_rho: Real,
        delta_sigma: Real | None,
        tau: Real | None = None,
        delta_tau: Real | None = None,
    ) -> XCResponse:
        return XCResponse(self.evaluate(rho + 1j * STEP * delta_rho).d_rho.imag / STEP, None)

    def formula(self, rho: Array, sigma: Array | None, filled: Array) -> tuple[Array, Array, None]:
        """For densities that are positive. ``filled`` is 0 for a channel whose density only stands in."""
        return *(self._unpolarised(rho[0]) if len(rho) == 1 else self._polarised(rho)), None

    def _unpolarised(self, rho: Array) -> tuple[Array, Array]:
        root = cbrt(rho)
        exchange, d_exchange = local_exchange(rho, root)
        gas, d_gas = PW92.unpolarised(root)
        return exchange + rho * gas, (d_exchange + gas + d_gas)[None]

    def _polarised(self, rho: Array) -> tuple[Array, Array]:
        total, root, shares, cbrt_shares = spin_variables(rho)
        exchange, d_exchange = local_exchange(2 * rho, root * cbrt_shares)
        gas, d_gas, d_zeta = PW92.polarised(root, shares, cbrt_shares)
        energy = 0.5 * (exchange[0] + exchange[1]) + total * gas
        return energy, d_exchange + spin_potentials(gas + d_gas, d_zeta, shares)


@dataclass(frozen=True)
class PBEFamily:
    """Exchange with a given enhancement factor, and PBE correlation with a given β."""

    name: str
    enhancement: Enhancement
    beta: float
    gas: UniformGas = PW92_MODIFIED
    uses_gradient, uses_tau = True, False

    def evaluate(self, rho: Array, sigma: Array | None = None, tau: Array | None = None) -> XCValues:
        if sigma is None:
            raise TypeError(f"{self.name} needs sigma")
        return XCValues(*self._derivatives(rho, sigma))

    def response(
        self,
        rho: Real,
        sigma: Real | None,
        delta_rho: Real,
        delta_sigma: Real | None,
        tau: Real | None = None,
        delta_tau: Real | None = None,
    ) -> XCResponse:
        if sigma is None or delta_sigma is None:
            raise TypeError(f"{self.name} needs sigma and delta_sigma")
        _, d_rho, d_sigma = self._derivatives(rho + 1j * STEP * delta_rho, sigma + 1j * STEP * delta_sigma)
        return XCResponse(d_rho.imag / STEP, d_sigma.imag / STEP)

    def formula(self, rho: Array, sigma: Array, filled: Array) -> tuple[Array, Array, Array]:
        """For densities that are positive. ``filled`` is 0 for a channel whose density only stands in."""
        return self._unpolarised(rho[0], sigma[0]) if len(rho) == 1 else self._polarised(rho, sigma, filled)

    def _derivatives(self, rho: Array, sigma: Array) -> tuple[Array, Array, Array]:
        filled = rho.real > DENSITY_FLOOR
        if filled.all():
            return self.formula(rho, sigma, filled)
        anything = filled.any(axis=0)
        energy, d_rho, d_sigma = self.formula(with_stand_ins(rho, filled), sigma, filled)
        return energy * anything, d_rho * anything, d_sigma * anything

    def _unpolarised(self, rho: Array, sigma: Array) -> tuple[Array, Array, Array]:
        root = cbrt(rho)
        exchange, d_rho, d_sigma = gradient_exchange(rho, root, sigma, self.enhancement)
        gas, d_gas = self.gas.unpolarised(root)
        c = gradient_correction(gas, rho, root, sigma, 1.0, self.beta)
        d_rho += c.epsilon + c.d_gas * d_gas - 7 / 3 * c.d_log_t2
        return exchange + rho * c.epsilon, d_rho[None], (d_sigma + c.d_sigma)[None]

    def _polarised(self, rho: Array, sigma: Array, filled: Array) -> tuple[Array, Array, Array]:
        total, root, shares, cbrt_shares = spin_variables(rho)
        # E_x[ρ↑, ρ↓] = ½ E_x[2ρ↑] + ½ E_x[2ρ↓]. Oliver and Perdew, Phys. Rev. A 20, 397 (1979).
        weight = 1.0 * filled  # an empty channel has no exchange, whatever its gradient
        exchange, d_rho, d_same_spin = gradient_exchange(
            2 * rho, root * cbrt_shares, 4 * weight * sigma[::2], self.enhancement
        )

        gas, d_gas, d_gas_zeta = self.gas.polarised(root, shares, cbrt_shares)
        phi, d_phi = spin_scaling(shares, cbrt_shares)
        c = gradient_correction(gas, total, root, sigma[0] + 2 * sigma[1] + sigma[2], phi, self.beta)
        d_total = c.epsilon + c.d_gas * d_gas - 7 / 3 * c.d_log_t2
        d_zeta = c.d_gas * d_gas_zeta + (3 * (c.epsilon - gas * c.d_gas) - 2 * c.d_log_t2) * d_phi / phi

        d_rho += spin_potentials(d_total, d_zeta, shares)
        d_sigma = np.empty((3, len(total)), dtype=d_rho.dtype)
        d_sigma[::2] = 2 * weight * d_same_spin + c.d_sigma
        d_sigma[1] = 2 * c.d_sigma
        return 0.5 * (exchange[0] + exchange[1]) + total * c.epsilon, d_rho, d_sigma


PBE_KAPPA, PBE_MU = 0.804, 0.2195149727645171
PBE = PBEFamily("PBE", RationalEnhancement(PBE_KAPPA, PBE_MU), PBE_BETA)

BuiltIn = LocalDensity | PBEFamily | R2SCAN
BUILT_IN: tuple[BuiltIn, ...] = (
    LocalDensity(),
    PBE,
    # Perdew et al., Phys. Rev. Lett. 100, 136406 (2008).
    PBEFamily("PBEsol", RationalEnhancement(PBE_KAPPA, 10 / 81), 0.046),
    # Zhang and Yang, Phys. Rev. Lett. 80, 890 (1998).
    PBEFamily("revPBE", RationalEnhancement(1.245, PBE_MU), PBE_BETA),
    PBEFamily("RPBE", ExponentialEnhancement(PBE_KAPPA, PBE_MU), PBE_BETA),
    R2SCAN(),
)


def with_published_digits(functional: Functional) -> Functional:
    """A built-in GGA as pw.x has it: with the five digits that Perdew and Wang printed, where libxc has seven.

    That lowers total energies by about 1e-5 eV for each electron, and cancels in differences.
    """
    return replace(functional, gas=PW92) if isinstance(functional, PBEFamily) else functional
