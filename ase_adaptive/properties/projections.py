"""The share of each band in the atoms' orthogonalised orbitals. Löwdin, J. Chem. Phys. 18, 365 (1950)."""

import numpy as np

from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import inverse_square_root
from ase_adaptive.properties.spectrum import Spectrum
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.occupation_matrices import projection_orbitals

LETTERS = "spdf"


def lowdin_weights(spectrum: Spectrum) -> Real:
    """Shape (spin, k, band, atom, l). On a mesh, each k-point has the mean over the points that it stands for."""
    structure = spectrum.model.structure
    functions = projection_orbitals(structure)
    atoms, _, degrees, _ = functions.labels.T

    def weights(sphere: Sphere, orbitals: Array, team: Team) -> Real:
        # The real forms of a sphere would mix an atom with its partner under inversion.
        plain = sphere.as_complex()
        atomic = functions.rows(plain, np.dtype(complex), team)
        with_overlap = spectrum.model.overlap.apply(plain, atomic, team)
        raw = sphere.distribution.overlaps(with_overlap, sphere.to_plane_waves(orbitals).astype(complex), team)
        sums = np.zeros((len(structure), len(LETTERS), len(orbitals)))
        lowdin = inverse_square_root(sphere.distribution.overlaps(atomic, with_overlap, team))
        np.add.at(sums, (atoms, degrees), abs(lowdin @ raw) ** 2)
        return np.moveaxis(sums, -1, 0)

    table = spectrum.table((len(structure), len(LETTERS)), weights)
    for images in (spectrum.symmetry.shift_images, spectrum.symmetry.images):
        table = sum((table[..., order, :] for order in images), np.zeros_like(table)) / len(images)
    return table
