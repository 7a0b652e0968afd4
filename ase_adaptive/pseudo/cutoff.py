"""The plane-wave cutoff that a pseudopotential needs, judged from its atom."""

import math
from collections.abc import Sequence

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.base import AtomicOrbital

# The kinetic energy that may lie above the cutoff, in Hartree for each valence electron.
TAIL_PER_ELECTRON = 1e-4
# Bonds compress the orbitals of the softest atoms, which then need more than the free atom suggests.
LOWEST_CUTOFF = 10.0
WAVE_NUMBER_STEP = 0.04
WAVE_NUMBERS = np.arange(0.0, 39.99, WAVE_NUMBER_STEP)


def kinetic_tail(orbitals: Sequence[AtomicOrbital]) -> Real:
    """T(q) = Σ f ∫_q^∞ ½k² |k^l g(k)|² k² dk / 8π³ on WAVE_NUMBERS, which estimates the error of a cutoff q²/2.

    Rappe, Rabe, Kaxiras and Joannopoulos, Phys. Rev. B 41, 1227 (1990).
    """
    q = WAVE_NUMBERS
    spectrum = np.zeros_like(q)
    for orbital in orbitals:
        if orbital.occupation > 0:
            spectrum += orbital.occupation * (q ** (orbital.radial.l + 2) * orbital.radial.form_factor(q)) ** 2
    return (np.cumsum(spectrum[::-1])[::-1] - spectrum / 2) * WAVE_NUMBER_STEP / (16 * np.pi**3)


def cutoff_from_orbitals(orbitals: Sequence[AtomicOrbital]) -> float:
    """The lowest whole number of Hartree that leaves out no more than the allowed kinetic energy."""
    allowed = TAIL_PER_ELECTRON * sum(orbital.occupation for orbital in orbitals)
    q = np.interp(-allowed, -kinetic_tail(orbitals), WAVE_NUMBERS)
    return max(float(math.ceil(q**2 / 2)), LOWEST_CUTOFF)
