"""DFT+U. Dudarev et al., Phys. Rev. B 57, 1505 (1998), on Löwdin-orthogonalised atomic orbitals."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions, Derivative
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere, by_component, by_orbital
from ase_adaptive.basis.spin import Spin
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.hamiltonian import Separable
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.harmonics import rotation_matrix
from ase_adaptive.numerics.linalg import combine, inverse_square_root
from ase_adaptive.numerics.pauli import by_axis, density_rows
from ase_adaptive.pseudo.base import AtomicOrbital, projection_shells
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Contribution, Operator, Term, sum_over_blocks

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


class Hubbard(Term):
    """E = Σ U/2 tr(n − n²) over sites, with n a matrix in spin too."""

    name = "Hubbard U"

    def __init__(self, structure: Structure, symmetry: Symmetry, sites: Sequence[HubbardSite], spin: Spin) -> None:
        self._structure, self.matrices = structure, OccupationMatrices(structure, symmetry, sites, spin)
        self._orbitals, self.components = self.matrices.orbitals, [self.matrices]

    def evaluate(self, density: Fields) -> Contribution:
        matrices, spins = self.matrices, len(density.others[self.matrices.name])
        n = density.others[matrices.name] * spins / 2
        energy = np.sum(matrices.strengths * n * (matrices.identity - n)) / spins
        return Contribution(float(energy), others={matrices.name: matrices.strengths * (matrices.identity / 2 - n)})

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        return Contribution(others={self.matrices.name: self.matrices.model_kernel(change.others[self.matrices.name])})

    def operator(self, potential: Fields) -> Operator:
        return self.matrices.operator(potential.others[self.matrices.name])

    def occupations(self, density: Fields) -> dict[tuple[int, str], Array]:
        """From (atom, shell) to its matrices."""
        of_sites = self.matrices.occupations(density.others[self.matrices.name])
        return {
            (site.atom, projection_shells(self._structure.pseudos[site.atom])[site.shell].label): matrices
            for site, matrices in zip(self.matrices.sites, of_sites, strict=True)
        }

    def forces(self, electrons: Electrons) -> Real:
        return -self._derivative(electrons, (len(self._structure), 3), AtomicFunctions.gradients)

    def stress(self, electrons: Electrons) -> Real:
        return self._derivative(electrons, (3, 3), AtomicFunctions.strain_derivative) / self._structure.volume

    def _derivative(
        self,
        electrons: Electrons,
        shape: tuple[int, int],
        of_rows: Derivative,
    ) -> Real:
        """δE = 2 Re Σ_i ⟨δφ_i|χ_i⟩ for a change of the atomic orbitals φ, with O = ⟨φ|S|φ⟩ and V = ∂E/∂n:

            χ = S (Σ f |ψ⟩⟨ψ|S|φ⟩ O^(-1/2) V O^(-1/2) + φ (X + X†)), and likewise for a change of S.

        X is the derivative through O^(-1/2). In the eigenvectors of O, whose eigenvalues are z,
        δO^(-1/2)_ij = −δO_ij / (√z_i √z_j (√z_i + √z_j)): Timrov et al., Phys. Rev. B 102, 235159 (2020).
        """
        matrices, overlap = self.matrices, self.matrices.overlap
        couplings = matrices.couplings(self.evaluate(electrons.density).others[matrices.name])

        def derivative(block: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            atomic = self._orbitals.rows(sphere, orbitals.dtype, team)
            with_overlap = overlap.apply(sphere, atomic, team)
            lengths, axes = np.linalg.eigh(sphere.distribution.overlaps(atomic, with_overlap, team))
            roots = np.sqrt(np.maximum(lengths, 1e-12))
            lowdin = ((axes / roots) @ axes.conj().T)[:, matrices.rows]
            raw = sphere.distribution.overlaps(with_overlap, sphere.split(orbitals), team)
            # The partners of the orthogonalised orbitals, as combinations of the bands' components.
            coupled = couplings[block.spin] @ by_orbital(lowdin.conj().T @ raw, len(weights)) * weights
            partners = by_component(coupled, len(matrices.rows)).conj().T
            in_axes = (axes.conj().T @ raw @ partners @ axes[matrices.rows]) / -(
                np.outer(roots, roots) * (roots[:, None] + roots)
            )
            through_overlap = axes @ (in_axes + in_axes.conj().T) @ axes.conj().T
            direct, indirect = (
                combine(partners @ lowdin.conj().T, sphere.split(orbitals), team),
                combine(through_overlap, atomic, team),
            )
            result = of_rows(self._orbitals, sphere, overlap.apply(sphere, direct + indirect, team).__getitem__, team)
            if overlap.is_identity:
                return result
            of_projectors = overlap.partners(sphere, atomic, direct + indirect / 2, team)
            return result + of_rows(overlap.projectors, sphere, of_projectors.__getitem__, team)

        return sum_over_blocks(electrons.bands, shape, derivative)
