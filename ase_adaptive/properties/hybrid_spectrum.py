"""Bands in the exchange operator of a hybrid's occupied orbitals, at any k-point.

The Hamiltonian is exact on a subspace, and PBE's outside it. Each round adds what its bands have outside the subspace.
So the exchange operator meets each new direction once, and a state that the subspace lacks is still found.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.electrons.eigensolver import Eigenpairs
from ase_adaptive.electrons.hamiltonian import Hamiltonian, Separable
from ase_adaptive.electrons.solver import BandSolver
from ase_adaptive.errors import BadInput, NumericalFailure
from ase_adaptive.exchange.pairing import Pairing
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import combine, widened
from ase_adaptive.properties.spectrum import Spectrum
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.hybrid import parent_model
from ase_adaptive.terms.exact_exchange import ExactExchange, FrozenExchange

# The length that a band may have outside the subspace. Its square, times a few eV, is the error of the eigenvalue.
OUTSIDE = 1e-3
# Of ‖Hψ − εψ‖ in each round: for the wanted bands, and for the spare ones.
TOLERANCE, SPARE_TOLERANCE = 1e-4, 2e-3
MAX_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Subspace:
    """Orthonormal rows B, and on each of them D = (H_hybrid − H_PBE) B."""

    rows: Array
    differences: Array

    def part(self, sphere: Sphere, team: Team) -> Separable:
        """D B† + B D† − B (B†D) B†."""
        within, one = sphere.distribution.overlaps(self.rows, self.differences, team), np.eye(len(self.rows))
        both = np.concatenate([self.rows, self.differences])
        coupling = np.block([[-(within + within.conj().T) / 2, one], [one, 0 * one]])
        return Separable(lambda dtype: both.astype(dtype, copy=False), coupling)


@dataclass(eq=False)
class HybridSpectrum(Spectrum):
    state: State | None = None  # None if its orbitals were not stored

    @classmethod
    def of(cls, spectrum: Spectrum, state: State | None) -> "HybridSpectrum":
        return cls(**vars(spectrum), state=state)

    def _prepare(self) -> None:
        self._pairing  # noqa: B018 (made now, by all ranks together)

    @cached_property
    def _exact(self) -> ExactExchange:
        return next(term for term in self.model.terms if isinstance(term, ExactExchange))

    @cached_property
    def _pairing(self) -> Pairing:
        if self.state is None:
            raise BadInput(
                "The bands of a hybrid functional need its occupied orbitals, and these were not stored, or not for "
                "this symmetry. Calculate again, and keep the result with calc.write(path)."
            )
        return self._exact.pairing(self.state.bands, self._exact.pair_basis(self.basis.single))

    @cached_property
    def _parent(self) -> tuple[Model, Real]:
        """PBE's model, and its potential for the same density."""
        assert self.state is not None
        parent, density = parent_model(self.model), self.state.electrons.density
        return parent, self.potential + parent.potential(density) - self.model.potential(density)

    def _solver(self) -> BandSolver:
        return self._parent[0].solver(self._parent[1], self.basis)

    def _converge(self, solver: BandSolver, blocks: list[Block]) -> dict[Block, Eigenpairs]:
        basis, nothing = self.basis, FrozenExchange(lambda spin, sphere: ())
        terms = [nothing if term is self._exact else term for term in self.model.terms]
        without_exchange = self.model.with_terms(terms).solver(self.potential, basis).hamiltonian
        subspaces: dict[Block, Subspace] = {}

        def corrected(block: Block, team: Team) -> Hamiltonian:
            hamiltonian = solver.hamiltonian(block, team)
            if block in subspaces:
                hamiltonian.add(subspaces[block].part(basis.spheres[block.k], team))
            return hamiltonian

        def extend(orbitals: Mapping[Block, Array]) -> list[Block]:
            """Returns the blocks whose wanted bands were not yet within their subspace."""
            found = basis.map_blocks(
                lambda b, team: self._outside(b, orbitals[b], subspaces.get(b), team), list(orbitals)
            )
            new = {block: rows for block, rows in zip(orbitals, found, strict=True) if len(rows)}
            exchanged = self._exact.apply(self._pairing, basis, new)

            def grow(block: Block, team: Team) -> None:
                rows = new[block]
                ours, parents = (_applied(h, block, rows, team) for h in (without_exchange, solver.hamiltonian))
                old = subspaces.get(block, Subspace(rows[:0], rows[:0]))
                differences = np.concatenate([old.differences, ours - parents + exchanged[block]])
                subspaces[block] = Subspace(np.concatenate([old.rows, rows]), differences)

            basis.map_blocks(grow, list(new))
            return list(new)

        inner = replace(solver, hamiltonian=corrected)
        extend({block: self.start[block] for block in blocks if block in self.start})
        solved, tolerances = self._first_pairs(inner, blocks)
        row = np.where(np.arange(tolerances.shape[2]) < self.count, TOLERANCE, SPARE_TOLERANCE)
        for _ in range(MAX_ROUNDS):
            if not (blocks := extend({block: solved[block].vectors for block in blocks})):
                self._pairing.pairs.release()  # the tables for these k-points
                return solved
            orbitals = {block: solved[block].vectors for block in blocks}
            solved |= inner.solve(blocks, orbitals, np.broadcast_to(row, tolerances.shape), False)
        raise NumericalFailure(f"The bands at k = {basis.kpoints.points[blocks[0].k]} do not converge.")

    def _outside(self, block: Block, orbitals: Array, subspace: Subspace | None, team: Team) -> Array:
        """Orthonormal rows for what the orbitals have outside the subspace; none if the wanted ones have nothing."""
        distribution, rows = self.basis.spheres[block.k].distribution, widened(orbitals)
        rows = rows / np.sqrt(distribution.squared_norms(rows))[:, None]
        for _ in range(0 if subspace is None else 2):
            assert subspace is not None
            rows = rows - combine(distribution.overlaps(subspace.rows, rows, team), subspace.rows, team)
        gram = distribution.overlaps(rows, rows, team)
        if distribution.agreed(lambda: gram.diagonal().real[: self.count].max() < OUTSIDE**2):
            return rows[:0]
        lengths, directions = distribution.agreed(np.linalg.eigh, gram)
        kept = lengths > OUTSIDE**2 / 2
        return combine(directions[:, kept] / np.sqrt(lengths[kept]), rows, team)


def _applied(hamiltonian: Callable[[Block, Team], Hamiltonian], block: Block, rows: Array, team: Team) -> Array:
    images = np.empty_like(rows)
    hamiltonian(block, team).apply(rows, images)
    return images
