"""Moments may pass through zero on the way. Reversing them all gives an equivalent state, with the user's signs."""

from ase_adaptive.basis.basis import Block
from ase_adaptive.electrons.bands import Bands, Levels
from ase_adaptive.electrons.fields import Fields, Layout
from ase_adaptive.electrons.occupations import Occupations
from ase_adaptive.electrons.solver import Guess
from ase_adaptive.numerics.arrays import Real

# Moments that have less energy than this in the starting field have as good as vanished, and have no sign.
LEAST_ZEEMAN_ENERGY = 1e-4


def reversed_spins(layout: Layout, vector: Real) -> Real:
    fields = layout.split(vector)
    return Fields(fields.smooth[::-1], {name: part[::-1] for name, part in fields.others.items()}).flat()


def opposes(layout: Layout, density: Real, potential: Real) -> bool:
    """Whether the moments point against those that made the potential."""
    return bool((potential - reversed_spins(layout, potential)) @ density / 2 > LEAST_ZEEMAN_ENERGY)


def reversed_guess(bands: Bands) -> Guess:
    """A rank that lacks the other spin of a k-point starts that block from the atoms."""
    orbitals = {Block(1 - block.spin, block.k): rows for block, rows in bands.orbitals.items()}
    filled = bands.occupations
    occupations = Occupations(filled.fractions[::-1], filled.fermi_levels[::-1], filled.minus_ts)
    levels = Levels(bands.basis.kpoints.points, bands.eigenvalues[::-1], occupations)
    return Guess(bands.count, {block: orbitals[block] for block in bands.basis.blocks if block in orbitals}, levels)
