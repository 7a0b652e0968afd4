"""The start of an SCF that has no earlier one to learn from."""

import numpy as np

from ase_adaptive.electrons.bands import Fields
from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.driver import Start


def atomic_density(model: Model, moments: Real) -> Fields:
    """Free pseudo-atoms, scaled to the number of electrons, with the moments in their open shells."""
    charge = model.atomic_charge.field
    charge = charge * (model.filling.electrons / model.basis.grid.total(charge))
    if model.basis.spins == 1:
        smooth = charge[None]
    else:
        spin = model.atomic_spin(moments).field
        smooth = np.array([charge + spin, charge - spin]) / 2
    onsite = model.hubbard.atomic_matrices(moments, len(smooth)) if model.hubbard else np.zeros((len(smooth), 0))
    return Fields(smooth, onsite)


def atomic_potential(model: Model, moments: Real) -> Real:
    """The last one is kept, since both the start of an SCF and what is remembered of it refer to it."""
    known = model.free_atom_potential
    if known is None or not np.array_equal(known[0], moments):
        known = model.free_atom_potential = moments, model.potential(atomic_density(model, moments))
    return known[1].copy()


def cold_start(model: Model, moments: Real, bands: int) -> Start:
    return Start(atomic_potential(model, moments), Guess(bands, {}), None, "from free atoms")
