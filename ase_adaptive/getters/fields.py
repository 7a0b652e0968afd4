"""Fields on the grid, and the work functions that follow from them."""

from __future__ import annotations

import warnings

import numpy as np
from ase.calculators.calculator import CalculatorSetupError
from ase.units import Bohr, Hartree

from ase_adaptive.basis.basis import Block
from ase_adaptive.electrons.bands import Fields
from ase_adaptive.getters.bands import BandGetters
from ase_adaptive.getters.base import checked_index
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.properties.fields import electrostatic_potential, orbital_values, vacuum_levels
from ase_adaptive.vacuum import finite_axes, vacuum_cuts

# eV. A larger step across the middle of the vacuum, with no dipole layer there, is a field between the images.
FLAT_VACUUM = 0.005


class FieldGetters(BandGetters):
    def get_number_of_grid_points(self) -> Integers:
        return np.array(self._solved.model.basis.grid.shape)

    def get_pseudo_wave_function(self, band: int = 0, kpt: int = 0, spin: int = 0, pad: bool = True) -> Array:
        """With its Bloch phase and ∫|ψ|² = 1. Real at Γ, and at any k that is half a reciprocal lattice vector."""
        spectrum = self._view().spectrum
        basis = spectrum.basis
        block = Block(checked_index("spin", spin, basis.spins), checked_index("kpt", kpt, len(basis.kpoints)))
        with self._working():
            row = spectrum.orbital(block, checked_index("band", band, spectrum.count))
        return orbital_values(basis.grid, basis.spheres[block.k], row) / Bohr**1.5

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> Real:
        """Valence electrons per Å³, of one spin or of both."""
        density = self._solved.state.electrons.density
        field = density.total if spin is None else self._of_spin(density, spin) * len(density.smooth) / 2
        return self._solved.model.basis.grid.to_real(field) / Bohr**3

    def get_spin_density(self) -> Real:
        """Up minus down, per Å³."""
        return self.get_pseudo_density(0) - self.get_pseudo_density(1)

    def get_effective_potential(self, spin: int = 0, pad: bool = True) -> Real:
        """The local part of the Kohn-Sham potential that the eigenvalues belong to."""
        basis = self._solved.model.basis
        return basis.grid.to_real(self._of_spin(Fields.of(self._solved.state.v_in, basis), spin)) * Hartree

    def get_electrostatic_potential(self) -> Real:
        """As an electron's energy, with the zero of the eigenvalues."""
        with self._working() as solution:
            return solution.model.basis.grid.to_real(electrostatic_potential(solution.model, solution.state)) * Hartree

    def get_vacuum_levels(self) -> Real:
        """The electrostatic potential below and above a slab, along the lattice vector that crosses the vacuum."""
        plan = self._solved.plan
        axes = np.flatnonzero(finite_axes(plan.atoms))
        if plan.choices.dipole_axis is None and len(axes) != 1:
            raise CalculatorSetupError(f"A work function needs a slab, with vacuum along one axis, not {len(axes)}.")
        if plan.settings.charge:
            raise CalculatorSetupError("A charged slab has no vacuum level, and so no work function.")
        axis = int(axes[0]) if plan.choices.dipole_axis is None else plan.choices.dipole_axis
        with self._working() as solution:
            potential = electrostatic_potential(solution.model, solution.state)
        levels = vacuum_levels(solution.model.basis.grid, potential, axis, vacuum_cuts(plan.atoms)[axis]) * Hartree
        if plan.choices.dipole_axis is None and abs(levels[1] - levels[0]) > FLAT_VACUUM:
            warnings.warn(
                "The potential slopes in the vacuum, so these levels are not those of the two surfaces. "
                "Pass electrostatics='dipole'.",
                stacklevel=2,
            )
        return levels

    def get_work_functions(self) -> Real:
        """Of the lower and the upper surface of a slab: the vacuum levels less the Fermi level."""
        return self.get_vacuum_levels() - self.get_fermi_level()

    @staticmethod
    def _of_spin(fields: Fields, spin: int) -> Array:
        return fields.smooth[[0, -1][checked_index("spin", spin, 2)]]
