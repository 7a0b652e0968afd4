"""The occupation matrices of atomic shells, on Löwdin-orthogonalised orbitals."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.spin import Spin
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.hamiltonian import Separable
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.harmonics import rotation_matrix
from ase_adaptive.numerics.linalg import combine, inverse_square_root
from ase_adaptive.numerics.pauli import by_axis, density_rows
from ase_adaptive.pseudo.base import AtomicOrbital, projection_shells
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Operator, sum_over_blocks

# Electrons that a Hartree of potential pushes out of one orbital of one spin, beyond those that the SCF's model
# finds from the bands.
ONSITE_SCREENING = 0.07


def projection_orbitals(structure: Structure) -> AtomicFunctions:
    return AtomicFunctions(structure, {p: [o.radial for o in projection_shells(p)] for p in structure.species})


@dataclass(frozen=True)
class HubbardSite:
    atom: int
    shell: int  # its number in projection_shells
    u: float


class OccupationMatrices:
    """n_mm′ = Σ f ⟨φ_m|ψ⟩⟨ψ|φ_m′⟩ of all sites in a row: the component of the mixed vector that U needs.

    It has the rows of a density. With spinors the matrices are complex, and are held as ``Spin.stored`` says.
    """

    name = "hubbard"

    def __init__(self, structure: Structure, symmetry: Symmetry, sites: Sequence[HubbardSite], spin: Spin) -> None:
        self._structure, self._symmetry, self.sites, self._spin = structure, symmetry, sites, spin
        self.orbitals, self.overlap = projection_orbitals(structure), Overlap(structure)
        labels = self.orbitals.labels
        rows = [np.flatnonzero((labels[:, 0] == site.atom) & (labels[:, 1] == site.shell)) for site in sites]
        self.rows, self._sizes = np.concatenate(rows), [len(some) for some in rows]
        owner = np.repeat(np.arange(len(sites)), self._sizes)
        self._same_site = owner[:, None] == owner  # picks the stored entries out of one block-diagonal matrix
        self.strengths = np.repeat([site.u for site in sites], np.square(self._sizes))
        self.identity = np.eye(len(owner))[self._same_site]
        self.size = len(self.identity)

    def of_bands(self, bands: Bands) -> Real:
        spin = self._spin

        def matrices(block: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            amplitudes = sphere.project(self.projectors(sphere, orbitals.dtype, team), orbitals, team)
            result, products = np.zeros((spin.densities, self.size)), (amplitudes * weights) @ amplitudes.conj().T
            result[spin.rows_of(block.spin)] = spin.stored(spin.in_rows(products))[:, self._same_site]
            return result

        return self.symmetrised(sum_over_blocks(bands, (spin.densities, self.size), matrices))

    def of_free_atoms(self, moments: Real, rows: int) -> Real:
        """Spherical shells with the free atom's electrons, polarised as far as the moment asks and the shell allows."""
        shares = []
        for site, size in zip(self.sites, self._sizes, strict=True):
            electrons = projection_shells(self._structure.pseudos[site.atom])[site.shell].occupation
            moment, most = by_axis(moments, rows)[:, site.atom], min(electrons, 2 * size - electrons)
            length = float(np.linalg.norm(moment))
            shares.append(density_rows(electrons, moment / length * most if length > max(most, 0) else moment) / size)
        return np.repeat(np.transpose(shares), np.square(self._sizes), axis=1) * self.identity

    def site_matrices(self, stored: Real) -> list[Real]:
        """Of one row, or of each of several."""
        parts = np.split(stored, np.cumsum(np.square(self._sizes))[:-1], axis=-1)
        return [part.reshape(*stored.shape[:-1], size, size) for part, size in zip(parts, self._sizes, strict=True)]

    def occupations(self, values: Real) -> list[Array]:
        """For each site, a matrix for each spin channel, with eigenvalues from 0 to 1."""
        return [self._spin.occupations(self._spin.hermitian(matrices)) for matrices in self.site_matrices(values)]

    def shell_entries(self) -> list[tuple[int, AtomicOrbital, Integers]]:
        entries = np.split(np.arange(self.size), np.cumsum(np.square(self._sizes))[:-1])
        shells = (projection_shells(self._structure.pseudos[site.atom])[site.shell] for site in self.sites)
        return [(site.atom, shell, own) for site, shell, own in zip(self.sites, shells, entries, strict=True)]

    def symmetrised(self, values: Real) -> Real:
        symmetry, matrices = self._symmetry, self.site_matrices(values)
        number = {(site.atom, site.shell): i for i, site in enumerate(self.sites)}

        def at_images(images: Array) -> Iterator[Real]:
            for site in self.sites:
                yield np.stack([matrices[number[atom, site.shell]] for atom in images[:, site.atom]], axis=1)

        matrices = [stack.mean(axis=1) for stack in at_images(symmetry.shift_images)]
        stacks = zip((self._turns[size] for size in self._sizes), at_images(symmetry.images), strict=True)
        return _joined(symmetry.average_matrices(turns.mT @ stack @ turns) for turns, stack in stacks)

    def conjugated(self, values: Real) -> Real:
        return _joined(matrices.mT for matrices in self.site_matrices(values))

    def image(self, values: Real, rotation: Real, images: Integers) -> Real | None:
        number = {(site.atom, site.shell, site.u): i for i, site in enumerate(self.sites)}
        matrices, parts = self.site_matrices(values), []
        for site, size in zip(self.sites, self._sizes, strict=True):
            if (source := number.get((int(images[site.atom]), site.shell, site.u))) is None:
                return None
            turn = rotation_matrix(size // 2, rotation)
            parts.append(turn.T @ matrices[source] @ turn)
        return _joined(parts)

    def model_screening(self, potential: Real) -> Real:
        return ONSITE_SCREENING * 2 / len(potential) * potential

    def model_kernel(self, change: Real) -> Real:
        """It is exact."""
        return -self.strengths * change * len(change) / 2

    def projectors(self, sphere: Sphere, dtype: np.dtype, team: Team) -> Array:
        """S times the orthogonalised orbitals of the sites."""
        atomic = self.orbitals.rows(sphere, dtype, team)
        lowdin = inverse_square_root(self.overlap.gram(sphere, atomic, team))[:, self.rows]
        return self.overlap.apply(sphere, combine(lowdin, atomic, team), team)

    def operator(self, potentials: Real) -> Operator:
        couplings = self.couplings(potentials)
        return lambda spin, sphere, team: [Separable(partial(self.projectors, sphere, team=team), couplings[spin])]

    def couplings(self, potentials: Real) -> list[Array]:
        """For each spin channel, one matrix on the projectors of all sites."""
        matrices = np.zeros((len(potentials), *self._same_site.shape))
        matrices[:, self._same_site] = potentials
        return [self._spin.operator(self._spin.hermitian(matrices), channel) for channel in range(self._spin.channels)]

    @cached_property
    def _turns(self) -> dict[int, Real]:
        return {size: rotation_matrix(size // 2, self._symmetry.cartesian_rotations) for size in set(self._sizes)}


def _joined(matrices: Iterable[Real]) -> Real:
    return np.hstack([of_site.reshape(len(of_site), -1) for of_site in matrices])
