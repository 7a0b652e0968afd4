"""A functional for densities that ring around zero."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.xc.functional import Functional, XCResponse, XCValues

# A density between this and zero is left out, as rounding noise.
NEGATIVE = -1e-8


@dataclass(frozen=True)
class OddExtension:
    """e(ρ, τ) − e(−ρ, −τ), where the functional itself takes a negative density as zero.

    A core charge that is cut off in reciprocal space rings in the vacuum. Its troughs then cancel its crests, as in
    pw.x. Counting only the crests would lower the energy of O₂ in a box by 0.2 meV.
    """

    functional: Functional

    @property
    def name(self) -> str:
        return self.functional.name

    @property
    def uses_gradient(self) -> bool:
        return self.functional.uses_gradient

    @property
    def uses_tau(self) -> bool:
        return self.functional.uses_tau

    def evaluate(self, rho: Real, sigma: Real | None = None, tau: Real | None = None) -> XCValues:
        is_negative = rho.min(axis=0) < NEGATIVE
        if not is_negative.any():
            return self.functional.evaluate(rho, sigma, tau)
        # Where no spin is positive, only the mirrored density counts, and one evaluation does.
        sign = np.where(is_negative & (rho.max(axis=0) <= 0), -1.0, 1.0)
        energy, d_rho, d_sigma, d_tau = self.functional.evaluate(sign * rho, sigma, None if tau is None else sign * tau)
        values = XCValues(sign * energy, d_rho, None if d_sigma is None else sign * d_sigma, d_tau)
        if len(points := np.flatnonzero(is_negative & (sign > 0))):
            mirrored = self.functional.evaluate(
                -rho[:, points], None if sigma is None else sigma[:, points], None if tau is None else -tau[:, points]
            )
            values.energy[points] -= mirrored.energy
            values.d_rho[:, points] += mirrored.d_rho * (rho[:, points] < 0)
            if values.d_sigma is not None and mirrored.d_sigma is not None:
                values.d_sigma[:, points] -= mirrored.d_sigma
            if values.d_tau is not None and mirrored.d_tau is not None:
                values.d_tau[:, points] += mirrored.d_tau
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
        """That of the positive part. No electrons are where the density is negative, so nothing responds there."""
        return self.functional.response(rho, sigma, delta_rho, delta_sigma, tau, delta_tau)
