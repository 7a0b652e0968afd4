"""Moments may pass through zero on the way. Reversing them all gives an equivalent state, with the user's signs."""

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.electrons.bands import Bands, Levels
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.occupations import Occupations
from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import row_map
from ase_adaptive.terms.base import ComplexComponent

# Moments that have less energy than this in the starting field have as good as vanished, and have no sign.
LEAST_ZEEMAN_ENERGY = 1e-4


def reversed_spins(model: Model, vector: Real) -> Real:
    """A density or a potential under time reversal."""
    fields, spin = model.layout.split(vector), model.basis.spin
    reversal = row_map(-np.eye(spin.densities - 1))
    others = {name: reversal @ part for name, part in fields.others.items()}
    for part in model.components:
        if spin.has_spinors and isinstance(part, ComplexComponent):
            others[part.name] = part.conjugated(others[part.name])
    return Fields(reversal @ fields.smooth, others).flat()


def opposes(model: Model, density: Real, potential: Real) -> bool:
    """Whether the moments point against those that made the potential."""
    return bool((potential - reversed_spins(model, potential)) @ density / 2 > LEAST_ZEEMAN_ENERGY)


def reversed_guess(bands: Bands) -> Guess:
    """A rank that lacks the other spin of a k-point starts that block from the atoms. So do spinors, which go to −k."""
    if bands.basis.spin.has_spinors:
        return Guess(bands.count, {})
    orbitals = {Block(1 - block.spin, block.k): rows for block, rows in bands.orbitals.items()}
    filled = bands.occupations
    occupations = Occupations(filled.fractions[::-1], filled.fermi_levels[::-1], filled.minus_ts)
    levels = Levels(bands.basis.kpoints.points, bands.eigenvalues[::-1], occupations)
    return Guess(bands.count, {block: orbitals[block] for block in bands.basis.blocks if block in orbitals}, levels)
