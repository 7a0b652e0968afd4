"""Orbitals of an earlier calculation, as a start for one with other k-points, another cell or other positions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.distribution import UNDIVIDED, Distribution
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.crystal.magnetic_group import SpinOperations
from ase_adaptive.crystal.near_symmetry import Operation
from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands, Levels
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.linalg import combine
from ase_adaptive.numerics.pauli import spinors_along, turned_spinors
from ase_adaptive.runtime.threads import Scratch, Team


@dataclass(frozen=True, eq=False)
class OrbitalSet:
    """Orbitals, and the symmetry operations that give those at the rest of the mesh."""

    spheres: Sequence[Sphere]
    orbitals: Mapping[Block, Array]
    rotations: Integers
    translations: Real
    operation: Operation | None = None  # if they stand for their image; the operations above then include it
    spin: SpinOperations | None = None  # of spinors

    @classmethod
    def of(cls, bands: Bands, symmetry: Symmetry) -> "OrbitalSet":
        return cls(bands.basis.spheres, bands.orbitals, symmetry.rotations, symmetry.translations, spin=symmetry.spin)

    def image(self, operation: Operation) -> "OrbitalSet":
        rotations, translations = self.rotations @ operation.rotation, self.rotations @ operation.translation
        return replace(self, rotations=rotations, translations=translations + self.translations, operation=operation)

    def own_spin(self, spin: int) -> int:
        """The spin under which the orbitals for that one are kept."""
        return 1 - spin if self.operation and self.operation.flips_spin else spin

    def is_held_like(self, sphere: Sphere) -> bool:
        """Whether the ranks of that sphere are those of these orbitals, as ``on`` needs."""
        first = next(iter(self.orbitals), None)
        return first is not None and self.spheres[first.k].distribution.has_the_ranks_of(sphere.distribution)

    def on(self, sphere: Sphere, spin: int) -> Array | None:
        """Carried over by Miller index; None if no orbitals are known at that k-point."""
        known = [block for block in self.orbitals if block.spin == self.own_spin(spin)]
        for block in known:
            if self.spheres[block.k] is sphere and self.operation is None:
                return self.orbitals[block]
        points = np.array([self.spheres[block.k].k for block in known]).reshape(-1, 3)
        for match, number, sign, turn in self._ways_to(sphere.k, points):
            source, rows = self.spheres[known[match].k], self.orbitals[known[match]]
            moved = _rotated(
                source, source.split(rows), self.rotations[number], self.translations[number], sign, sphere
            )
            return moved if turn is None else _turned_back(moved, turn, sign)
        return None

    def levels_at(self, points: Real, levels: Levels) -> Levels | None:
        """The levels of these orbitals, at other k-points; None unless they are known at all of them."""
        ways = [next(self._ways_to(k, levels.points), None) for k in points]
        if None in ways:
            return None
        spins, occupations = [self.own_spin(spin) for spin in range(len(levels.eigenvalues))], levels.occupations
        chosen = np.ix_(spins, [way[0] for way in ways if way])
        fractions, fermi_levels = occupations.fractions[chosen], occupations.fermi_levels[spins]
        return Levels(
            points, levels.eigenvalues[chosen], replace(occupations, fractions=fractions, fermi_levels=fermi_levels)
        )

    def _ways_to(self, k: Real, points: Real) -> Iterator[tuple[int, int, int, Real | None]]:
        """Each of the points that leads there, with the operation, the sign of time, and any rotation of the spin."""
        for number in np.argsort(abs(self.rotations - np.eye(3)).sum(axis=(1, 2)), kind="stable"):
            rotation = self.rotations[number]
            for sign, turn in self._signs_of_time(int(number)):
                for match in np.flatnonzero(abs(nearest_image(sign * points @ rotation - k)).max(axis=1) < 1e-8):
                    yield int(match), int(number), sign, turn

    def _signs_of_time(self, number: int) -> list[tuple[int, Real | None]]:
        if self.spin is None:
            return [(1, None), (-1, None)]
        return [(round(np.linalg.det(turn)), turn) for turn in self.spin.alone @ self.spin.rotations[number]]


@dataclass(frozen=True, eq=False)
class CollinearOrbitals(OrbitalSet):
    """Orbitals without spinors, which give spinors along an axis."""

    axis: Real = field(default_factory=lambda: np.eye(3)[2])
    channels: int = 1

    def on(self, sphere: Sphere, spin: int) -> Array | None:
        both = [OrbitalSet.on(self, sphere, channel) for channel in range(self.channels)]
        if any(rows is None for rows in both):
            return None
        rows = np.stack([rows for rows in both if rows is not None], axis=1)
        return (spinors_along(self.axis).astype(rows.dtype)[:, :, None] * rows[:, :, None]).reshape(-1, sphere.width)


def _turned_back(components: Array, turn: Real, sign: int) -> Array:
    """Spinors from their components, with the inverse of ``turn`` on the spin. Conjugation has mirrored it in y."""
    return turned_spinors(components.reshape(len(components) // 2, -1), turn.T * [1, sign, 1])


def _rotated(source: Sphere, rows: Array, rotation: Integers, translation: Real, sign: int, target: Sphere) -> Array:
    """ψ(R x + t), or its conjugate."""
    q, dtype, distribution = source.whole.miller + source.k, np.result_type(rows, 1j), target.distribution
    phases = np.exp(2j * np.pi * q @ translation).astype(dtype)
    places = target.whole.find(np.rint(sign * q @ rotation - target.k).astype(np.intp))

    def carried(bands: Array) -> Array:
        waves = source.whole.to_plane_waves(bands) * phases
        moved = np.zeros((len(bands), len(target.whole)), dtype)
        moved[:, places[places >= 0]] = (waves if sign > 0 else waves.conj())[:, places >= 0]
        return target.whole.from_plane_waves(moved)

    if distribution.is_divided:
        result, scratch = np.empty((len(rows), len(target)), dtype), Scratch()
        for batch, own in distribution.batches(len(rows), dtype.itemsize):
            bands = np.empty((own.stop - own.start, len(source.whole)), rows.dtype)
            source.distribution.to_bands(rows[batch], bands, scratch)
            distribution.to_waves(carried(bands), result[batch], scratch)
    else:
        result = carried(rows)
    if not target.is_real:
        return result
    squares, norms = distribution.sum(np.einsum("ng,ng->n", result, result)), distribution.squared_norms(result)
    if distribution.agreed(np.greater, abs(squares), (1 - 1e-5) * norms).all():  # each is real but for its phase
        return np.ascontiguousarray((result * np.sqrt(squares.conj() / abs(squares))[:, None].astype(dtype)).real)
    # The real and imaginary parts span the same space twice. Keep its main directions, in the order of the bands.
    parts = np.stack([result.real, result.imag], axis=1).reshape(-1, len(target))
    weights = np.repeat(np.linspace(1.0, 0.9, len(rows)), 2)
    gram = weights[:, None] * distribution.sum(parts @ parts.T) * weights
    lengths, directions = distribution.agreed(np.linalg.eigh, gram)
    main = slice(None, -len(rows) - 1, -1)
    return (weights[:, None] * directions[:, main] / np.sqrt(np.maximum(lengths[main], 1e-6))).T.astype(
        parts.dtype
    ) @ parts


def extrapolated(
    sets: Sequence[Array],
    coefficients: Real,
    team: Team,
    orthonormal: bool = True,
    distribution: Distribution = UNDIVIDED,
) -> Array:
    """Σ c_i P_i ψ, with ψ the first set and P_i the projector on set i, which aligns it.

    Arias, Payne and Joannopoulos, Phys. Rev. B 45, 1538 (1992). Ultrasoft and PAW orbitals are not ``orthonormal``.
    Their overlap moves with the atoms, so the plain projector on their span serves: it is as smooth.
    """
    first = sets[0]
    result = first.copy()
    for rows, coefficient in zip(sets[1:], coefficients[1:], strict=True):
        alignment = products = distribution.overlaps(rows.astype(first.dtype, copy=False), first, team)
        if not orthonormal:
            alignment = np.linalg.solve(distribution.overlaps(rows, rows, team) + 1e-9 * np.eye(len(rows)), products)
        # A band at the top may have left the other set. It stays as it is.
        within = np.vecdot(alignment.T, products.T).real
        share = coefficient * distribution.agreed(np.greater, within, 0.9 * distribution.squared_norms(first))
        result += combine(alignment * share, rows, team) - share[:, None].astype(first.real.dtype) * first
    return result


def following_atoms(rows: Array, sphere: Sphere, before: Structure, after: Structure, team: Team) -> Array:
    """The part of the orbitals that is made of atomic orbitals, moved with the atoms."""
    shells = {p: [orbital.radial for orbital in p.atom.orbitals if orbital.occupation > 0] for p in after.species}
    old, new = (AtomicFunctions(structure, shells).rows(sphere, rows.dtype, team) for structure in (before, after))
    # The ridge keeps near-dependent diffuse orbitals from getting large, opposite amplitudes.
    gram, products = (sphere.distribution.overlaps(old, right, team) for right in (old, sphere.split(rows)))
    amplitudes = np.linalg.solve(gram + 0.01 * np.eye(len(old)), products)
    new -= old
    return rows + combine(amplitudes, new, team).reshape(rows.shape)
