"""DFT+U. Dudarev et al., Phys. Rev. B 57, 1505 (1998), on Löwdin-orthogonalised atomic orbitals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands, Electrons, Fields
from ase_adaptive.electrons.hamiltonian import Separable
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.harmonics import rotation_matrix
from ase_adaptive.numerics.linalg import combine, inverse_square_root, overlaps
from ase_adaptive.parallel import Team
from ase_adaptive.pseudo.base import AtomicOrbital, Pseudopotential
from ase_adaptive.terms.base import Contribution, Term, sum_over_blocks


def projection_shells(pseudo: Pseudopotential) -> list[AtomicOrbital]:
    """The shells to project on: those of the file if it has any, as in other codes, else the pseudo-atom's."""
    return [orbital for orbital in pseudo.atom.orbitals if orbital.from_file] or list(pseudo.atom.orbitals)


def projection_orbitals(structure: Structure) -> AtomicFunctions:
    return AtomicFunctions(structure, {p: [o.radial for o in projection_shells(p)] for p in structure.species})


@dataclass(frozen=True)
class HubbardSite:
    atom: int
    shell: int  # its number in projection_shells
    u: float


class Hubbard(Term):
    """E = Σ U/2 tr(n − n²) over sites and spins. Without spin, the stored matrices are the sum of both spins."""

    name = "Hubbard U"

    def __init__(self, structure: Structure, symmetry: Symmetry, sites: Sequence[HubbardSite]) -> None:
        self._structure, self._symmetry, self.sites = structure, symmetry, sites
        self._orbitals = projection_orbitals(structure)
        labels = self._orbitals.labels
        rows = [np.flatnonzero((labels[:, 0] == site.atom) & (labels[:, 1] == site.shell)) for site in sites]
        self._rows, self._sizes = np.concatenate(rows), [len(some) for some in rows]
        owner = np.repeat(np.arange(len(sites)), self._sizes)
        self._same_site = owner[:, None] == owner  # picks the stored entries out of one block-diagonal matrix
        self.strengths = np.repeat([site.u for site in sites], np.square(self._sizes))
        self._identity = np.eye(len(owner))[self._same_site]

    def evaluate(self, density: Fields) -> Contribution:
        spins = len(density.onsite)
        n = density.onsite * spins / 2
        energy = np.sum(self.strengths * n * (self._identity - n)) / spins
        return Contribution(float(energy), onsite=self.strengths * (self._identity / 2 - n))

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        return Contribution(onsite=-self.strengths * change.onsite * len(change.onsite) / 2)

    def operator(self, sphere: Sphere, onsite: Real, team: Team) -> list[Separable]:
        return [Separable(lambda dtype: self._projectors(sphere, dtype, team), self._matrix(onsite))]

    def occupation_matrices(self, bands: Bands) -> Real:
        spins = bands.basis.spins

        def matrices(spin: int, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            amplitudes = overlaps(self._projectors(sphere, orbitals.dtype, team), orbitals, team)
            return np.outer(np.eye(spins)[spin], ((amplitudes * weights) @ amplitudes.conj().T).real[self._same_site])

        return np.array(
            [self.symmetrised(row) for row in sum_over_blocks(bands, (spins, len(self.strengths)), matrices)]
        )

    def atomic_matrices(self, moments: Real, spins: int) -> Real:
        """Spherical shells with the free atom's electrons, polarised as far as the moment asks and the shell allows."""
        shares = []
        for site, size in zip(self.sites, self._sizes, strict=True):
            electrons = projection_shells(self._structure.pseudos[site.atom])[site.shell].occupation
            most = min(electrons, 2 * size - electrons)
            moment = np.clip(moments[site.atom], -most, most)
            shares.append(
                np.array([electrons + moment, electrons - moment] if spins == 2 else [2 * electrons]) / (2 * size)
            )
        return np.repeat(np.transpose(shares), np.square(self._sizes), axis=1) * self._identity

    def site_matrices(self, stored: Real) -> list[Real]:
        parts = np.split(stored, np.cumsum(np.square(self._sizes))[:-1])
        return [part.reshape(size, size) for part, size in zip(parts, self._sizes, strict=True)]

    def symmetrised(self, stored: Real) -> Real:
        symmetry, matrices = self._symmetry, self.site_matrices(stored)
        number = {(site.atom, site.shell): i for i, site in enumerate(self.sites)}
        turns = {
            size: np.array([rotation_matrix(size // 2, r) for r in symmetry.cartesian_rotations])
            for size in set(self._sizes)
        }

        def at_images(images: Array) -> Iterator[Real]:
            for site in self.sites:
                yield np.array([matrices[number[atom, site.shell]] for atom in images[:, site.atom]])

        matrices = [stack.mean(axis=0) for stack in at_images(symmetry.shift_images)]
        turned = (turns[len(stack[0])].mT @ stack @ turns[len(stack[0])] for stack in at_images(symmetry.images))
        return np.concatenate([stack.mean(axis=0).ravel() for stack in turned])

    def forces(self, electrons: Electrons) -> Real:
        return -self._derivative(electrons, (len(self._structure), 3), self._orbitals.gradients)

    def stress(self, electrons: Electrons) -> Real:
        return self._derivative(electrons, (3, 3), self._orbitals.strain_derivative) / self._structure.volume

    def _derivative(
        self,
        electrons: Electrons,
        shape: tuple[int, int],
        of_rows: Callable[[Sphere, Callable[[slice], Array], Team], Real],
    ) -> Real:
        """The chain rule through S^(-1/2), as in Timrov et al., Phys. Rev. B 102, 235159 (2020), but run backwards."""
        potentials = np.asarray(self.evaluate(electrons.density).onsite)

        def derivative(spin: int, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            atomic = self._orbitals.rows(sphere, orbitals.dtype, team)
            lengths, axes = np.linalg.eigh(overlaps(atomic, atomic, team))
            roots = np.sqrt(np.maximum(lengths, 1e-12))
            lowdin = ((axes / roots) @ axes.conj().T)[:, self._rows]
            raw = overlaps(atomic, orbitals, team)
            # The partners of the orthogonalised orbitals, as combinations of the bands.
            partners = (self._matrix(potentials[spin]) @ lowdin.conj().T @ raw * weights).conj().T
            in_axes = (axes.conj().T @ raw @ partners @ axes[self._rows]) / -(
                np.outer(roots, roots) * (roots[:, None] + roots)
            )
            through_overlap = axes @ (in_axes + in_axes.conj().T) @ axes.conj().T
            total = combine(partners @ lowdin.conj().T, orbitals, team) + combine(through_overlap, atomic, team)
            return of_rows(sphere, total.__getitem__, team)

        return sum_over_blocks(electrons.bands, shape, derivative)

    def _projectors(self, sphere: Sphere, dtype: np.dtype, team: Team) -> Array:
        atomic = self._orbitals.rows(sphere, dtype, team)
        return combine(inverse_square_root(overlaps(atomic, atomic, team))[:, self._rows], atomic, team)

    def _matrix(self, stored: Real) -> Real:
        matrix = np.zeros(self._same_site.shape)
        matrix[self._same_site] = stored
        return matrix
