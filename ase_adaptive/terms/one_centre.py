"""The energy inside one atom's sphere, E¹ = E₀ + D⁰·ρ + ρ·Mρ / 2 + E_xc[n¹ + n_c] − E_xc[ñ¹ + ñ_c + x n̂].

An ultrasoft atom has only D⁰·ρ. Density matrices are packed, with the shape (spin, atom, pair).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.harmonics import degrees_up_to
from ase_adaptive.numerics.radial import coulomb_potential
from ase_adaptive.pseudo.augmentation import Augmentation, PartialWaves
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.local_pseudo import WithCoulombTail
from ase_adaptive.terms.one_centre_xc import OneCentreXC
from ase_adaptive.xc import Functional

# Even the narrowest compensation charge, that of hydrogen, has no waves this far beyond a grid's.
TAIL_LENGTH, TAIL_STEP = 12.0, 0.05


@dataclass(frozen=True, eq=False)
class OneCentre:
    constant: float
    linear: Real
    coulomb: Real
    xc: OneCentreXC | None

    def evaluate(self, matrices: Real, team: Team) -> tuple[float, Real]:
        """The energy of all the atoms, and D¹ = ∂E¹/∂ρ."""
        total = matrices.sum(axis=0)
        hartree = total @ self.coulomb
        energy = self.constant * len(total) + float(np.vdot(self.linear + hartree / 2, total))
        xc_energy, xc_potential = self.xc.evaluate(matrices, team) if self.xc else (0.0, np.zeros_like(matrices))
        return energy + xc_energy, self.linear + hartree + xc_potential

    def kernel(self, matrices: Real, changes: Real, team: Team) -> Real:
        xc = self.xc.kernel(matrices, changes, team) if self.xc else np.zeros_like(changes)
        return changes.sum(axis=0) @ self.coulomb + xc


@lru_cache(maxsize=32)
def one_centre(pseudo: Pseudopotential, functional: Functional, grid_radius: float) -> OneCentre:
    """``grid_radius`` is the largest wave number of the fields."""
    augmentation = pseudo.augmentation
    assert augmentation is not None
    linear, waves = augmentation.packed(augmentation.for_each_m(augmentation.coupling)), augmentation.waves
    if waves is None:
        return OneCentre(0.0, linear, np.zeros((len(linear), len(linear))), None)
    coulomb = coulomb_in_sphere(augmentation, waves)
    if not augmentation.in_xc:  # files of pw.x give its energies only without the tails
        of_ion, of_itself = _beyond_the_grid(pseudo, augmentation, grid_radius)
        linear, coulomb = linear + of_ion, coulomb + of_itself
    xc = OneCentreXC.fitted(augmentation, waves, functional)
    return OneCentre(waves.energy_offset, linear, coulomb, xc)


def coulomb_matrix(pseudo: Pseudopotential, grid_radius: float) -> Real:
    """M of a PAW-XML data set, for fields up to that wave number."""
    augmentation = pseudo.augmentation
    assert augmentation is not None and augmentation.waves is not None
    return coulomb_in_sphere(augmentation, augmentation.waves) + _beyond_the_grid(pseudo, augmentation, grid_radius)[1]


def coulomb_in_sphere(augmentation: Augmentation, waves: PartialWaves) -> Real:
    """M = (a|a) − (b|b) = (a + b|a − b), with a = φφ and b = φ̃φ̃ + Q. The potential of a − b ends with the sphere."""
    couplings = augmentation.pair_couplings
    matrix, degrees = np.zeros((len(couplings), len(couplings))), degrees_up_to(2 * max(augmentation.degrees))
    true = augmentation.radial_pairs(waves.all_electron)
    for l in range(degrees[-1] + 1):
        smooth = augmentation.radial_pairs(waves.smooth) + waves.compensation[l]
        radial = ((true + smooth) * waves.weights) @ coulomb_potential(l, waves.r, waves.dr_di, true - smooth).T
        of_degree = couplings[:, degrees == l]
        matrix += (of_degree @ radial).reshape(len(matrix), -1) @ of_degree.reshape(len(matrix), -1).T
    return (matrix + matrix.T) / 2


def _beyond_the_grid(pseudo: Pseudopotential, augmentation: Augmentation, radius: float) -> tuple[Real, Real]:
    """∫ v_loc Q and (Q|Q) of one atom, over the wave numbers that the grid lacks.

    Different atoms hardly interact through such short waves. So hard compensation charges need no finer grid than the
    orbitals' products do.
    """
    q = radius + np.arange(TAIL_STEP / 2, TAIL_LENGTH, TAIL_STEP)
    measure, multipoles = q * q * TAIL_STEP / (2 * np.pi) ** 3, augmentation.multipoles
    forms = np.array([radial.form_factor(q) * q**radial.l for radial in augmentation.radials])
    which, harmonic = augmentation.multipole_labels
    of_ion = np.sqrt(4 * np.pi) * (forms @ (measure * WithCoulombTail(pseudo).form_factor(q)))[which] * (harmonic == 0)
    of_itself = ((forms * (4 * np.pi * measure / q**2)) @ forms.T)[np.ix_(which, which)] * (
        harmonic[:, None] == harmonic
    )
    return multipoles @ of_ion, multipoles @ of_itself @ multipoles.T
