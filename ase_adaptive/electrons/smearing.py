"""Occupation and entropy of a level at x = (ε − μ) / width."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite import hermval

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.special import erfc

ROOT_PI = math.sqrt(math.pi)


@dataclass(frozen=True)
class Smearing:
    """Gaussian smearing, and the base of the others."""

    width: float

    def occupation(self, x: Real) -> Real:
        return erfc(x) / 2

    def entropy(self, x: Real) -> Real:
        return _gaussian(x) / 2

    @property
    def entropy_share(self) -> float:
        """The part of TS to add to the free energy for the energy at zero width."""
        return 0.5

    @property
    def monotonic(self) -> "Smearing":
        """The nearest smearing whose occupation only falls."""
        return Smearing(self.width)

    def peak(self, x: Real) -> Real:
        """−df/dx of the monotonic smearing."""
        return _gaussian(x)


class FermiDirac(Smearing):
    def occupation(self, x: Real) -> Real:
        return np.exp(-np.logaddexp(0, np.minimum(x, 600)))

    def entropy(self, x: Real) -> Real:
        size = np.minimum(abs(x), 600)
        return np.log1p(np.exp(-size)) + size * self.occupation(size)

    @property
    def monotonic(self) -> Smearing:
        return self

    def peak(self, x: Real) -> Real:
        return self.occupation(x) * self.occupation(-x)


class MarzariVanderbilt(Smearing):
    """Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296 (1999)."""

    def occupation(self, x: Real) -> Real:
        return erfc(x + math.sqrt(0.5)) / 2 + _gaussian(x + math.sqrt(0.5)) * math.sqrt(0.5)

    def entropy(self, x: Real) -> Real:
        return (x + math.sqrt(0.5)) * _gaussian(x + math.sqrt(0.5)) * math.sqrt(0.5)

    @property
    def entropy_share(self) -> float:
        return 0.0


@dataclass(frozen=True)
class MethfesselPaxton(Smearing):
    """Methfessel and Paxton, Phys. Rev. B 40, 3616 (1989)."""

    order: int = 1

    def occupation(self, x: Real) -> Real:
        series = np.zeros(2 * self.order + 1)
        series[1::2] = [self._coefficient(n) for n in range(1, self.order + 1)]
        return erfc(x) / 2 + hermval(np.clip(x, -30, 30), series) * _gaussian(x)

    def entropy(self, x: Real) -> Real:
        series = [0.0] * (2 * self.order) + [self._coefficient(self.order) / 2]
        return hermval(np.clip(x, -30, 30), series) * _gaussian(x)

    @property
    def entropy_share(self) -> float:
        return 1 / (self.order + 2)

    @staticmethod
    def _coefficient(n: int) -> float:
        return (-0.25) ** n / math.factorial(n)


def _gaussian(x: Real) -> Real:
    return np.exp(-np.minimum(x * x, 600)) / ROOT_PI
