"""Which data sets have spin-orbit coupling, and its strength in a PAW sphere."""

from functools import lru_cache

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import coulomb_potential
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.xc import get_functional

SPEED_OF_LIGHT = 137.035999


def is_fully_relativistic(pseudo: Pseudopotential) -> bool:
    return any(channel.spin_orbit is not None for channel in pseudo.channels)


def has_spin_orbit(pseudo: Pseudopotential) -> bool:
    """PAW files for pw.x are left scalar, as they are there."""
    augmentation = pseudo.augmentation
    return is_fully_relativistic(pseudo) if augmentation is None else not augmentation.in_xc


@lru_cache(maxsize=32)
def coupling_in_sphere(pseudo: Pseudopotential) -> Real:
    """ξ_ij = ∫ r² φ_i φ_j (dV/dr) / (4 M² c² r) dr of the radial projectors, with M = 1 − V / 2c².

    Koelling and Harmon, J. Phys. C 10, 3107 (1977). V is the all-electron potential of the free atom. The integral
    comes from near the nucleus, where bonds hardly change V, and a fixed ξ keeps the energy variational.
    """
    augmentation = pseudo.augmentation
    assert augmentation is not None
    if (waves := augmentation.waves) is None or not has_spin_orbit(pseudo):
        return np.zeros(augmentation.coupling.shape)
    r, nucleus, inside = waves.r, SYMBOLS.index(pseudo.symbol), waves.r <= waves.radius
    charge = waves.all_electron_core * r**2 + waves.occupations @ waves.all_electron**2 / (4 * np.pi)
    of_electrons = (
        coulomb_potential(0, r, waves.dr_di, charge) + get_functional("LDA").evaluate((charge / r**2)[None]).d_rho[0]
    )
    mass = 1 - (of_electrons - nucleus / r) / (2 * SPEED_OF_LIGHT**2)
    strength = (nucleus / r**2 + np.gradient(of_electrons, r)) / (r * (2 * mass * SPEED_OF_LIGHT) ** 2)
    return (waves.all_electron * (waves.weights * strength * inside)) @ waves.all_electron.T
