"""The on-site density matrices ρ_ij = Σ f ⟨ψ|p_i⟩⟨p_j|ψ⟩ of ultrasoft and PAW atoms, and the charge they add."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.multipole_fields import MultipoleField
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.numerics.arrays import Array, Complex, Integers, Real
from ase_adaptive.numerics.harmonics import rotation_matrix
from ase_adaptive.numerics.pauli import by_axis, density_rows
from ase_adaptive.pseudo.augmentation import Augmentation
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.runtime.threads import Team


@dataclass(frozen=True, eq=False)
class Species:
    """The atoms of one data set."""

    pseudo: Pseudopotential
    augmentation: Augmentation
    atoms: Integers
    rows: slice  # of the overlap's projectors
    entries: slice  # of the component
    charges: MultipoleField

    def of(self, values: Real) -> Real:
        """Its part of the component, of shape (row, atom, pair)."""
        return values[:, self.entries].reshape(len(values), len(self.atoms), -1)

    def by_atom(self, amplitudes: Array, components: int) -> Array:
        """Its part of those on the overlap's projectors, of shape (atom, projector × component, orbital)."""
        own = amplitudes[components * self.rows.start : components * self.rows.stop]
        return own.reshape(len(self.atoms), len(own) // len(self.atoms), own.shape[1])


class DensityMatrices:
    """The component of the mixed vector. Each matrix is packed, so that the dot product of two is their trace."""

    name = "augmentation"

    def __init__(self, sites: Sites, symmetry: Symmetry, team: Team) -> None:
        self.overlap, self._symmetry, self._waves = Overlap(sites.structure), symmetry, len(sites.grid)
        self.species: list[Species] = []
        row = self.size = 0
        for pseudo, atoms in sites.structure.species.items():
            if augmentation := pseudo.augmentation:
                rows = slice(row, row := row + len(atoms) * len(augmentation.overlap))
                entries = slice(self.size, self.size + len(atoms) * len(augmentation.multipoles))
                charges = MultipoleField(sites, atoms, augmentation.radials, team)
                self.species.append(Species(pseudo, augmentation, atoms, rows, entries, charges))
                self.size = entries.stop
        self._last: tuple[Real, dict[bool, Complex]] | None = None

    def of_bands(self, bands: Bands, weights: Real | None = None) -> Real:
        """With other ``weights`` than the occupations, for a local density of states."""
        basis, spin, shares = bands.basis, bands.basis.spin, bands.weights if weights is None else weights

        def matrices(block: Block, team: Team) -> Real:
            chosen, result = np.flatnonzero(shares[block]), np.zeros((spin.densities, self.size))
            if len(chosen):
                some = slice(chosen[0], chosen[-1] + 1)
                amplitudes = self.overlap.projectors.project(basis.spheres[block.k], bands.orbitals[block][some], team)
                for species in self.species:
                    by_atom = species.by_atom(amplitudes, spin.components)
                    products = spin.in_rows((by_atom * shares[block][some]) @ by_atom.conj().mT).real
                    species.of(result)[spin.rows_of(block.spin)] = species.augmentation.packed(products)
            return result

        total = sum(basis.map_light(matrices, list(bands.orbitals)), np.zeros((spin.densities, self.size)))
        return self.symmetrised(basis.sum_over_groups(total))

    def of_free_atoms(self, moments: Real, rows: int) -> Real:
        values = np.zeros((rows, self.size))
        for species in self.species:
            charge, spin = (species.augmentation.spherical(matrix) for matrix in species.pseudo.atom.matrices)
            species.of(values)[...] = density_rows(charge, by_axis(moments[species.atoms], rows)[..., None] * spin)
        return values

    def symmetrised(self, values: Real) -> Real:
        if self._symmetry.is_trivial:
            return values
        result = np.empty_like(values)
        for species, turns in zip(self.species, self._turns, strict=True):
            shifted, turned = (
                np.searchsorted(species.atoms, images[:, species.atoms])
                for images in (self._symmetry.shift_images, self._symmetry.images)
            )
            matrices = species.augmentation.unpacked(species.of(values)[:, shifted].mean(axis=1))
            total = self._symmetry.average_matrices(turns.mT[:, None] @ matrices[:, turned] @ turns[:, None])
            species.of(result)[...] = species.augmentation.packed(total)
        return result

    def image(self, values: Real, rotation: Real, images: Integers) -> Real:
        result = np.empty_like(values)
        for species in self.species:
            augmentation, turn = species.augmentation, _turns(species.augmentation, rotation)
            moved = species.of(values)[:, np.searchsorted(species.atoms, images[species.atoms])]
            species.of(result)[...] = augmentation.packed(turn.T @ augmentation.unpacked(moved) @ turn)
        return result

    def model_screening(self, potential: Real) -> Real:
        """The model has these matrices from the bands, and their kernel from the spheres."""
        return np.zeros_like(potential)

    def model_kernel(self, change: Real) -> Real:
        return np.zeros_like(change)

    def charge(self, values: Real, outside_xc: bool = False) -> Complex | float:
        """n̂ = Σ ρ_ij Q_ij; or just the part of it that exchange and correlation do not see.

        The last result is kept, since the density and then that term ask for the same one.
        """
        if self._last is None or self._last[0] is not values:
            parts: dict[bool, Complex] = {}
            for species, coefficients in self._multipoles(values, False):
                in_xc = species.augmentation.in_xc
                parts[in_xc] = species.charges.field(coefficients) + parts.get(in_xc, 0)
            self._last = values, parts
        return self._last[1].get(False, 0.0) + (0.0 if outside_xc else self._last[1].get(True, 0.0))

    def integrals(self, potentials: Complex, outside_xc: bool = False) -> Real:
        """∫ V Q_ij: the adjoint of ``charge``."""
        result = np.zeros((len(potentials), self.size))
        for species in self._chosen(outside_xc):
            species.of(result)[...] = species.charges.integrals(potentials) @ species.augmentation.multipoles.T
        return result

    def charge_gradients(self, values: Real, potentials: Complex, outside_xc: bool = False) -> Real:
        """∂/∂τ ∫ V n̂ at fixed ρ_ij."""
        result = np.zeros((len(self.overlap.structure), 3))
        for species, coefficients in self._multipoles(values, outside_xc):
            result[species.atoms] = species.charges.gradients(coefficients, potentials)
        return result

    def charge_strain_derivative(self, values: Real, potentials: Complex, outside_xc: bool = False) -> Real:
        parts = (s.charges.strain_derivative(c, potentials) for s, c in self._multipoles(values, outside_xc))
        return sum(parts, np.zeros((3, 3)))

    def _chosen(self, outside_xc: bool) -> list[Species]:
        return [species for species in self.species if not (outside_xc and species.augmentation.in_xc)]

    def _multipoles(self, values: Real, outside_xc: bool) -> Iterator[tuple[Species, Real]]:
        for species in self._chosen(outside_xc):
            yield species, species.of(values) @ species.augmentation.multipoles

    @cached_property
    def _turns(self) -> list[Real]:
        return [_turns(species.augmentation, self._symmetry.cartesian_rotations) for species in self.species]


def _turns(augmentation: Augmentation, rotations: Real) -> Real:
    """The matrix on the projectors of one atom, for a rotation or for each of a stack."""
    turn, start = np.zeros((*rotations.shape[:-2], *augmentation.overlap.shape)), 0
    for l in augmentation.degrees:
        block = slice(start, start := start + 2 * l + 1)
        turn[..., block, block] = rotation_matrix(l, rotations)
    return turn
