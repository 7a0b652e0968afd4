"""The image of a component of the mixed vector, under an operation that need not be a symmetry of the structure."""

import numpy as np

from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.numerics.harmonics import rotation_matrix
from ase_adaptive.terms.base import Component
from ase_adaptive.terms.density_matrices import DensityMatrices
from ase_adaptive.terms.hubbard import OccupationMatrices


def component_image(component: Component, values: Real, rotation: Real, images: Integers) -> Real | None:
    """For a Cartesian rotation that sends each atom to one of ``images``. None if the component has no such image."""
    if isinstance(component, DensityMatrices):
        return _of_density_matrices(component, values, rotation, images)
    if isinstance(component, OccupationMatrices):
        return _of_occupations(component, values, rotation, images)
    return None


def _of_density_matrices(component: DensityMatrices, values: Real, rotation: Real, images: Integers) -> Real:
    result = np.empty_like(values)
    for species in component.species:
        augmentation, end = species.augmentation, 0
        matrices = augmentation.unpacked(species.of(values)[:, np.searchsorted(species.atoms, images[species.atoms])])
        for l in augmentation.degrees:
            shell, turn = slice(end, end := end + 2 * l + 1), rotation_matrix(l, rotation)
            matrices[..., shell, :] = turn.T @ matrices[..., shell, :]
            matrices[..., shell] = matrices[..., shell] @ turn
        species.of(result)[...] = augmentation.packed(matrices)
    return result


def _of_occupations(component: OccupationMatrices, values: Real, rotation: Real, images: Integers) -> Real | None:
    number = {(site.atom, site.shell, site.u): i for i, site in enumerate(component.sites)}
    by_spin, parts = [component.site_matrices(stored) for stored in values], []
    for site in component.sites:
        if (source := number.get((int(images[site.atom]), site.shell, site.u))) is None:
            return None
        matrices = np.array([of_sites[source] for of_sites in by_spin])
        turn = rotation_matrix(matrices.shape[1] // 2, rotation)
        parts.append((turn.T @ matrices @ turn).reshape(len(values), -1))
    return np.hstack(parts)
