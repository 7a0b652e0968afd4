"""Bands at a fixed potential, with the empty ones as well converged as the full ones."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.crystal.kpoints import Mesh, listed
from ase_adaptive.crystal.symmetry import Symmetry, no_symmetry
from ase_adaptive.electrons.eigensolver import Eigenpairs
from ase_adaptive.electrons.solver import BandSolver
from ase_adaptive.errors import BadInput, NumericalFailure
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Team

# Of ‖Hψ − εψ‖. An eigenvalue's error goes as its square.
TOLERANCE = 1e-5
# Bands above the wanted ones keep the eigensolver from missing a state, and need be only roughly right.
SPARE_TOLERANCE = 2e-3
# The first pass only puts the bands in order, and the second ends where single precision does.
FIRST_TOLERANCE = 0.2
SINGLE_TOLERANCE = 1e-4
NOISE = 0.4
MAX_ROUNDS = 20
# Orbitals are kept up to this size on each rank. The rest are solved for again when they are wanted.
KEPT_BYTES = 500e6


@dataclass(eq=False)
class Spectrum:
    """The lowest ``count`` bands at the k-points of a basis. Each part is computed when it is first asked for."""

    model: Model
    potential: Real
    basis: Basis
    symmetry: Symmetry  # the operations that the k-points were reduced with
    count: int
    start: Mapping[Block, Array] = field(default_factory=dict)
    observers: list[Callable[[float], None]] = field(default_factory=list)  # told the share that is done
    _kept: dict[Block, Eigenpairs] = field(default_factory=dict)

    @classmethod
    def of_state(cls, model: Model, state: State, count: int) -> "Spectrum":
        """At the k-points of the SCF."""
        return cls(model, state.v_in, model.basis, model.symmetry, count, state.bands.orbitals)

    @classmethod
    def elsewhere(cls, model: Model, state: State, points: Mesh | Real, count: int, reduce: bool = True) -> "Spectrum":
        """On another mesh, or at listed points. Unless ``reduce``, only time reversal thins a mesh."""
        if isinstance(points, Mesh):
            whole = model.symmetry if reduce else no_symmetry(model.structure, model.symmetry.spin)
            symmetry = whole.subgroup(np.array([points.is_kept_by(rotation) for rotation in whole.rotations]))
            kpoints = points.reduced(symmetry.k_rotations)
        else:
            symmetry, kpoints = no_symmetry(model.structure, model.symmetry.spin), listed(points)
        return cls(model, state.v_in, replace(model.basis, kpoints=kpoints, expected_bands=count), symmetry, count)

    @property
    def is_solved(self) -> bool:
        return "eigenvalues" in vars(self)

    @cached_property
    def eigenvalues(self) -> Real:
        """Shape (spin, k, band)."""
        self._prepare()
        values = np.zeros((self.basis.spin.channels, len(self.basis.kpoints), self.count))
        for batch in self._batches(self.basis.blocks):
            for block, pairs in batch.items():
                values[block] = pairs.values[: self.count]
        return self.basis.sum_over_groups(values)

    def orbital(self, block: Block, band: int) -> Array:
        """Its coefficients over the whole sphere, on every rank."""
        self._prepare()
        rows = None
        if block in self.basis.blocks:
            (batch,) = self._batches([block])
            rows = batch[block].vectors[band][None]
        return self.basis.whole_rows(block, rows)[0]

    def table(self, shape: tuple[int, ...], function: Callable[[Sphere, Array, Team], Real]) -> Real:
        """function(sphere, orbitals, threads), of shape (band, *shape), for every spin and k-point."""
        self._prepare()
        basis = self.basis
        result = np.zeros((basis.spin.channels, len(basis.kpoints), self.count, *shape))

        def fill(item: tuple[Block, Eigenpairs], team: Team) -> None:
            block, pairs = item
            result[block] = function(basis.spheres[block.k], pairs.vectors[: self.count], team)

        for batch in self._batches(basis.blocks):
            basis.map_blocks(fill, list(batch.items()))
        return basis.sum_over_groups(result)

    def _prepare(self) -> None:
        """For what a subclass needs all ranks for, also those that have no block."""

    def _solver(self) -> BandSolver:
        return self.model.solver(self.potential, self.basis)

    def _batches(self, blocks: list[Block]) -> Iterator[dict[Block, Eigenpairs]]:
        """A few blocks at a time, so that a long path never holds all of its orbitals."""
        missing = [block for block in blocks if block not in self._kept]
        if len(missing) < len(blocks):
            yield {block: self._kept[block] for block in blocks if block in self._kept}
        if not missing:
            return
        solver = self._solver()
        size = 4 * self.basis.team.size if len(self.basis.group) == 1 else 1
        room = KEPT_BYTES - sum(self._bytes(*item) for item in self._kept.items())
        for first in range(0, len(missing), size):
            try:
                batch = self._converge(solver, missing[first : first + size])
            finally:
                self.basis.team.release_caches()  # the projectors of these k-points
            for block, pairs in batch.items():
                room -= self._bytes(block, pairs)
                if room > 0 or len(blocks) == 1:
                    self._kept[block] = pairs
            for observer in self.observers:
                observer(min((first + size) / len(missing), 1.0))
            yield batch

    def _bytes(self, block: Block, pairs: Eigenpairs) -> float:
        """The mean over the group, whose ranks must all keep the same blocks."""
        waves = self.basis.whole_spheres[block.k].width / len(self.basis.group)
        return len(pairs.vectors) * waves * pairs.vectors.itemsize

    def _converge(self, solver: BandSolver, blocks: list[Block]) -> dict[Block, Eigenpairs]:
        """Corrections see an approximate Hamiltonian, so a block is done only when a fresh start needs none."""
        solved, tolerances = self._first_pairs(solver, blocks)
        for _ in range(MAX_ROUNDS):
            orbitals = {block: solved[block].vectors for block in blocks}
            solved |= solver.solve(blocks, orbitals, tolerances, False)
            blocks = [block for block in blocks if solved[block].applications > tolerances.shape[2]]
            if not blocks:
                return solved
        raise NumericalFailure(f"The bands at k = {self.basis.kpoints.points[blocks[0].k]} do not converge.")

    def _first_pairs(self, solver: BandSolver, blocks: list[Block]) -> tuple[dict[Block, Eigenpairs], Real]:
        """As far as single precision goes, with spare bands. Also the tolerances that remain to be reached."""
        basis = self.basis
        fewest = min(sphere.width for sphere in basis.whole_spheres)
        if 1.5 * self.count > fewest:
            raise BadInput(f"{self.count} bands are too many for {fewest} plane waves. Lower nbands or raise ecut.")
        count = min(self.count + max(3, self.count // 10), fewest)
        row = np.where(np.arange(count) < self.count, TOLERANCE, SPARE_TOLERANCE)
        tolerances = np.broadcast_to(row, (basis.spin.channels, len(basis.kpoints), count))
        solved = solver.solve(blocks, self.start, np.full(tolerances.shape, FIRST_TOLERANCE), basis.single)
        orbitals = {block: _stirred(solved[block].vectors, basis.spheres[block.k], block) for block in blocks}
        return solver.solve(blocks, orbitals, np.maximum(tolerances, SINGLE_TOLERANCE), basis.single), tolerances


def _stirred(rows: Array, sphere: Sphere, block: Block) -> Array:
    """With smooth noise in the upper half of the bands.

    At a symmetric k-point, corrections keep the symmetry of each orbital, and never reach a state of another one. Given
    a trace of such a state, the eigensolver amplifies it if it lies lower.
    """
    upper = min(len(rows) // 2, max(len(rows) - 8, 0))
    longest = sphere.longest_waves(3 * len(rows) + 20)
    noise = np.random.default_rng(block).standard_normal(((len(rows) - upper) * sphere.components, len(longest)))
    stirred = rows.copy()
    sphere.distribution.add_at(sphere.split(stirred[upper:]), longest, NOISE * noise / np.sqrt(len(longest)))
    return stirred
