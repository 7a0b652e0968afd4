"""Transitions between bands, by first-order perturbation theory.

    v·Av = Σ_k w_k Σ_i≠j |⟨i|v|j⟩|² (f_i − f_j) / (ε_j − ε_i).

Adler, Phys. Rev. 126, 413 (1962); Wiser, Phys. Rev. 129, 62 (1963). The few strongest have their true matrix elements.
The others have on-site ones, from the bands' amplitudes on the shells, and count as far as either band is on a compact
shell. What the bands leave of each orbital stands in for the states that were not computed.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.smearing import Smearing
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.scf.response.atom_shells import SEMICORE_DEPTH
from ase_adaptive.scf.response.frontier import fermi_step
from ase_adaptive.scf.response.products import OrbitalProducts
from ase_adaptive.scf.response.shells import Amplitudes, Shells

# How far above the last band the rest of an orbital is taken to lie: a compact one, and a diffuse one.
COMPACT_HEIGHT, DIFFUSE_HEIGHT = 0.04, 0.2
# On-site matrix elements come out a little too large.
ONSITE_SHARE = 0.85
# A transition is strong from this weight on, in electrons of one spin for each Hartree. A block has at most so many.
STRONG_WEIGHT, MOST_STRONG = 15.0, 12
# Levels nearer than this are degenerate, and one that is within this of full or empty has no room to change.
DEGENERATE, WHOLE = 1e-6, 1e-4


class Weights:
    """2 w_k (f_i − f_j) / (ε_j − ε_i), with the shape (spin, k, final j, initial i)."""

    def __init__(self, bands: Bands, smearing: Smearing | None) -> None:
        step, heights, basis = fermi_step(smearing), bands.heights, bands.basis
        fractions = step.occupation(heights) if smearing else bands.occupations.fractions
        self.initial = slice((heights < -SEMICORE_DEPTH).sum(axis=2).min(), (fractions > WHOLE).sum(axis=2).max())
        self.final = slice((fractions > 1 - WHOLE).sum(axis=2).min(), bands.count)
        self._heights, self._fractions = heights[..., None, self.initial], fractions[..., None, self.initial]
        self._slopes, self._scale = (
            step.slope(self._heights),
            2 * basis.spin.capacity * basis.kpoints.weights[:, None, None],
        )
        numbers = np.arange(bands.count)
        is_upward = numbers[self.final, None] > numbers[self.initial]
        self.of_bands = self.to(heights[..., self.final], fractions[..., self.final]) * is_upward

    def to(self, heights: Real, fractions: Real) -> Real:
        gaps, moved = heights[..., None] - self._heights, np.maximum(self._fractions - fractions[..., None], 0)
        return self._scale * np.where(gaps < DEGENERATE, self._slopes, moved / np.maximum(gaps, DEGENERATE))


class StrongTransitions:
    """They are taken out of the weights."""

    def __init__(self, bands: Bands, weights: Weights, products: Callable[[Integers], OrbitalProducts]) -> None:
        values = weights.of_bands
        ranked = np.sort(values.reshape(*values.shape[:2], -1), axis=2)
        cap = ranked[..., -MOST_STRONG - 1, None, None] if ranked.shape[2] > MOST_STRONG else 0
        is_strong = values > np.maximum(STRONG_WEIGHT * bands.basis.spin.capacity, cap)
        downward = np.argwhere(is_strong) + np.array([0, 0, weights.final.start, weights.initial.start])
        is_complex = np.array([not sphere.is_real for sphere in bands.basis.whole_spheres])[downward[:, 1]]
        self._products = products(np.concatenate([downward[:, [0, 1, 3, 2]], downward[is_complex]]))
        self._weights = np.concatenate([values[is_strong], values[is_strong][is_complex]])
        values[is_strong] = 0

    def screening(self, potential: Real) -> Real | float:
        """Not symmetrised."""
        return (
            self._products.density(self._weights * self._products.integrals(potential)) if len(self._weights) else 0.0
        )


class ShellTransitions:
    def __init__(self, bands: Bands, weights: Weights, shells: Shells, amplitudes: Mapping[Block, Amplitudes]) -> None:
        self._shells, self._basis, initial, final = shells, bands.basis, weights.initial, weights.final
        shares, is_compact = np.zeros(bands.eigenvalues.shape), shells.is_compact.repeat(bands.basis.spin.components)
        for block, (_, columns) in amplitudes.items():
            shares[block] = np.minimum(is_compact @ abs(columns) ** 2, 1)
        self.shares = bands.basis.sum_over_groups(shares)  # of each band on compact shells
        above = np.maximum(bands.heights[..., -1:], 0) + np.where(is_compact, COMPACT_HEIGHT, DIFFUSE_HEIGHT)
        values = np.concatenate([weights.of_bands, weights.to(above, 0 * above)], axis=2)
        of_finals = np.concatenate([self.shares[..., final], is_compact + 0 * above], axis=2)
        values *= ONSITE_SHARE * (1 - (1 - of_finals[..., None]) * (1 - self.shares[..., None, initial]))
        self._stacks = []  # of this rank's k-points, for each spin
        for spin in range(bands.basis.spin.channels):
            if ks := [block.k for block in amplitudes if block.spin == spin]:
                columns = np.array([amplitudes[Block(spin, k)].on_shells for k in ks])
                columns = columns.astype(np.complex64 if np.iscomplexobj(columns) else np.float32)
                rest = np.eye(columns.shape[1], dtype=columns.dtype) - columns @ columns.conj().mT
                finals = np.concatenate([columns[..., final], rest], axis=2)
                self._stacks.append((spin, columns[..., initial].copy(), finals, values[spin, ks].astype(np.float32)))

    def screening(self, potentials: Real) -> Real:
        """From potentials on the shells to their occupation matrices. Not symmetrised."""
        shells, spin, result = self._shells, self._basis.spin, np.zeros_like(potentials)
        diagonal, count = shells.rows == shells.columns, len(shells.is_compact)
        # A constant moves no electrons, but would here, as far as the orbitals fall short of the bands.
        constants = potentials[:, diagonal].reshape(spin.channels, -1).mean(axis=1).repeat(spin.rows_per_channel)
        matrices = np.zeros((len(potentials), count, count), np.float32)
        matrices[:, shells.rows, shells.columns] = potentials - np.outer(constants, diagonal)
        matrices = spin.hermitian(matrices)
        # Without spinors the matrices are real, and act on complex numbers as on pairs of reals.
        parts = np.complex64 if spin.has_spinors else np.float32
        for channel, initials, finals, weights in self._stacks:
            moved = (spin.operator(matrices, channel).astype(parts) @ initials.view(parts)).view(initials.dtype)
            elements = (moved.conj().mT @ finals).conj().mT * weights
            products = ((finals @ elements).view(parts) @ initials.view(parts).conj().mT).sum(axis=0)
            own = spin.stored(spin.in_rows(products + products.conj().T))[:, shells.rows, shells.columns] / 2
            result[spin.rows_of(channel)] = own - own[:, diagonal].mean() * diagonal
        return self._basis.sum_over_groups(result)
