"""Point ions in a neutralising background. Ewald, Ann. Phys. 369, 253 (1921)."""

from functools import cached_property

import numpy as np

from ase_adaptive.basis.atomic_fields import Sites, gaussian_ions
from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.special import erfc
from ase_adaptive.terms.base import Contribution, Term

# erfc of this is 2e-17.
REACH = 6.0


class Ewald(Term):
    """The Hartree energy of Gaussian ions, plus what point ions have beyond that at short range."""

    name = "Ewald"

    def __init__(self, sites: Sites) -> None:
        self._grid, self._structure = sites.grid, sites.structure
        self._ions, width = gaussian_ions(sites)
        self._eta = 1 / (2 * width)

    def evaluate(self, density: Fields) -> Contribution:
        self_energy = self._eta / np.sqrt(np.pi) * (self._structure.charges**2).sum()
        return Contribution(float(self._smooth_energy + self._short_range[0] - self_energy))

    def forces(self, electrons: Electrons) -> Real:
        return self._short_range[1] - self._ions.gradients(self._grid.coulomb * self._ions.field)

    def stress(self, electrons: Electrons) -> Real:
        potential = self._grid.coulomb * self._ions.field
        smooth = self._grid.tensor(np.abs(potential) ** 2) / (4 * np.pi) + self._ions.strain_derivative(potential)
        return (smooth - self._smooth_energy * np.eye(3) + self._short_range[2]) / self._grid.volume

    @cached_property
    def _smooth_energy(self) -> float:
        background = np.pi * self._structure.charges.sum() ** 2 / (2 * self._eta**2 * self._grid.volume)
        return self._grid.integrate(self._grid.coulomb * self._ions.field, self._ions.field) / 2 - background

    @cached_property
    def _short_range(self) -> tuple[float, Real, Real]:
        """Energy, forces and strain derivative of ½ Σ Z Z′ erfc(η r) / r."""
        cell, positions, charges = self._structure.cell, self._structure.positions, self._structure.charges
        reach = (REACH / self._eta * np.linalg.norm(np.linalg.inv(cell), axis=0) + 0.5).astype(int)
        lattice = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ cell
        energy, forces, virial = 0.0, np.zeros((len(charges), 3)), np.zeros((3, 3))
        for atom, position in enumerate(positions):
            vectors = (nearest_image(position - positions) @ cell)[:, None] + lattice
            distances = np.sqrt(np.einsum("alx,alx->al", vectors, vectors))
            near = (distances > 1e-9) & (distances < REACH / self._eta)
            vectors, r, products = vectors[near], distances[near], charges[atom] * charges[np.nonzero(near)[0]]
            pair = erfc(self._eta * r) / r
            push = products * (pair + 2 * self._eta / np.sqrt(np.pi) * np.exp(-((self._eta * r) ** 2))) / r**2
            energy += products @ pair / 2
            forces[atom] = push @ vectors
            virial -= (vectors.T * push) @ vectors / 2
        return energy, forces, virial
