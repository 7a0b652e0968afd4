"""The plane-wave cutoff that a pseudopotential needs, judged from its atom."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import BesselTransform
from ase_adaptive.pseudo.base import AtomicOrbital, Pseudopotential, RadialFunction

# The kinetic energy that may lie above the cutoff, in Hartree for each valence electron.
TAIL_PER_ELECTRON = 1e-4
# A fixed cutoff adds a pressure (2 / 3Ω) dE/d ln(ecut) to the stress: Francis and Payne, J. Phys.: Condens. Matter 2,
# 4395 (1990). This limit on |dE/d ln(ecut)| keeps a relaxed lattice constant within 0.25% where BΩ is 10 eV per atom.
PULAY_SLOPE = 3.5e-3
# Bonds compress the orbitals of the softest atoms, which then need more than the free atom suggests.
LOWEST_CUTOFF = 10.0
# The tail of an augmented orbital lies inside its sphere and cancels in energy differences, so more of it is allowed.
# The Pulay slope must hold up to this many times the cutoff, which another element of the cell may raise a little.
AUGMENTED_TAIL_PER_ELECTRON, AUGMENTED_WINDOW = 1.5e-3, 1.1
AUGMENTED_CUTOFFS = range(15, 101)
# The norm, in atomic units, of the part of a smooth core density that may lie beyond the cutoff of the density.
LOST_CORE = 2e-3
# A core that is cut off rings through the vacuum as this over r². More would make a meta-GGA's energy rugged there.
CORE_RINGING = 5e-6
WAVE_NUMBER_STEP = 0.04
WAVE_NUMBERS = np.arange(0.0, 39.99, WAVE_NUMBER_STEP)


def kinetic_spectrum(orbitals: Sequence[AtomicOrbital], q: Real = WAVE_NUMBERS) -> Real:
    """dT/dq = Σ f ½q² |q^l g(q)|² q² / 8π³."""
    spectra = [o.occupation * (q ** (o.radial.l + 2) * o.radial.form_factor(q)) ** 2 for o in orbitals if o.occupation]
    return np.sum(spectra, axis=0) / (16 * np.pi**3)


@lru_cache(maxsize=256)
def kinetic_energy(orbitals: tuple[AtomicOrbital, ...]) -> float:
    """Up to a wave number that is quick to reach, and holds nearly all of it."""
    return float(kinetic_spectrum(orbitals, WAVE_NUMBERS[WAVE_NUMBERS < 12]).sum()) * WAVE_NUMBER_STEP


def pulay_pressure(pseudos: Sequence[Pseudopotential], ecut: float, volume: float) -> float:
    """What the stress at a fixed set of plane waves lacks, were the atoms free: (2 / 3Ω) |dE/d ln(ecut)|."""
    q = np.sqrt([2 * ecut])
    slopes = (count * kinetic_spectrum(pseudo.atom.orbitals, q) * q / 2 for pseudo, count in Counter(pseudos).items())
    return 2 / (3 * volume) * sum(slope.item() for slope in slopes)


def cutoff_from_orbitals(orbitals: Sequence[AtomicOrbital]) -> float:
    """The lowest whole number of Hartree beyond which the errors of energy and stress both stay within their limits.

    The kinetic energy above a cutoff estimates the error of the total energy: Rappe, Rabe, Kaxiras and Joannopoulos,
    Phys. Rev. B 41, 1227 (1990).
    """
    spectrum = kinetic_spectrum(orbitals)
    tail = np.cumsum(spectrum[::-1])[::-1] * WAVE_NUMBER_STEP
    electrons = sum(orbital.occupation for orbital in orbitals)
    too_low = (tail > TAIL_PER_ELECTRON * electrons) | (spectrum * WAVE_NUMBERS / 2 > PULAY_SLOPE)
    return max(float(math.ceil(WAVE_NUMBERS[too_low].max(initial=0.0) ** 2 / 2)), LOWEST_CUTOFF)


def cutoff_of_augmented_orbitals(orbitals: Sequence[AtomicOrbital], least: float = 0.0) -> float:
    """``least``, or else the next whole number of Hartree, at which energy and stress are within their limits.

    The spectrum of such an orbital has side lobes, which would put a limit that holds for all higher cutoffs at twice
    the cutoff that energy differences need.
    """
    q = WAVE_NUMBERS[WAVE_NUMBERS < 16]
    spectrum, energies = kinetic_spectrum(orbitals, q), q * q / 2
    allowed_tail = AUGMENTED_TAIL_PER_ELECTRON * sum(orbital.occupation for orbital in orbitals)
    first = max(least, AUGMENTED_CUTOFFS[0])
    for ecut in [first, *(whole for whole in AUGMENTED_CUTOFFS if whole > first)]:
        window = (energies >= ecut) & (energies <= AUGMENTED_WINDOW * ecut)
        tail = spectrum[energies >= ecut].sum() * WAVE_NUMBER_STEP
        if tail <= allowed_tail and (spectrum * q / 2)[window].max(initial=0.0) <= PULAY_SLOPE:
            return float(ecut)
    return float(AUGMENTED_CUTOFFS[-1])


def cutoff_of_core_density(core: BesselTransform) -> float:
    """The lowest cutoff of the density, in steps of 10 Hartree, that resolves this core in exchange and correlation."""
    q = WAVE_NUMBERS[::5]
    spectrum = (q * core.form_factor(q)) ** 2 / (2 * np.pi**2)
    lost = np.sqrt(np.cumsum(spectrum[::-1])[::-1] * q[1])
    return 10.0 * math.ceil(q[lost > LOST_CORE].max(initial=0.0) ** 2 / 20)


def cutoff_against_ringing(core: RadialFunction, most: float) -> float:
    """The lowest cutoff of the density, in steps of 10 Hartree and up to ``most``, at which this core hardly rings."""
    q = WAVE_NUMBERS[::5][WAVE_NUMBERS[::5] ** 2 / 2 <= most]
    is_loud = abs(q * core.form_factor(q)) / (2 * np.pi**2) > CORE_RINGING
    return min(10.0 * math.ceil(q[is_loud].max(initial=0.0) ** 2 / 20), most)
