"""What an ultrasoft or PAW data set has beyond a norm-conserving one.

A *radial pair* is i ≤ j over the radial projectors, and a *pair* the same over the projectors with each m. Symmetric
matrices over pairs are packed with their off-diagonal entries times √2, so that a dot product is a trace.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.numerics.harmonics import gaunt_coefficients

if TYPE_CHECKING:
    from ase_adaptive.pseudo.base import RadialFunction


@dataclass(frozen=True, eq=False)
class CoreExchange:
    """The exact exchange of a frozen core is energy − Σ ρ_ij with_valence_ij, over all projectors."""

    energy: float
    with_valence: Real


@dataclass(frozen=True, eq=False)
class PartialWaves:
    """The inside of a PAW sphere, on the radial mesh of its file."""

    r: Real
    dr_di: Real
    weights: Real
    radius: float  # beyond it the all-electron and the smooth density are the same
    all_electron: Real  # rφ for each radial projector
    smooth: Real  # rφ̃
    compensation: Real  # r² Q^L, of shape (L, radial pair, r)
    all_electron_core: Real
    smooth_core: Real
    occupations: Real  # of the free atom, for each radial projector
    energy_offset: float = 0.0
    core_taus: Real | None = None  # the kinetic energy densities of the two cores, if the file has them
    core_exchange: CoreExchange | None = None  # likewise


@dataclass(frozen=True, eq=False)
class Augmentation:
    """Q_ij(r) = Σ_LM Gaunt(i, j, LM) Q^L_ij(r) Y_LM, where each Q^L_ij is a combination of a few radial functions."""

    projectors: tuple[RadialFunction, ...]
    coupling: Real  # D⁰ of the radial projectors
    radials: tuple[RadialFunction, ...]
    coefficients: Real  # (radial function, radial pair)
    radius: float  # of the sphere that the projectors fill
    in_xc: bool  # whether exchange and correlation see the augmentation charge, as in pw.x
    waves: PartialWaves | None = None  # None if ultrasoft

    @cached_property
    def degrees(self) -> list[int]:
        return [projector.l for projector in self.projectors]

    @cached_property
    def overlap(self) -> Real:
        """q_ij = ∫ Q_ij, from the very table that gives Q_ij(G = 0)."""
        which, harmonic = self.multipole_labels
        at_zero = np.array([radial.form_factor(np.zeros(1)).item() for radial in self.radials])
        return self.unpacked(self.multipoles @ (at_zero[which] * (harmonic == 0))) / np.sqrt(4 * np.pi)

    @cached_property
    def pair_couplings(self) -> Real:
        """Σ_ij ρ_ij f_i Y_i f_j Y_j = Σ packed ρ × these × f f Y_LM. The shape is (pair, LM, radial pair)."""
        (radial, harmonic), (i, j), count = self._labels, self._upper, len(self.degrees)
        number = np.zeros((count, count), np.intp)
        number[np.triu_indices(count)] = np.arange(count * (count + 1) // 2)
        gaunt = gaunt_coefficients(max(self.degrees))[harmonic[i], harmonic[j]] * self._scale[:, None]
        return gaunt[:, :, None] * (number[radial[i], radial[j], None] == np.arange(number.max() + 1))[:, None]

    @cached_property
    def multipole_labels(self) -> tuple[Integers, Integers]:
        """For each radial function and M in turn: the number of the function, and the combined index LM."""
        return _labels([radial.l for radial in self.radials])

    @cached_property
    def multipoles(self) -> Real:
        """From a packed ρ to the coefficients of the radial functions times Y_LM in Σ ρ_ij Q_ij."""
        which, harmonic = self.multipole_labels
        return np.einsum("pfq,fq->pf", self.pair_couplings[:, harmonic], self.coefficients[which])

    def packed(self, matrices: Real) -> Real:
        return matrices[..., self._upper[0], self._upper[1]] * self._scale

    def unpacked(self, vectors: Real) -> Real:
        (i, j), size = self._upper, len(self._labels[0])
        matrices = np.empty((*vectors.shape[:-1], size, size))
        matrices[..., i, j] = matrices[..., j, i] = vectors / self._scale
        return matrices

    def for_each_m(self, radial_matrix: Real) -> Real:
        """The matrix over all projectors that acts alike on each m."""
        radial, harmonic = self._labels
        return radial_matrix[np.ix_(radial, radial)] * (harmonic[:, None] == harmonic)

    def spherical(self, radial_matrix: Real) -> Real:
        """The packed ρ that shares these occupations equally among the m."""
        return self.packed(self.for_each_m(radial_matrix / (2 * np.array(self.degrees) + 1)))

    @staticmethod
    def radial_pairs(functions: Real) -> Real:
        i, j = np.triu_indices(len(functions))
        return functions[i] * functions[j]

    @cached_property
    def _labels(self) -> tuple[Integers, Integers]:
        return _labels(self.degrees)

    @cached_property
    def _upper(self) -> tuple[Integers, ...]:
        return np.triu_indices(len(self._labels[0]))

    @cached_property
    def _scale(self) -> Real:
        return np.where(self._upper[0] == self._upper[1], 1.0, np.sqrt(2))


def _labels(degrees: list[int]) -> tuple[Integers, Integers]:
    number, harmonic = np.array([(n, lm) for n, l in enumerate(degrees) for lm in range(l * l, (l + 1) ** 2)]).T
    return number, harmonic
