"""The Fermi level that is reported: that of the SCF in a metal, and the middle of the gap otherwise."""

import numpy as np

from ase_adaptive.electrons.occupations import ABOVE_THE_TOP, Filling, Occupations
from ase_adaptive.numerics.arrays import Array, Real

# With every occupation this close to 0 or 1, the tails of the smearing alone would place the level.
WHOLE = 1e-3


def lies_in_gap(filling: Filling, occupations: Occupations) -> bool:
    """Whether a level depends on empty bands, which the SCF leaves unconverged."""
    fractions = occupations.fractions
    return any(_whole(fractions[channels]) for channels, _ in filling.reservoirs(len(fractions)))


def fermi_levels(filling: Filling, occupations: Occupations, eigenvalues: Real) -> Real:
    """One for each spin."""
    levels = occupations.fermi_levels.copy()
    for channels, _ in filling.reservoirs(len(levels)):
        fractions = occupations.fractions[channels, :, : eigenvalues.shape[2]]
        if _whole(fractions):
            levels[channels] = _between(eigenvalues[channels], fractions > 0.5)
    return levels


def common_level(levels: Real, occupations: Occupations, eigenvalues: Real) -> float:
    """One level for both spins. With a fixed moment it is in the gap that they share, or else their mean."""
    fractions = occupations.fractions[..., : eigenvalues.shape[2]]
    if levels[0] != levels[-1] and _whole(fractions):
        full = fractions > 0.5
        if eigenvalues[full].max() < eigenvalues[~full].min(initial=np.inf):
            return _between(eigenvalues, full)
    return float(levels.mean())


def occupations_at(filling: Filling, levels: Real, eigenvalues: Real) -> Real:
    """From 0 to 1, for bands away from the k-points that fixed the levels."""
    heights = eigenvalues - levels[:, None, None]
    if filling.smearing is None:
        return (heights < 0).astype(float)
    return filling.smearing.occupation(heights / filling.smearing.width)


def _whole(fractions: Real) -> bool:
    return bool((np.minimum(abs(fractions), abs(1 - fractions)) < WHOLE).all())


def _between(energies: Real, full: Array) -> float:
    if full.all():
        return float(energies.max()) + ABOVE_THE_TOP
    if not full.any():
        return float(energies.min()) - ABOVE_THE_TOP
    return float(energies[full].max() + energies[~full].min()) / 2
