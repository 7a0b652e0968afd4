"""Whether a converged state would gain by making the open shells of its atoms less round: Stoner's criterion.

Let v be a potential on the shells, as a traceless matrix on the orbitals of each. Independent electrons answer with
δn = −A v, where A = −χ₀ follows from the bands by perturbation theory. The interaction answers that with the potential
−u δn. So the curvature of the free energy along an eigenvector of u A is in proportion to 1 − g, with g its eigenvalue,
the *gain*. A state with a gain above 1 is a saddle.

The trace is left out, since the Hartree energy holds the charge of a shell. For the rest it nearly cancels exchange.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Form
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.smearing import Smearing
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.harmonics import rotation_matrix
from ase_adaptive.pseudo.base import projection_shells
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.occupation_matrices import HubbardSite, OccupationMatrices

# Levels nearer than this are degenerate, and one that is within this of full or empty has no room to change.
DEGENERATE, WHOLE = 1e-5, 1e-6
# Matrix elements that are in memory at once.
ELEMENTS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Modes:
    """Orthonormal eigenvectors of √u A √u, the highest gain first."""

    gains: Real
    vectors: Real  # (mode, spin, entry)


class ShellShapes:
    """Traceless symmetric matrices on some shells, as vectors. The ``u`` of each site is its whole attraction."""

    def __init__(self, model: Model, sites: Sequence[HubbardSite]) -> None:
        self._model, self.sites = model, sites
        self.matrices = OccupationMatrices(model.structure, model.symmetry, sites, model.basis.spin)
        self._degrees = [projection_shells(model.structure.pseudos[s.atom])[s.shell].radial.l for s in sites]
        sizes = [len(_traceless(l)) for l in self._degrees]
        self._entries = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._roots = np.repeat(np.sqrt([site.u for site in sites]), sizes)
        self._number = {(site.atom, site.shell): i for i, site in enumerate(sites)}
        self._turns = {l: _turns(l, model.symmetry.cartesian_rotations) for l in set(self._degrees)}

    def modes(self, bands: Bands) -> Modes:
        """All ranks call this, and get the same."""
        spins, size = bands.basis.spin.channels, len(self._roots)
        screening = self._screening(bands) * np.outer(*[np.tile(self._roots, spins)] * 2)
        gains, vectors = bands.basis.ranks.on_first(lambda: np.linalg.eigh(screening))
        return Modes(gains[::-1], vectors.T[::-1].reshape(-1, spins, size))

    def potentials(self, vector: Real) -> list[list[Real]]:
        """The matrix of a mode for each spin and site."""
        return [
            [np.tensordot(row[own], _traceless(l), 1) for own, l in zip(self._entries, self._degrees, strict=True)]
            for row in vector * self._roots
        ]

    def rotated(self, vectors: Real, operation: int) -> Real:
        """By one of the symmetry's rotations, along the last axis."""
        moved = vectors[..., self._sources(self._model.symmetry.images[operation])]
        for l, turns in self._turns.items():
            places = np.array([own for own, degree in zip(self._entries, self._degrees, strict=True) if degree == l])
            moved[..., places] = moved[..., places] @ turns[operation]
        return moved

    def shifted(self, vectors: Real, shift: int) -> Real:
        return vectors[..., self._sources(self._model.symmetry.shift_images[shift])]

    def _sources(self, images: Integers) -> Integers:
        return np.concatenate([self._entries[self._number[images[site.atom], site.shell]] for site in self.sites])

    def _screening(self, bands: Bands) -> Real:
        """A of the whole mesh, for each spin's own electrons, less the shift of the Fermi level that keeps them."""
        basis, symmetry, size = bands.basis, self._model.symmetry, len(self._roots)
        # One more row and column hold the response to a constant potential.
        sums = np.zeros((basis.spin.channels, size + 1, size + 1))
        for start in range(0, len(basis.blocks), basis.team.size):
            some = basis.blocks[start : start + basis.team.size]
            parts = basis.map_blocks(lambda block, team: self._of_block(bands, block, team), some)
            for block, part in zip(some, parts, strict=True):
                sums[block.spin] += basis.kpoints.weights[block.k] * part
        sums = basis.sum_over_groups(sums)
        direct, coupling, states = sums[:, :-1, :-1], sums[:, -1, :-1], sums[:, -1, -1]
        rotations, shifts = len(symmetry.rotations), len(symmetry.shifts)
        direct = _mean(lambda r: self.rotated(self.rotated(direct, r).mT, r), rotations)
        coupling = _mean(lambda r: self.rotated(coupling, r), rotations)
        # A pure shift leaves each block as it is, unless the last band cuts through a degenerate level.
        direct = _mean(lambda s: self.shifted(self.shifted(direct, s).mT, s), shifts)
        result = np.einsum("st,sef->setf", np.eye(basis.spin.channels), direct).reshape(basis.spin.channels * size, -1)
        for channels, _ in self._model.filling.reservoirs(basis.spin.channels):
            if (total := states[channels].sum()) > 0:
                own = np.zeros_like(coupling)
                own[channels] = coupling[channels]
                result -= np.outer(own, own) / total
        return result

    def _of_block(self, bands: Bands, block: Block, team: Team) -> Real:
        """Σ_ij ⟨i|e|j⟩ ⟨j|e′|i⟩ (f_i − f_j) / (ε_j − ε_i), for the matrices e and then the constant."""
        size = len(self._roots) + 1
        lower, upper, weights = _transitions(bands, block, self._model.filling.smearing)
        result = np.zeros((size, size))
        if not len(weights):
            return result
        amplitudes = self._amplitudes(bands, block, team)
        for some in np.array_split(np.arange(len(weights)), -(-len(weights) * size // ELEMENTS_AT_ONCE)):
            i, j = lower[some], upper[some]
            elements = np.vstack([*self._elements(amplitudes[:, i], amplitudes[:, j]), i == j]) * np.sqrt(weights[some])
            parts = np.ascontiguousarray(elements).view(float)
            result += parts @ parts.T
        return result

    def _elements(self, left: Array, right: Array) -> Iterator[Array]:
        start = 0
        for l in self._degrees:
            rows, shapes = slice(start, start := start + 2 * l + 1), _traceless(l)
            products = left[rows, None].conj() * right[rows]
            yield shapes.reshape(len(shapes), (2 * l + 1) ** 2) @ products.reshape(-1, left.shape[1])

    def _amplitudes(self, bands: Bands, block: Block, team: Team) -> Array:
        sphere, orbitals = bands.basis.spheres[block.k], bands.orbitals[block]
        images = self._model.symmetry.images[(self._model.symmetry.rotations == -np.eye(3)).all(axis=(1, 2))]
        if sphere.form is Form.INVERSION and any(images[0, site.atom] != site.atom for site in self.sites):
            # That form mixes each atom with its partner, which a mode may tell apart.
            orbitals = sphere.to_plane_waves(orbitals).astype(np.result_type(orbitals, 1j))
            sphere = sphere.as_complex()
        return sphere.distribution.overlaps(self.matrices.projectors(sphere, orbitals.dtype, team), orbitals, team)


def _mean(term: Callable[[int], Real], count: int) -> Real:
    return sum(map(term, range(1, count)), term(0)) / count


def _transitions(bands: Bands, block: Block, smearing: Smearing | None) -> tuple[Integers, Integers, Real]:
    """The pairs i ≤ j of bands between which electrons can move, and their weights in A, which are never negative."""
    levels = bands.eigenvalues[block]
    if smearing is None:
        fractions, slopes = bands.occupations.fractions[block], np.zeros(len(levels))
    else:
        x = bands.heights[block] / smearing.width
        fractions, slopes = smearing.monotonic.occupation(x), smearing.peak(x) / smearing.width
    i, j = np.nonzero(np.triu(np.outer(fractions > WHOLE, fractions < 1 - WHOLE)))
    gaps = levels[j] - levels[i]
    weights = abs(fractions[i] - fractions[j]) / np.maximum(gaps, DEGENERATE)
    return i, j, np.where(gaps < DEGENERATE, np.maximum(slopes[i], weights), weights) * np.where(i == j, 1, 2)


@cache
def _traceless(l: int) -> Real:
    """An orthonormal basis of the traceless symmetric matrices on a shell."""
    size, unit = 2 * l + 1, np.eye(2 * l + 1)
    diagonal = [np.diag(unit[:m].sum(axis=0) - m * unit[m]) for m in range(1, size)]
    mixed = [np.outer(unit[m], unit[n]) + np.outer(unit[n], unit[m]) for m in range(size) for n in range(m)]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in diagonal + mixed])


def _turns(l: int, rotations: Real) -> Real:
    """For each rotation, the matrix that acts from the right on the coefficients of that basis."""
    turns, shapes = rotation_matrix(l, rotations)[:, None], _traceless(l)
    return np.einsum("rfab,eab->rfe", turns.mT @ shapes @ turns, shapes)
