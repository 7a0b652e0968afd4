"""The kinetic energy density of a free pseudo-atom, from which a meta-GGA starts."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ase_adaptive.numerics.radial import BesselTransform, reduced_bessel
from ase_adaptive.pseudo.atom import MeshOrbital, shell_shares
from ase_adaptive.pseudo.base import Pseudopotential, RadialFunction

# The orbitals are known by their transforms. These meshes take them back to real space, well enough for a start.
RADIAL_STEP, WAVE_NUMBER_STEP = 0.05, 0.08
RADII, WAVE_NUMBERS = np.arange(RADIAL_STEP / 2, 14.0, RADIAL_STEP), np.arange(0.0, 20.0, WAVE_NUMBER_STEP)


class AtomTau(NamedTuple):
    """The partners of a ``PseudoAtom``'s two densities."""

    total: RadialFunction
    spin: RadialFunction


@lru_cache(maxsize=64)
def atom_tau(pseudo: Pseudopotential) -> AtomTau:
    """τ = Σ f [R′² + l(l + 1) R² / r²] / 8π over the shells."""
    r, q, shells, taus = RADII, WAVE_NUMBERS, [], []
    # A sharp end of the wave numbers would ring far into the vacuum.
    weights = WAVE_NUMBER_STEP / (2 * np.pi**2) * np.exp(-((q / (0.7 * q[-1])) ** 8))
    for orbital in (orbital for orbital in pseudo.atom.orbitals if orbital.occupation > 0):
        l = orbital.radial.l
        spectrum = weights * q ** (2 * l + 2) * orbital.radial.form_factor(q)
        value = r**l * (reduced_bessel(l, np.outer(r, q)) @ spectrum)
        slope = l * value / r - r ** (l + 1) * (reduced_bessel(l + 1, np.outer(r, q)) @ (spectrum * q * q))
        shells.append(MeshOrbital(orbital.label, l, orbital.occupation, orbital.energy, r * value))
        taus.append(((r * slope) ** 2 + l * (l + 1) * value**2) / (8 * np.pi))
    shares = shell_shares(shells, pseudo.valence)
    return AtomTau(*(BesselTransform(0, r, np.full_like(r, RADIAL_STEP), share @ taus) for share in shares))
