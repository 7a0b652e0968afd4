"""The vectors on which the model of the response acts: the long waves of the fields, and what belongs to atoms."""

from functools import cached_property

import numpy as np

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.scf.response.atom_fields import AtomFields
from ase_adaptive.scf.response.atom_shells import response_radius

# The local part of the screening has died out by this wave number.
LOCAL_RADIUS = 3.5


class ResponseSpace:
    def __init__(self, model: Model) -> None:
        radius = response_radius(model.structure.species, model.filling.smearing, len(model.basis.kpoints.all_points))
        self.model, self.grid = model, model.basis.grid.coarser(radius)
        self.layout = model.layout.shortened(len(self.grid))
        self.local_grid = model.basis.grid.coarser(LOCAL_RADIUS)
        positions = model.structure.positions
        self._charges = [
            (species, AtomFields(self.grid, positions[species.atoms], species.augmentation.radials))
            for species in model.matrices.species
        ]

    @cached_property
    def entries(self) -> Integers:
        """Their places in a whole flat vector."""
        return self.model.layout.leading_entries(len(self.grid))

    @cached_property
    def of_channels(self) -> Integers:
        """For each spin channel, its entries."""
        entries = np.arange(len(self.entries))
        return np.hstack(
            [entries[where].reshape(self.model.basis.spin.channels, -1) for where in self.layout.slices.values()]
        )

    def add_charges(self, density: Fields, sign: int = 1, outside_xc: bool = False) -> None:
        """Add the augmentation charge n̂ of the density matrices, or only that which the functional does not see."""
        for species, fields in self._charges:
            if not (outside_xc and species.augmentation.in_xc):
                matrices = species.of(density.others[self.model.matrices.name])
                density.smooth[...] += fields.fields(sign * matrices @ species.augmentation.multipoles)

    def add_integrals(self, potential: Fields, sign: int = 1, outside_xc: bool = False) -> None:
        """The adjoint: add ∫ V Q_ij to the on-site potentials."""
        for species, fields in self._charges:
            if not (outside_xc and species.augmentation.in_xc):
                integrals = fields.integrals(potential.smooth) @ species.augmentation.multipoles.T
                species.of(potential.others[self.model.matrices.name])[...] += sign * integrals

    def symmetrised(self, flat: Real) -> Real:
        if self.model.symmetry.is_trivial:
            return flat
        fields = self.layout.split(flat)
        others = {part.name: part.symmetrised(fields.others[part.name]) for part in self.model.components}
        return Fields(self.model.stars.symmetrised(fields.smooth), others).flat()
