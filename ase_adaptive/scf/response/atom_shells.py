"""The valence shells of one data set, and the density that each entry of their occupation matrices stands for."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ase_adaptive.electrons.smearing import Smearing
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.harmonics import gaunt_coefficients
from ase_adaptive.numerics.radial import BesselTransform, reduced_bessel
from ase_adaptive.pseudo.augmentation import Augmentation
from ase_adaptive.pseudo.base import AtomicOrbital, Pseudopotential, RadialFunction, projection_shells

# A shell or a band this far below the highest filled one is semicore, and hardly responds.
SEMICORE_DEPTH = 0.6
# A p shell of smaller mean radius is compact, as is any d or f shell.
COMPACT_RADIUS = 1.6
# The model holds wave numbers within these limits, and enough of them for all but this share of each shell's norm.
LEAST_WAVE_NUMBER, MOST_WAVE_NUMBER, LOST_NORM = 5.0, 8.0, 0.005
# Below this width, times the points of the mesh, a small error in a level misplaces many electrons. The lost share then
# falls in proportion, and the upper limit rises slowly, as the tails of the shells ask.
SHARP_WIDTH = 0.02
# The tail of a diffuse shell is cut off softly at this radius, since in a crystal it belongs to the neighbours.
TAIL_RADIUS = 7.0
STEP = 0.1
RADII, WAVE_NUMBERS = np.arange(STEP / 2, 10, STEP), np.arange(STEP / 2, 16, STEP)


@dataclass(frozen=True, eq=False)
class ShellDensities:
    """The *entries* are those of each shell's matrix, row by row. Its *multipoles* have the even L up to 2l."""

    radials: list[RadialFunction]  # of the smooth multipoles, and then of the augmentation charge
    mixing: Real  # from those, with each M, to the whole multipoles
    to_multipoles: Real  # (entry, multipole)
    to_matrices: Real  # (entry, pair of projectors)


@lru_cache(maxsize=64)
def responding_shells(pseudo: Pseudopotential) -> list[AtomicOrbital]:
    top = max(shell.energy for shell in pseudo.atom.orbitals if shell.occupation > 0)
    shells = projection_shells(pseudo)
    return [shell for shell in shells if shell.energy > top - SEMICORE_DEPTH] or shells


@lru_cache(maxsize=256)
def is_compact(shell: AtomicOrbital) -> bool:
    if shell.radial.l != 1:
        return shell.radial.l > 1
    charge = _radial_charge(shell)
    return bool(RADII @ charge < COMPACT_RADIUS * charge.sum())


def response_radius(pseudos: Iterable[Pseudopotential], smearing: Smearing | None, mesh_points: int) -> float:
    """Short of this, a hard d shell would lack part of its repulsion, and the shifts of its levels would be off."""
    sharpness = max(SHARP_WIDTH / (smearing.width * mesh_points), 1) if smearing else 1
    radius, lost = LEAST_WAVE_NUMBER, LOST_NORM / sharpness
    for shell in (shell for pseudo in pseudos for shell in responding_shells(pseudo)):
        norm = np.cumsum((shell.radial.form_factor(WAVE_NUMBERS) * WAVE_NUMBERS ** (shell.radial.l + 1)) ** 2)
        radius = max(radius, float(WAVE_NUMBERS[np.searchsorted(norm, (1 - lost) * norm[-1])]))
    return min(radius, MOST_WAVE_NUMBER * sharpness**0.1)


@lru_cache(maxsize=32)
def shell_densities(pseudo: Pseudopotential) -> ShellDensities:
    shells = responding_shells(pseudo)
    radials: list[RadialFunction] = []
    to_multipoles = np.zeros((0, 0))
    for shell in shells:
        l, charge = shell.radial.l, _radial_charge(shell)
        tapered, degrees = charge / (1 + (RADII / TAIL_RADIUS) ** 8), range(0, 2 * l + 1, 2)
        tapered *= charge.sum() / tapered.sum()
        radials += [BesselTransform(degree, RADII, np.full(len(RADII), STEP), tapered) for degree in degrees]
        even = np.concatenate([np.arange(degree**2, (degree + 1) ** 2) for degree in degrees])
        block = gaunt_coefficients(l)[l * l :, l * l :, even].reshape(-1, len(even))
        to_multipoles = np.pad(to_multipoles, [(0, size) for size in block.shape])
        to_multipoles[-len(block) :, -len(even) :] = block
    mixing, to_matrices = np.eye(to_multipoles.shape[1]), np.zeros((len(to_multipoles), 0))
    if augmentation := pseudo.augmentation:
        to_matrices = np.concatenate([_density_matrices(shell, augmentation) for shell in shells])
        mixing = np.hstack([mixing, np.linalg.pinv(to_multipoles) @ to_matrices @ augmentation.multipoles])
        radials += augmentation.radials
    return ShellDensities(radials, mixing, to_multipoles, to_matrices)


def _weighted_form(shell: AtomicOrbital) -> Real:
    """The form factor, with the measure of the inverse transform."""
    return shell.radial.form_factor(WAVE_NUMBERS) * WAVE_NUMBERS ** (2 * shell.radial.l + 2) * STEP / (2 * np.pi**2)


def _radial_charge(shell: AtomicOrbital) -> Real:
    """r² R²."""
    l = shell.radial.l
    return (RADII ** (l + 1) * (reduced_bessel(l, np.outer(RADII, WAVE_NUMBERS)) @ _weighted_form(shell))) ** 2


def _density_matrices(shell: AtomicOrbital, augmentation: Augmentation) -> Real:
    """⟨p_i|φ_m⟩⟨φ_m′|p_j⟩, packed, for each m and m′."""
    l, form = shell.radial.l, _weighted_form(shell) / (4 * np.pi)
    amplitudes = np.concatenate(
        [
            np.eye(2 * p.l + 1, 2 * l + 1) * (p.l == l) * (p.form_factor(WAVE_NUMBERS) @ form)
            for p in augmentation.projectors
        ]
    )
    products = np.einsum("im,jn->mnij", amplitudes, amplitudes).reshape(-1, len(amplitudes), len(amplitudes))
    return augmentation.packed((products + products.mT) / 2)
