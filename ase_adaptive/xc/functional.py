"""What every functional offers."""

from typing import NamedTuple, Protocol

import numpy as np

from ase_adaptive.numerics.arrays import Array, Real

# A spin channel with less density than this is empty: the rounding noise of an FFT is not far below.
DENSITY_FLOOR = 1e-14
# Stands in for the density of an empty channel: zero to rounding in every sum, yet safe to divide by.
EMPTY_DENSITY = 1e-45

# PBE's minority potential diverges as (1 − |ζ|)^(−1/3). It levels off once 1 − |ζ| is smaller than this.
POLARISATION_MARGIN = 1e-6


def with_stand_ins(rho: Array, filled: Array) -> Array:
    """Positive in every channel. Where none is filled any harmless value will do, since the result is set to zero."""
    return np.where(filled, rho, np.where(filled.any(axis=0), EMPTY_DENSITY, 1.0))


class XCValues(NamedTuple):
    """The energy per volume e(ρ, σ, τ) and its partial derivatives."""

    energy: Real  # (n,)
    d_rho: Real  # like rho
    d_sigma: Real | None  # like sigma; None for an LDA
    d_tau: Real | None = None  # like tau; only for a meta-GGA


class XCResponse(NamedTuple):
    """The changes of those derivatives, to first order."""

    d_rho: Real
    d_sigma: Real | None
    d_tau: Real | None = None


class Functional(Protocol):
    """A semilocal functional. Instances are immutable, picklable and safe to share between threads.

    `rho` is (1, n), the total density, or (2, n), up and down. `sigma` is (1, n), |∇ρ|², or (3, n):
    ∇ρ↑·∇ρ↑, ∇ρ↑·∇ρ↓, ∇ρ↓·∇ρ↓. An LDA ignores it. `tau` is like `rho`, ½ Σ f |∇ψ|², and only a meta-GGA
    reads it. Negative densities count as zero.
    """

    def __hash__(self) -> int: ...

    @property
    def name(self) -> str: ...

    @property
    def uses_gradient(self) -> bool: ...

    @property
    def uses_tau(self) -> bool:
        """Whether it is a meta-GGA."""

    def evaluate(self, rho: Real, sigma: Real | None = None, tau: Real | None = None) -> XCValues: ...

    def response(
        self,
        rho: Real,
        sigma: Real | None,
        delta_rho: Real,
        delta_sigma: Real | None,
        tau: Real | None = None,
        delta_tau: Real | None = None,
    ) -> XCResponse:
        """The derivatives of `d_rho`, `d_sigma` and `d_tau` along (`delta_rho`, `delta_sigma`, `delta_tau`)."""
        ...
