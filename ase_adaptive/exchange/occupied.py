"""The occupied orbitals at every point of the mesh, from those at the irreducible ones."""

from dataclasses import replace

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.numerics.arrays import Array, Integers, Real

# A band with a smaller occupation is no source of exchange.
EMPTY = 1e-10
# Levels that are further apart are not partners under symmetry, even early in an SCF.
PARTNER_SPLITTING = 0.01


class OccupiedOrbitals:
    """All ranks make this together, and each then holds all of it."""

    def __init__(self, bands: Bands, symmetry: Symmetry, overlap: Overlap) -> None:
        self.basis, self._symmetry, self._overlap = bands.basis, symmetry, overlap
        self.fractions = np.where(abs(bands.occupations.fractions) > EMPTY, bands.occupations.fractions, 0.0)
        self.rows: dict[Block, Array] = {}  # on whole spheres, up to the last that is occupied
        for block in self.basis.owners:
            unequal = self._unequal_neighbours(block, bands.eigenvalues[block])
            end = max(len(np.trim_zeros(self.fractions[block], "b")), unequal.max(initial=-1) + 1)
            # The bands of the final energy lack their empty orbitals, and so their empty blocks.
            none = np.zeros((0, len(self.basis.spheres[block.k])))
            self.rows[block] = self.basis.whole_rows(block, bands.orbitals.get(block, none)[:end])
            if len(unequal := unequal[unequal < len(self.rows[block])]):
                self._share_among_partners(block, unequal)
        self.fractions = self.basis.ranks.broadcast(np.where(abs(self.fractions) > EMPTY, self.fractions, 0.0))

    def partners(self, k: Real, mesh: tuple[int, int, int]) -> Integers:
        """The points of the mesh that differ by a q of this sub-mesh from the one nearest to k."""
        points = self.basis.kpoints.all_points
        nearest = points[np.square(nearest_image(points - k)).sum(axis=1).round(9).argmin()]
        return np.flatnonzero(abs(nearest_image((points - nearest) * mesh)).max(axis=1) < 1e-6)

    def block_of(self, spin: int, point: int) -> Block:
        return Block(spin, int(self.basis.kpoints.representatives[point]))

    def at(self, spin: int, point: int, bands: Integers) -> tuple[Sphere, Array]:
        """Coefficients of plane waves at a point of the mesh, on a sphere whose waves are in no order."""
        block = self.block_of(spin, point)
        sphere, k = self.basis.whole_spheres[block.k], self.basis.kpoints.all_points[point]
        number, sign = self._ways(sphere.k, k)[0]
        rows = sphere.to_plane_waves(self.rows[block][bands])
        return self._image(sphere, rows, number, sign, self._symmetry.translations[number], k - np.ceil(k - 0.5 - 1e-9))

    def _ways(self, start: Real, end: Real) -> list[tuple[int, int]]:
        """Each rotation and sign of time that leads from one point to the other, the identity first."""
        rotations = self._symmetry.rotations
        order = np.argsort(abs(rotations - np.eye(3)).sum(axis=(1, 2)), kind="stable")
        misses = {sign: abs(nearest_image(sign * start @ rotations[order] - end)).max(axis=1) for sign in (1, -1)}
        return [(number, sign) for sign, miss in misses.items() for number in order[miss < 1e-8].tolist()]

    def _image(
        self, sphere: Sphere, rows: Array, number: int, sign: int, translation: Real, k: Real
    ) -> tuple[Sphere, Array]:
        """ψ(R x + t), or its conjugate."""
        q = sphere.miller + sphere.k
        miller = np.rint(sign * q @ self._symmetry.rotations[number] - k).astype(np.intp)
        moved = rows * np.exp(2j * np.pi * (q @ translation)).astype(np.result_type(rows, 1j))
        return replace(sphere.as_complex(), k=k, miller=miller), moved if sign > 0 else moved.conj()

    def _unequal_neighbours(self, block: Block, levels: Real) -> Integers:
        """The bands that have a near neighbour of another occupation."""
        if len(self._symmetry) == 1:
            return np.zeros(0, np.intp)
        fractions = self.fractions[block]
        near = abs(levels[:, None] - levels) < PARTNER_SPLITTING
        return np.flatnonzero((near & (abs(fractions[:, None] - fractions) > 100 * EMPTY)).any(axis=1))

    def _share_among_partners(self, block: Block, bands: Integers) -> None:
        """Give the levels that symmetry makes degenerate one occupation.

        Exchange lowers whichever is fuller, so noise would grow until the orbitals lacked the symmetry of the density.
        """
        sphere, symmetry = self.basis.whole_spheres[block.k], self._symmetry
        rows, ways = self.rows[block][bands], self._ways(sphere.k, sphere.k)
        waves = sphere.to_plane_waves(rows).astype(complex)
        duals = self._overlap.apply(sphere.as_complex(), waves, self.basis.team).conj()
        shifts = np.exp(2j * np.pi * symmetry.shifts @ sphere.miller.T)
        transfer = np.zeros((len(bands), len(bands)))
        for number, sign in ways:
            image, moved = self._image(sphere, waves, number, sign, symmetry.translations[number], sphere.k)
            places = sphere.find(image.miller)
            bras = duals[:, places] * (places >= 0)
            transfer += sum(abs((bras * phases) @ moved.T) ** 2 for phases in shifts[:, places])
        transfer = (transfer + transfer.T) / (2 * len(ways) * len(shifts))
        fractions = self.fractions[block][bands]
        self.fractions[block][bands] += transfer @ fractions - transfer.sum(axis=1) * fractions
