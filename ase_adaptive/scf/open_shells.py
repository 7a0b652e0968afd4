"""How the on-site potential of PAW atoms enters the model of the response.

A change of D¹ moves an atom's open shell as a narrow local potential on that atom would. So the model adds such a
potential to δV, and the adjoint gives the atom's δρ_ij from the density that is pushed out there.
"""

import numpy as np

from ase_adaptive.basis.atomic_fields import Gaussian
from ase_adaptive.basis.grid import Grid
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.terms.density_matrices import DensityMatrices

# Of the Gaussian potential, over the radius of the sphere. A wider one would also move the states between the atoms.
WIDTH = 0.2


class OpenShells:
    def __init__(self, matrices: DensityMatrices, coarse: Grid) -> None:
        positions, q = matrices.overlap.structure.positions, np.linspace(0, coarse.radius, 101)
        self.name, self._size = matrices.name, matrices.size
        self._shells = [(s, s.augmentation.spherical(s.pseudo.atom.matrices[1])) for s in matrices.species]
        # For each atom, the field whose mean over the open shell is 1.
        fields = np.zeros((len(positions), len(coarse)), np.complex64)
        for species in matrices.species:
            shape, shell = Gaussian(1.0, WIDTH * species.augmentation.radius), species.pseudo.atom.spin_density
            mean = (q * q * shape.form_factor(q)) @ shell.form_factor(q) * q[1] / (2 * np.pi**2)
            form = shape.form_factor(np.sqrt(coarse.g2)) * coarse.scale / (mean * coarse.volume)
            for atom in species.atoms:
                fields[atom] = form * np.exp(-2j * np.pi * (coarse.miller @ positions[atom]))
        self._fields = fields.view(np.float32)

    def potential(self, onsite: Real) -> Complex:
        shifts = np.zeros((len(onsite), len(self._fields)), np.float32)
        for species, shell in self._shells:
            shifts[:, species.atoms] = species.of(onsite) @ shell
        return (shifts @ self._fields).view(np.complex64)

    def matrices(self, densities: Complex) -> Real:
        charges = densities.view(float).astype(np.float32) @ self._fields.T
        result = np.zeros((len(densities), self._size))
        for species, shell in self._shells:
            species.of(result)[...] = charges[:, species.atoms, None] * shell
        return result
