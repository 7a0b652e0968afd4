"""The share of each band in the atoms' orthogonalised orbitals. Löwdin, J. Chem. Phys. 18, 365 (1950)."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import inverse_square_root
from ase_adaptive.numerics.pauli import PAULI
from ase_adaptive.properties.spectrum import Spectrum
from ase_adaptive.properties.spin_expectations import mean_over_stars
from ase_adaptive.pseudo.elements import LETTERS
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.occupation_matrices import projection_orbitals


@dataclass(frozen=True, eq=False)
class Projections:
    """On a mesh, each k-point has the mean over the points that it stands for."""

    weights: Real  # (spin, k, band, atom, l)
    spins: Real | None  # of spinors: ⟨σ⟩ in those orbitals, with a last axis of 3


def lowdin_projections(spectrum: Spectrum) -> Projections:
    structure, symmetry, has_spinors = spectrum.model.structure, spectrum.symmetry, spectrum.basis.spin.has_spinors
    functions = projection_orbitals(structure)
    atoms, _, degrees, _ = functions.labels.T
    operators = np.array([np.eye(2), *PAULI]) if has_spinors else np.ones((1, 1, 1))
    shape = len(structure), len(LETTERS), len(operators)

    def of_bands(sphere: Sphere, orbitals: Array, team: Team) -> Real:
        # The real forms of a sphere would mix an atom with its partner under inversion.
        plain = sphere.as_complex()
        atomic = functions.rows(plain, np.dtype(complex), team)
        with_overlap = spectrum.model.overlap.apply(plain, atomic, team)
        components = sphere.to_plane_waves(sphere.split(orbitals)).astype(complex)
        raw = sphere.distribution.overlaps(with_overlap, components, team)
        lowdin = inverse_square_root(sphere.distribution.overlaps(atomic, with_overlap, team))
        amplitudes = (lowdin @ raw).reshape(len(raw), len(orbitals), sphere.components)
        sums = np.zeros((*shape, len(orbitals)))
        np.add.at(sums, (atoms, degrees), np.einsum("ina,xab,inb->ixn", amplitudes.conj(), operators, amplitudes).real)
        return np.moveaxis(sums, -1, 0)

    table = spectrum.table(shape, of_bands)
    weights = table[..., 0]
    for images in (symmetry.shift_images, symmetry.images):
        weights = sum((weights[..., order, :] for order in images), np.zeros_like(weights)) / len(images)
    spins = mean_over_stars(table[..., 1:].swapaxes(3, 4), symmetry).swapaxes(3, 4) if has_spinors else None
    return Projections(weights, spins)
