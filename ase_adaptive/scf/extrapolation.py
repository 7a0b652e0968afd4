"""The warm start of an SCF, from earlier geometries of the same atoms, or a cold start if those are too far away.

The potential is that of free atoms, which follows them exactly, plus a remainder. The remainder and the orbitals are
interpolated between geometries by distance, not by order, so optimisers, dynamics and finite differences are alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.electrons.bands import Electrons, Levels
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.displacements import best_sources, displaced_from, levelled
from ase_adaptive.scf.driver import Start
from ase_adaptive.scf.kriging import BLUR, interpolation_weights
from ase_adaptive.scf.orbital_transfer import OrbitalSet, extrapolated, following_atoms
from ase_adaptive.scf.past_geometry import PastGeometry, Source
from ase_adaptive.scf.problem import ResponseHistory

POTENTIALS_KEPT = 6
# Orbitals are kept of so many geometries, or of two if they would take more bytes than this.
ORBITALS_KEPT, ORBITAL_BYTES = 4, 1e9
# Finite displacements keep more geometries, within so many more bytes. The least are the undisplaced one, the six of
# one atom and the latest.
LEAST_DISPLACEMENTS, MOST_DISPLACEMENTS, DISPLACEMENT_BYTES = 8, 26, 2e8
# Their images are used if that leaves under this share of the error.
IMAGES_SHARE = 0.9
# Once an atom has moved this far, free atoms are the better start.
FARTHEST = 1.2
# Up to this error of the interpolation, as a distance, the density is predicted too.
SMOOTH_PATH = 1e-3
# A band that has less than this occupation at every k-point is empty.
EMPTY = 1e-6


@dataclass
class WarmStart:
    """Belongs to one list of atoms, with one choice of spin, charge and pseudopotentials."""

    geometries: list[PastGeometry] = field(default_factory=list)  # the latest first
    moments: Real | None = None  # of the free atoms that the remainders refer to
    response_history: ResponseHistory = field(default_factory=ResponseHistory)

    def remember(
        self,
        model: Model,
        potential: Real,
        electrons: Electrons,
        moments: Real,
        converged: bool,
        v_out: Real | None = None,
    ) -> None:
        """An unconverged potential serves only the next start. ``v_out`` is that of the density, if it is at hand."""
        structure, basis, bands = model.structure, model.basis, electrons.bands
        kept = [m for m in self.geometries if m.converged and np.abs(m.offsets(structure)).max() > 1e-10]
        if not kept or self.moments is None:
            self.moments = moments if basis.spin.has_spinors else levelled(moments, structure)
        atoms, density = model.free_atoms(self.moments), electrons.density
        v_out = model.symmetrised(model.potential(density) if v_out is None else v_out)
        remainder, bonding, excess = map(
            model.layout.split, (potential - atoms.potential, density.flat() - atoms.density, potential - v_out)
        )
        orbitals = OrbitalSet.of(bands, model.symmetry)
        cell, positions, miller = structure.cell, structure.positions, basis.grid.miller
        latest = PastGeometry(cell, positions, miller, orbitals, bands.levels, converged, remainder, bonding, excess)
        orbital_bytes = sum(rows.nbytes for rows in bands.orbitals.values())
        self.geometries = _worth_keeping(
            latest, kept, displaced_from(kept, structure), 3 * potential.nbytes, orbital_bytes
        )

    def outdate(self) -> None:
        """After a change of the keywords, the geometries so far are a start, but no longer an exact one."""
        self.geometries = [replace(past, outdated=True) for past in self.geometries]

    def start(self, model: Model, moments: Real, bands: int) -> Start:
        near = self._near(model)
        if not near or self.moments is None:
            self.geometries, self.response_history = [], ResponseHistory()
            return replace(Start.cold(model, moments, bands), response_history=self.response_history)
        if self.geometries[0].miller is not model.basis.grid.miller:
            self.response_history = ResponseHistory()
        sources, with_orbitals, levels = near, near, near[0].past.levels
        coefficients, miss = interpolation_weights([source.offsets for source in near])
        description = f"from {len(near)} earlier geometries" if len(near) > 1 else "from an earlier calculation"

        related = displaced_from(self.geometries, model.structure) if near[0].past.converged else []
        if related and miss > 2 * BLUR and not model.basis.spin.has_spinors:
            best, best_with_orbitals = best_sources(model, related, self.moments)
            weights, least = interpolation_weights([source.offsets for source in best])
            if least < IMAGES_SHARE * miss:
                sources, with_orbitals, coefficients = best, best_with_orbitals or near, weights
                # The first step may be the last, if the eigensolver goes all the way.
                miss = least if least > 3 * BLUR else 0.0
                description = "from earlier displacements and their images under symmetry"
        if related:  # a displacement changes the irreducible k-points
            known = with_orbitals[0].orbitals
            unfolded = known and known.levels_at(model.basis.kpoints.points, with_orbitals[0].past.levels)
            levels = model.basis.ranks.broadcast(unfolded) or levels

        atoms = model.free_atoms(self.moments)

        def interpolated(which: Callable[[PastGeometry], Fields]) -> Real:
            terms = (c * source.remainder(which, model) for source, c in zip(sources, coefficients, strict=True))
            return sum(terms, model.layout.zeros())

        if miss < SMOOTH_PATH and (len(sources) > 2 or (related and near[0].offsets.any())):
            # A GGA's potential flickers as the atoms cross the grid. The density does not, so evaluate it from that.
            density = model.layout.split(atoms.density + interpolated(lambda past: past.density))
            potential = model.potential(density) + interpolated(lambda past: past.excess)
        else:
            potential = atoms.potential + interpolated(lambda past: past.potential)
        count = bands if model.filling.bands else max(bands, levels.count)
        orbitals = _orbitals(model, with_orbitals, model.basis.blocks, need_all=with_orbitals is not near)
        if with_orbitals is not near:  # the k-point that an image needs may be another rank's
            orbitals |= _orbitals(model, near, [block for block in model.basis.blocks if block not in orbitals])
        return Start(model, potential, Guess(count, orbitals, levels), miss, description, self.response_history)

    def _near(self, model: Model) -> list[Source]:
        """The nearest first."""
        recent = (Source(past, past.offsets(model.structure)) for past in self.geometries[:POTENTIALS_KEPT])
        near = [source for source in recent if np.linalg.norm(source.offsets, axis=1).max() < FARTHEST]
        near.sort(key=lambda source: float(np.linalg.norm(source.offsets)))
        return near[:1] + [source for source in near[1:] if source.past.converged and near[0].past.converged]


def _worth_keeping(
    latest: PastGeometry, earlier: list[PastGeometry], related: list[PastGeometry], field_bytes: int, orbital_bytes: int
) -> list[PastGeometry]:
    """``related`` are a finite displacement from the latest. Their nearest, as a rule undisplaced, does not age."""
    by_age = [latest, *related[:1], *(past for past in earlier if past not in related[:1])]
    most = np.clip(POTENTIALS_KEPT + DISPLACEMENT_BYTES // field_bytes, LEAST_DISPLACEMENTS, MOST_DISPLACEMENTS)
    kept = (by_age[:POTENTIALS_KEPT] + [past for past in by_age[POTENTIALS_KEPT:] if past in related])[: int(most)]
    sets = ORBITALS_KEPT if ORBITALS_KEPT * orbital_bytes < ORBITAL_BYTES else 2
    spare = DISPLACEMENT_BYTES - max(len(kept) - POTENTIALS_KEPT, 0) * field_bytes
    more = spare // max(orbital_bytes, 1)
    return [
        past if age < sets or (past in related and age < sets + more) else replace(past, orbitals=None)
        for age, past in enumerate(kept)
    ]


def _filled_bands(levels: Levels, spin: int) -> int:
    return int(np.count_nonzero(abs(levels.occupations.fractions[spin]).max(axis=0) > EMPTY))


def _orbitals(
    model: Model, sources: Sequence[Source], blocks: list[Block], need_all: bool = False
) -> dict[Block, Array]:
    basis, structure = model.basis, model.structure
    known = [(source, source.orbitals) for source in sources]

    def predict(block: Block, team: Team) -> Array | None:
        sphere = basis.spheres[block.k]
        # The ranks of a group may have kept the orbitals of different geometries, or have been in other groups.
        lacking = sphere.distribution.sum(
            np.array([not (held and held.is_held_like(sphere)) for _, held in known], int)
        )
        found = [
            (source, held, rows)
            for (source, held), ranks in zip(known, lacking, strict=True)
            if held and not ranks and (rows := held.on(sphere, block.spin)) is not None
        ]
        if len(found) < (len(sources) if need_all else 1):
            return None
        offsets = [source.offsets for source, _, _ in found]
        coefficients, _ = interpolation_weights(offsets)
        (nearest, held, rows), others = found[0], [rows for _, _, rows in found[1:]]
        # Empty bands are poorly converged, and extrapolation would only magnify that.
        if filled := _filled_bands(nearest.past.levels, held.own_spin(block.spin)):
            sets, orthonormal = [rows[:filled], *others], model.overlap.is_identity
            rows = np.concatenate(
                [extrapolated(sets, coefficients, team, orthonormal, sphere.distribution), rows[filled:]]
            )
        left = np.tensordot(coefficients, offsets, axes=1)[: len(structure)]
        if abs(left).max() < 3 * BLUR:
            return rows
        before = replace(structure, positions=structure.positions + left @ np.linalg.inv(structure.cell))
        return following_atoms(rows, sphere, before, structure, team)

    predictions = basis.map_blocks(predict, blocks)
    return {block: rows for block, rows in zip(blocks, predictions, strict=True) if rows is not None}
