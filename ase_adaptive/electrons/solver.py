"""The bands in a given potential, each as accurate as its occupation demands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.electrons.bands import Bands, Levels
from ase_adaptive.electrons.eigensolver import Eigenpairs, davidson
from ase_adaptive.electrons.hamiltonian import Hamiltonian
from ase_adaptive.electrons.occupations import Filling, Occupations
from ase_adaptive.electrons.starting_orbitals import ATOMIC_BLUR, atomic_orbitals, padded, with_each_spin
from ase_adaptive.errors import NumericalFailure
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Team

# Single precision brings every residual under the first of these, and so their mean to about the second.
SINGLE_PRECISION_TOLERANCE, SINGLE_PRECISION_LIMIT = 2e-6, 1.3e-6
DOUBLE_PRECISION_LIMIT = 1e-11
# An empty band's residual, over its height above the Fermi level, bounds how much of a missed full state it can hide.
EMPTY_BAND_SHARE = 0.2
# Occupations are known only afterwards. A block is solved again if it then misses its tolerances by this factor.
SLACK = 4.0
MAX_ROUNDS = 30


@dataclass(frozen=True)
class Guess:
    """Where to start. A block without orbitals starts from the atoms."""

    count: int
    orbitals: Mapping[Block, Array]
    levels: Levels | None = None  # of a like calculation: they tell which bands need not be exact


@dataclass(frozen=True)
class BandSolver:
    basis: Basis
    structure: Structure
    filling: Filling
    hamiltonian: Callable[[Block, Team], Hamiltonian]

    def occupied_bands(self, start: Bands | Guess, tolerance: float, double: bool = False) -> tuple[Bands, int]:
        """Self-consistent in the occupations, with bands added while the top one fills. Also counts applications."""
        basis, count = self.basis, start.count
        single = basis.single and not double and tolerance >= SINGLE_PRECISION_LIMIT
        tolerance = max(tolerance, SINGLE_PRECISION_TOLERANCE if single else DOUBLE_PRECISION_LIMIT)
        if start.levels is not None and start.levels.fit(basis, count):
            tolerances = self._tolerances(start.levels.eigenvalues, start.levels.occupations, tolerance)
        else:
            tolerances = self._first_tolerances(count, tolerance)
        pairs = self.solve(basis.blocks, start.orbitals, tolerances, single, eager=tolerances <= 2 * tolerance)
        applications = sum(pair.applications for pair in pairs.values())
        for _ in range(MAX_ROUNDS):
            eigenvalues, residuals = self.collect(pairs, count)
            occupations = self.filling.occupy(eigenvalues, basis.kpoints.weights)
            orbitals = {block: pair.vectors for block, pair in pairs.items()}
            tried, tolerances = tolerances, self._tolerances(eigenvalues, occupations, tolerance)
            # A band that missed what it was asked for would miss it again. The energy's error estimate counts it.
            again = np.asarray((np.minimum(residuals, tried) > SLACK * tolerances).any(axis=2))
            if more := self._missing_bands(eigenvalues, occupations, tolerance):
                count, again = count + more, np.ones_like(again)
                tolerances = np.pad(tolerances, ((0, 0), (0, 0), (0, more)), constant_values=max(tolerance, 0.02))
            if not again.any():
                break
            redone = self.solve([block for block in basis.blocks if again[block]], orbitals, tolerances, single)
            applications += sum(pair.applications for pair in redone.values())
            pairs |= redone
        else:
            raise NumericalFailure("The occupations do not settle. Is the smearing far too wide?")
        applications = int(basis.sum_over_groups(np.array([applications]))[0])
        return Bands(basis, orbitals, eigenvalues, residuals, occupations, single), applications

    def solve(
        self,
        blocks: list[Block],
        orbitals: Mapping[Block, Array],
        tolerances: Real,
        single: bool,
        eager: Array | None = None,
    ) -> dict[Block, Eigenpairs]:
        count = tolerances.shape[2]

        def solve_block(block: Block, team: Team) -> Eigenpairs:
            sphere, hamiltonian = self.basis.spheres[block.k], self.hamiltonian(block, team)

            def from_atoms(dtype: type) -> Array:
                functions = atomic_orbitals(self.structure, count // sphere.components)
                rows = with_each_spin(functions.rows(sphere, np.dtype(dtype), team), sphere)
                return padded(rows, sphere, count, block, ATOMIC_BLUR)

            if block in orbitals:
                guess: Array = orbitals[block].astype(sphere.dtype(single), copy=False)
                guess = guess if len(guess) >= count else padded(guess, sphere, count, block)
            else:
                guess = from_atoms(sphere.dtype(single))
            try:
                return davidson(hamiltonian, guess, tolerances[block], team, None if eager is None else eager[block])
            except (NumericalFailure, np.linalg.LinAlgError):
                guess = padded(from_atoms(sphere.dtype(single=False))[:count], sphere, 2 * count, block)
                return davidson(hamiltonian, guess, tolerances[block], team)

        return dict(zip(blocks, self.basis.map_blocks(solve_block, blocks), strict=True))

    def collect(self, pairs: Mapping[Block, Eigenpairs], count: int) -> tuple[Real, Real]:
        """Eigenvalues and residuals from all ranks."""
        both = np.zeros((2, self.basis.spin.channels, len(self.basis.kpoints), count))
        for block, pair in pairs.items():
            both[0][block], both[1][block] = pair.values, pair.residuals
        eigenvalues, residuals = self.basis.sum_over_groups(both)
        return eigenvalues, residuals

    def _first_tolerances(self, count: int, tolerance: float) -> Real:
        """Before any eigenvalue is known, all but the top bands may be occupied."""
        full = max(filled for _, filled in self.filling.reservoirs(1))
        last = np.ceil(full) if self.filling.smearing is None and self.basis.spin.channels == 1 else count - 2
        row = np.where(np.arange(count) < last, tolerance, max(tolerance, 0.05))
        return np.tile(row, (self.basis.spin.channels, len(self.basis.kpoints), 1))

    def _tolerances(self, eigenvalues: Real, occupations: Occupations, tolerance: float) -> Real:
        # From the top down, since some smearings pass through zero below a band that is not empty.
        weight = np.maximum.accumulate(abs(occupations.fractions)[..., ::-1], axis=2)[..., ::-1]
        if self.filling.smearing is None or self.filling.bands is not None:
            tops = np.where(weight > 1e-3, eigenvalues, -np.inf).max(axis=2, keepdims=True)
            floor = np.minimum(np.maximum(tops, eigenvalues[..., :1] - 1), occupations.fermi_levels[:, None, None])
        else:
            floor = occupations.fermi_levels[:, None, None]
        by_height = np.maximum(EMPTY_BAND_SHARE * (eigenvalues - floor), tolerance)
        return np.minimum(tolerance / np.sqrt(np.clip(weight, 1e-30, 1)), by_height)

    def _missing_bands(self, eigenvalues: Real, occupations: Occupations, tolerance: float) -> int:
        """How many to add, so that the bands above the last would hold next to nothing."""
        count, smearing = eigenvalues.shape[2], self.filling.smearing
        if self.filling.bands is not None:
            return 0
        top = occupations.fractions[..., -1]
        if smearing is not None:
            x = (eigenvalues[..., -2:] - occupations.fermi_levels[:, None, None]) / smearing.width
            top = np.maximum(abs(smearing.occupation(x[..., -1])), smearing.monotonic.occupation(x[..., -1]))
        # The energy errs in proportion to what is missing, so a very tight run needs that to fall faster.
        negligible = 0.03 * tolerance * min(1, tolerance / SINGLE_PRECISION_TOLERANCE) ** 2 + 1e-12
        if top.max() < min(1e-3, negligible):
            return 0
        step = self.filling.components * max(2, count // (20 * self.filling.components))
        return min(step, min(sphere.width for sphere in self.basis.whole_spheres) - count)
