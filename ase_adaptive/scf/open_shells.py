"""How the on-site potential of PAW atoms enters the model of the response.

A change of D¹ moves an atom's open shell as a local potential of that shell's shape would. So the model adds that
potential to δV, and the adjoint gives the atom's δρ_ij from the density that leaves the shell.
"""

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Gaussian, Sites
from ase_adaptive.basis.grid import Grid
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.terms.density_matrices import DensityMatrices

WIDTH = 0.3
GAIN = 1.0


class OpenShells:
    def __init__(self, matrices: DensityMatrices, coarse: Grid) -> None:
        self.name, self._size, self._sites = matrices.name, matrices.size, Sites(coarse, matrices.overlap.structure)
        self._shells = [(s, s.augmentation.spherical(s.pseudo.atom.matrices[1])) for s in matrices.species]
        q = np.linspace(0, coarse.radius, 101)
        self._shapes = {}
        for s in matrices.species:
            width = WIDTH * s.augmentation.radius
            mean = (
                (q * q * Gaussian(1, width).form_factor(q) * s.pseudo.atom.spin_density.form_factor(q)).sum()
                * q[1]
                / (2 * np.pi**2)
            )
            self._shapes[s.pseudo] = Gaussian(GAIN / mean, width)

    def potential(self, onsite: Real) -> Complex:
        shifts = np.zeros((len(onsite), len(self._sites.structure)))
        for species, shell in self._shells:
            shifts[:, species.atoms] = species.of(onsite) @ shell
        return np.array([AtomicField(self._sites, self._shapes.get, of_spin).field for of_spin in shifts])

    def matrices(self, densities: Complex) -> Real:
        charges = np.array([AtomicField(self._sites, self._shapes.get).overlaps(field) for field in densities])
        result = np.zeros((len(densities), self._size))
        for species, shell in self._shells:
            species.of(result)[...] = charges[:, species.atoms, None] * shell
        return result
