"""The warm start of an SCF, from earlier geometries of the same atoms, or a cold start if those are too far away.

The potential is that of free atoms, which follows them exactly, plus a remainder. The remainder and the orbitals are
interpolated between geometries by distance, not by order, so optimisers, dynamics and finite differences are alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.grid import Grid
from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.electrons.bands import Electrons, Levels
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.driver import Start
from ase_adaptive.scf.orbital_transfer import OrbitalSet, extrapolated, following_atoms
from ase_adaptive.scf.problem import ResponseHistory

POTENTIALS_KEPT = 6
# Orbitals are kept of so many geometries, or of two if they would take more bytes than this.
ORBITALS_KEPT, ORBITAL_BYTES = 4, 1e9
# Once an atom has moved this far, free atoms are the better start.
FARTHEST = 1.2
# The electrons respond linearly over about this distance.
LINEAR_RANGE = 2.0
# What is kept is as inexact as if the atoms were off by this much.
BLUR = 3e-5
# Up to this error of the interpolation, as a distance, the density is predicted too.
SMOOTH_PATH = 1e-3
# A band that has less than this occupation at every k-point is empty.
EMPTY = 1e-6


@dataclass(frozen=True, eq=False)
class PastGeometry:
    """What one geometry leaves behind."""

    cell: Real
    positions: Real
    miller: Integers  # of the remainders
    orbitals: OrbitalSet | None
    levels: Levels
    converged: bool
    # Each less that of free atoms.
    potential: Fields
    density: Fields
    xc_potential: Fields


@dataclass
class WarmStart:
    """Belongs to one list of atoms, with one choice of spin, charge and pseudopotentials."""

    geometries: list[PastGeometry] = field(default_factory=list)  # the latest first
    moments: Real | None = None  # of the free atoms that the remainders refer to
    response_history: ResponseHistory = field(default_factory=ResponseHistory)

    def remember(self, model: Model, potential: Real, electrons: Electrons, moments: Real, converged: bool) -> None:
        """An unconverged potential serves only the next start."""
        structure, basis, bands = model.structure, model.basis, electrons.bands
        kept = [m for m in self.geometries if m.converged and np.abs(_offsets(m, structure)).max() > 1e-10]
        if not kept or self.moments is None:
            self.moments = moments
        atoms, density = model.free_atoms(self.moments), electrons.density
        xc_potential = model.xc_potential(density) - atoms.xc_potential
        remainders = map(
            model.layout.split, (potential - atoms.potential, density.flat() - atoms.density, xc_potential)
        )
        orbitals = OrbitalSet(basis.spheres, bands.orbitals, model.symmetry.rotations, model.symmetry.translations)
        latest = PastGeometry(
            structure.cell, structure.positions, basis.grid.miller, orbitals, bands.levels, converged, *remainders
        )
        geometries = [latest, *kept][:POTENTIALS_KEPT]
        size = sum(rows.nbytes for rows in bands.orbitals.values())
        sets = ORBITALS_KEPT if ORBITALS_KEPT * size < ORBITAL_BYTES else 2
        self.geometries = [m if age < sets else replace(m, orbitals=None) for age, m in enumerate(geometries)]

    def start(self, model: Model, moments: Real, bands: int) -> Start:
        structure, grid = model.structure, model.basis.grid
        near = [m for m in self.geometries if np.linalg.norm(_offsets(m, structure), axis=1).max() < FARTHEST]
        if not near or self.moments is None:
            self.geometries, self.response_history = [], ResponseHistory()
            return replace(Start.cold(model, moments, bands), response_history=self.response_history)
        if self.geometries[0].miller is not grid.miller:
            self.response_history = ResponseHistory()
        near.sort(key=lambda past: float(np.linalg.norm(_offsets(past, structure))))
        near = [near[0], *(past for past in near[1:] if past.converged and near[0].converged)]

        coefficients, miss = interpolation_weights([_offsets(past, structure) for past in near])
        atoms = model.free_atoms(self.moments)

        def interpolated(remainder: Callable[[PastGeometry], Fields]) -> Real:
            return sum(
                (c * _on_grid(remainder(past), past, grid) for past, c in zip(near, coefficients, strict=True)),
                model.layout.zeros(),
            )

        potential = atoms.potential + interpolated(lambda past: past.potential)
        if len(near) > 2 and miss < SMOOTH_PATH:
            # A GGA's potential flickers as the atoms cross the grid. The density does not, so evaluate it from that.
            density = model.layout.split(atoms.density + interpolated(lambda past: past.density))
            potential += model.xc_potential(density) - atoms.xc_potential - interpolated(lambda past: past.xc_potential)
        count = bands if model.filling.bands else max(bands, near[0].levels.count)
        guess = Guess(count, _orbitals(model, near), near[0].levels)
        description = f"from {len(near)} earlier geometries" if len(near) > 1 else "from an earlier calculation"
        return Start(model, potential, guess, miss, description, self.response_history)


def interpolation_weights(offsets: Sequence[Real]) -> tuple[Real, float]:
    """Weights that predict a smooth function at the origin from these points, and the error as a distance.

    This is ordinary kriging. Along a smooth path it is extrapolation by a polynomial, of as high an order as the
    noise allows; across it, a least-squares fit to the positions.
    """
    points = np.array([offset.ravel() for offset in offsets])

    def variogram(squared_distances: Real) -> Real:
        return squared_distances / (2 + 2 * squared_distances / LINEAR_RANGE**2)

    between = variogram(((points[:, None] - points) ** 2).sum(axis=2)) - BLUR**2 * np.eye(len(points))
    ones = np.ones((len(points), 1))
    target = np.append(variogram((points**2).sum(axis=1)), 1)
    solution = np.linalg.solve(np.block([[between, ones], [ones.T, np.zeros((1, 1))]]), target)
    return solution[:-1], float(np.sqrt(max(solution @ target, BLUR**2)))


def _on_grid(fields: Fields, past: PastGeometry, grid: Grid) -> Real:
    if past.miller is grid.miller:
        return fields.flat()
    return Fields(grid.adopt(fields.smooth, past.miller, float(abs(np.linalg.det(past.cell)))), fields.others).flat()


def _offsets(past: PastGeometry, structure: Structure) -> Real:
    """Where the atoms were, seen from where they are; then the strain, as the change of a bond along each axis."""
    strain = np.linalg.solve(structure.cell, past.cell) - np.eye(3)
    return np.vstack([nearest_image(past.positions - structure.positions) @ structure.cell, 5 * strain])


def _filled_bands(levels: Levels) -> Integers:
    """How many for each spin."""
    return np.count_nonzero(abs(levels.occupations.fractions).max(axis=1) > EMPTY, axis=1)


def _orbitals(model: Model, near: Sequence[PastGeometry]) -> dict[Block, Array]:
    basis, structure = model.basis, model.structure
    filled_bands = {past: _filled_bands(past.levels) for past in near}

    def predict(block: Block, team: Team) -> Array | None:
        sphere = basis.spheres[block.k]
        # The ranks of a group may have kept the orbitals of different geometries, or have been in other groups.
        lacking = sphere.distribution.sum(
            np.array([not (m.orbitals and m.orbitals.is_held_like(sphere)) for m in near], int)
        )
        held = [m for m, ranks in zip(near, lacking, strict=True) if not ranks]
        found = [(m, rows) for m in held if m.orbitals and (rows := m.orbitals.on(sphere, block.spin)) is not None]
        if not found:
            return None
        offsets = [_offsets(past, structure) for past, _ in found]
        coefficients, _ = interpolation_weights(offsets)
        (nearest, rows), others = found[0], [rows for _, rows in found[1:]]
        # Empty bands are poorly converged, and extrapolation would only magnify that.
        if filled := filled_bands[nearest][block.spin]:
            sets, orthonormal = [rows[:filled], *others], model.overlap.is_identity
            rows = np.concatenate(
                [extrapolated(sets, coefficients, team, orthonormal, sphere.distribution), rows[filled:]]
            )
        left = np.tensordot(coefficients, offsets, axes=1)[: len(structure)]
        if abs(left).max() < 3 * BLUR:
            return rows
        before = replace(structure, positions=structure.positions + left @ np.linalg.inv(structure.cell))
        return following_atoms(rows, sphere, before, structure, team)

    predictions = basis.map_blocks(predict, basis.blocks)
    return {block: rows for block, rows in zip(basis.blocks, predictions, strict=True) if rows is not None}
