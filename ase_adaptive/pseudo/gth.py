"""Goedecker-Teter-Hutter pseudopotentials, whose form factors are analytic.

Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996); Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641
(1998).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.atom import AtomRecipe
from ase_adaptive.pseudo.base import Channel, Pseudopotential


@dataclass(frozen=True, eq=False)
class GthChannel:
    """The radius r_l and the full symmetric matrix h^l, which may be empty."""

    radius: float
    h: Real


@dataclass(frozen=True, eq=False)
class GthParameters:
    """V_loc = −Z erf(x/√2)/r + exp(−x²/2) Σ_k C_k x^2k with x = r / `local_radius`, and a channel for each l."""

    symbol: str
    valence: float
    functional: str | None
    local_radius: float
    local_coefficients: tuple[float, ...]
    channels: tuple[GthChannel, ...]


@dataclass(frozen=True, eq=False)
class GaussianSeries:
    """g(q) = P(y) exp(−y) with y = q² radius² / 2; `polynomial` lists P from the highest power down."""

    l: int
    radius: float
    polynomial: Real

    def form_factor(self, q: Real) -> Real:
        y = np.square(q) * (self.radius**2 / 2)
        return np.polyval(self.polynomial, y) * np.exp(-y)

    def slope(self, q: Real) -> Real:
        y = np.square(q) * (self.radius**2 / 2)
        derivative = np.polysub(np.polyder(self.polynomial), self.polynomial) * (self.radius**2 / 2)
        return np.polyval(derivative, y) * np.exp(-y)


def gaussian_series(l: int, radius: float, coefficients: Sequence[float]) -> GaussianSeries:
    """The transform of f(r) = exp(−x²/2) Σ_k c_k x^(l+2k), x = r / radius.

    Term k gives (2π)^(3/2) radius^(l+3) 2^k k! L_k^(l+1/2)(y) exp(−y), with L a Laguerre polynomial.
    """
    rising = np.zeros(max(len(coefficients), 1))
    for k, coefficient in enumerate(coefficients):
        for power in range(k + 1):
            product = math.prod(l + 0.5 + j for j in range(power + 1, k + 1))
            rising[power] += coefficient * 2**k * (-1) ** power * math.comb(k, power) * product
    return GaussianSeries(l, radius, (2 * np.pi) ** 1.5 * radius ** (l + 3) * rising[::-1])


def _projector(l: int, k: int, radius: float) -> GaussianSeries:
    """p(r) ∝ r^(l+2k) exp(−r² / 2 radius²), normalised."""
    norm = math.sqrt(2 / (radius**3 * math.gamma(l + 2 * k + 1.5)))
    return gaussian_series(l, radius, [0.0] * k + [norm])


def symmetric_from_triangle(size: int, upper: Sequence[float]) -> Real:
    """The symmetric matrix whose upper triangle is `upper`, row by row."""
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = upper
    return matrix + np.triu(matrix, 1).T


def gth_pseudopotential(
    parameters: GthParameters, name: str, digest: str, cutoff: tuple[float, str] | None = None
) -> Pseudopotential:
    channels = []
    for l, channel in enumerate(parameters.channels):
        used = np.flatnonzero(channel.h.any(axis=0))
        if used.size:
            coupling = channel.h[np.ix_(used, used)]
            coupling.flags.writeable = False
            channels.append(Channel(l, tuple(_projector(l, int(k), channel.radius) for k in used), coupling))
    return Pseudopotential(
        symbol=parameters.symbol,
        name=name,
        digest=digest,
        valence=parameters.valence,
        functional=parameters.functional,
        local=gaussian_series(0, parameters.local_radius, parameters.local_coefficients),
        local_width=parameters.local_radius,
        channels=tuple(channels),
        core=None,
        source=AtomRecipe(known_cutoff=cutoff),
    )
