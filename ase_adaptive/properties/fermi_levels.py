"""The Fermi level that is reported: that of the SCF in a metal, and the middle of the gap otherwise."""

import numpy as np

from ase_adaptive.electrons.occupations import COUNT_TOLERANCE, Filling, Occupations, middle_of_gap
from ase_adaptive.numerics.arrays import Real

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
            levels[channels] = middle_of_gap(eigenvalues[channels], fractions)
    return levels


def common_level(levels: Real, occupations: Occupations, eigenvalues: Real) -> float:
    """One level for both spins. With a fixed moment it is in the gap that they share, or else their mean."""
    fractions = occupations.fractions[..., : eigenvalues.shape[2]]
    if levels[0] != levels[-1] and _whole(fractions):
        full = fractions > 0.5
        if eigenvalues[full].max() < eigenvalues[~full].min(initial=np.inf):
            return middle_of_gap(eigenvalues, fractions)
    return float(levels.mean())


def occupations_at(filling: Filling, levels: Real, eigenvalues: Real) -> Real:
    """From 0 to 1, for bands away from the k-points that fixed the levels.

    The level of a reservoir that is all empty or all full lies just beside its bands, and does not tell how they fill.
    """
    heights, smearing = eigenvalues - levels[:, None, None], filling.smearing
    fractions = (heights < 0).astype(float) if smearing is None else smearing.occupation(heights / smearing.width)
    for channels, count in filling.reservoirs(len(levels)):
        if count < COUNT_TOLERANCE:
            fractions[channels] = 0
        elif filling.bands is not None and count > filling.bands * len(levels[channels]) - COUNT_TOLERANCE:
            fractions[channels] = np.arange(eigenvalues.shape[2]) < filling.bands
    return fractions


def _whole(fractions: Real) -> bool:
    return bool((np.minimum(abs(fractions), abs(1 - fractions)) < WHOLE).all())
