"""A model of the Hartree-xc kernel K: on the coarse grid, and inside the spheres of PAW atoms."""

import numpy as np

from ase_adaptive.basis.kernels.base import Filter
from ase_adaptive.basis.multiplier import MatrixMultiplier, multiplied
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.response.lda_kernel import lda_kernel
from ase_adaptive.scf.response.local import local_means
from ase_adaptive.scf.response.space import ResponseSpace
from ase_adaptive.scf.response.sphere_kernel import SphereKernel

# The xc kernel fades out from this share of the grid's radius on. A sharp cut would ring into the
# vacuum, where the kernel is large.
TAPER = 0.75


class Kernel:
    def __init__(self, space: ResponseSpace, density: Fields) -> None:
        self._space, model = space, space.model
        self._name, basis, smooth = model.matrices.name, model.basis, density.smooth
        if model.matrices.species:
            smooth = smooth - model.matrices.charge(density.others[self._name], outside_xc=True)
        means = local_means(smooth + model.xc.core / basis.spin.densities, basis.grid, space.grid, basis.team)
        self._xc = MatrixMultiplier(space.grid, lda_kernel(means), basis.is_compiled)
        fading = np.clip((np.sqrt(space.grid.g2) / space.grid.radius - TAPER) / (1 - TAPER), 0, 1)
        self._taper = Filter(np.cos(np.pi / 2 * fading))
        self._dipoles = [field[: len(space.grid)] for term in model.terms for field in term.dipole_fields()]
        self._spheres = [
            (
                species,
                SphereKernel(
                    species.augmentation, species.of(density.others[self._name]), model.xc.functional.uses_gradient
                ),
            )
            for species in model.matrices.species
            if species.augmentation.waves
        ]

    def apply(self, vector: Real) -> Real:
        space, team = self._space, self._space.model.basis.team
        density, flat = space.layout.split(vector.copy()), np.zeros_like(vector)
        result, hartree = space.layout.split(flat), space.grid.coulomb * density.total
        for field in self._dipoles:
            hartree += space.grid.integrate(field, density.total) * field
        # Exchange and correlation may not see the augmentation charge.
        space.add_charges(density, -1, outside_xc=True)
        result.smooth[...] = multiplied([(self._xc, self._taper)], density.smooth, team)
        space.add_integrals(result, -1, outside_xc=True)
        result.smooth[...] += hartree
        for part in space.model.components:
            result.others[part.name][...] += part.model_kernel(density.others[part.name])
        for species, sphere in self._spheres:
            species.of(result.others[self._name])[...] += sphere.apply(species.of(density.others[self._name]))
        return space.symmetrised(flat)
