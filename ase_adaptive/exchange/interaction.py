"""The interaction of exact exchange, made finite at Q = q + G = 0.

A mesh of q-points makes the exchange hole repeat with a supercell. There are three ways to deal with its images:

- "gygi-baldereschi": the interaction is periodic, and its term at Q = 0 cancels the images of a point charge.
  Phys. Rev. B 34, 4405 (1986). The error falls as the supercell's volume grows.
- "extrapolated": 8/7 of that, less 1/7 of the same for a supercell of half the width, which removes that error.
  Nguyen and de Gironcoli, Phys. Rev. B 79, 205114 (2009).
- "wigner-seitz": the interaction ends with the supercell's Wigner-Seitz cell, and so does not cross a vacuum.
  Sundararaman and Arias, Phys. Rev. B 87, 165122 (2013).

The part erfc(ηr) / r ends within that cell and has a formula. The rest is smooth, and is transformed on a coarse grid.
Any of the three is cut to that cell for a q off the mesh. That leaves it as it is on the mesh, and smooth in between.
"""

import itertools
from functools import cached_property

import numpy as np

from ase_adaptive.basis.grid import smallest_shape
from ase_adaptive.basis.miller import squared_wave_numbers
from ase_adaptive.crystal.structure import nearest_image, reciprocal_cell
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.lattice import shortest_basis
from ase_adaptive.numerics.special import erfc

# The images of a point share it in proportion to the distance to this power, negated. That rounds the edges of the
# Wigner-Seitz cell over 1/64 of its radius, so that the energy is a smooth function of the strain.
SHARPNESS = 32
# Over the radius of that cell: η; where the smooth part's spectrum is cut, and how softly; and the end of its grid.
SPLITTING, CUT, CUT_WIDTH, GRID_RADIUS = 3.5, 32.0, 6.0, 47.0
# The supercell with the 26 around it, and those alone.
CELLS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
OTHER_CELLS = CELLS[CELLS.any(axis=1)]


class Interaction:
    def __init__(self, cell: Real, exchange: Exchange, like: "Interaction | None" = None) -> None:
        """With ``like``, it keeps that one's basis and grid, so that a small strain changes it smoothly."""
        self._cell, self._exchange = cell, exchange
        mesh = np.diag(exchange.mesh)
        self._multiples: Integers = like._multiples if like else shortest_basis(mesh @ cell) @ mesh
        self._lattice = self._multiples @ cell
        lengths = np.linalg.norm(OTHER_CELLS @ self._lattice, axis=1)
        self._radius = float(lengths.min() / np.sum((lengths.min() / lengths) ** SHARPNESS) ** (1 / SHARPNESS) / 2)
        self._eta = max(SPLITTING / self._radius, exchange.omega)
        self._shape: tuple[int, ...] = (
            like._shape if like else smallest_shape(self._lattice, GRID_RADIUS / self._radius)
        )
        self._indices = np.ix_(*((np.arange(n) + n // 2) % n - n // 2 for n in self._shape))
        self._off_mesh: dict[tuple[float, ...], Real] = {}

    def strained(self, strain: Real) -> "Interaction":
        return Interaction(self._cell @ (np.eye(3) + strain), self._exchange, self)

    def at(self, q: Real, miller: Array) -> Real:
        """v(q + G) / Ω. The reduced q need not be on the mesh."""
        vectors = (miller + q) @ reciprocal_cell(self._cell)
        values = _short_ranged(np.einsum("ga,ga->g", vectors, vectors), self._eta)
        steps = self._multiples @ q
        indices = (self._multiples.astype(float) @ miller.T + np.rint(steps)[:, None]).astype(np.intp)
        if self._exchange.singularity == "extrapolated":
            values *= self._extrapolation(nearest_image(steps))[tuple(indices & 1)]
        if self._eta > self._exchange.omega:
            inside = np.flatnonzero((abs(indices) <= np.array(self._shape)[:, None] // 2).all(axis=0))
            values[inside] += self._spectrum(nearest_image(steps))[tuple(indices[:, inside])]
        return values / abs(np.linalg.det(self._cell))

    def release(self) -> None:
        """Forget what was worked out for points off the mesh."""
        self._off_mesh.clear()

    def _extrapolation(self, offset: Real) -> Real:
        """A factor for each parity of Q's three indices, from images of −1/7 at the halves of the lattice vectors.

        On the mesh it is 0 if all are even, and 8/7 otherwise.
        """
        images, parities = OTHER_CELLS, np.indices((2, 2, 2)).reshape(3, -1).T
        weights, kinds = self._weights(np.square(images @ self._lattice / 2).sum(axis=1)), abs(images) @ [4, 2, 1]
        weights /= np.bincount(kinds, weights)[kinds]
        return (1 - np.cos(np.pi * (parities + offset) @ images.T) @ weights / 7).reshape(2, 2, 2)

    def _spectrum(self, offset: Real) -> Real:
        """Of the smooth part, at the supercell's reciprocal lattice plus the offset."""
        if abs(offset).max() < 1e-8:
            return self._on_mesh
        if (spectrum := self._off_mesh.get(key := tuple(offset.round(9).tolist()))) is None:
            phases, total = np.zeros(self._shape, complex), np.zeros(self._shape)
            for image in CELLS:
                weights = self._weights(self._squared_distances(image))
                phases, total = phases + weights * np.exp(-2j * np.pi * image @ offset), total + weights
            for indices, n, shift in zip(self._indices, self._shape, offset, strict=True):
                phases *= np.exp(-2j * np.pi * indices / n * shift)
            spectrum = self._off_mesh[key] = self._transformed(self._smooth_part * phases / total, offset)
        return spectrum

    @cached_property
    def _on_mesh(self) -> Real:
        return self._transformed(self._smooth_part, np.zeros(3))

    def _transformed(self, values: Array, offset: Real) -> Real:
        q2 = squared_wave_numbers(self._lattice, *(m + shift for m, shift in zip(self._indices, offset, strict=True)))
        window = erfc((np.sqrt(abs(q2)) * self._radius - CUT) / CUT_WIDTH) / 2
        return np.fft.fftn(values, norm="forward").real * abs(np.linalg.det(self._lattice)) * window

    @cached_property
    def _smooth_part(self) -> Real:
        """[erfc(ωr) − erfc(ηr)] / r on the grid of the supercell."""
        omega, at_zero = self._exchange.omega, 2 * (self._eta - self._exchange.omega) / np.sqrt(np.pi)
        if self._exchange.singularity != "wigner-seitz":
            q2 = squared_wave_numbers(self._lattice, *self._indices)
            q2[0, 0, 0] = np.inf
            spectrum = (_short_ranged(q2, omega) if omega else 4 * np.pi / q2) - _short_ranged(q2, self._eta)
            if self._exchange.singularity == "extrapolated":
                spectrum *= self._extrapolation(np.zeros(3))[tuple(m & 1 for m in self._indices)]
            periodic = np.fft.fftn(spectrum).real / abs(np.linalg.det(self._lattice))
            return periodic - periodic[0, 0, 0] + at_zero
        distances, total = np.zeros((2, *self._shape))
        for image in CELLS:
            squared = self._squared_distances(image)
            weights = self._weights(squared)
            distances, total = distances + weights * np.sqrt(squared), total + weights
        r = distances / total
        values = ((erfc(omega * r) if omega else 1) - erfc(self._eta * r)) / r
        values[0, 0, 0] = at_zero
        return values

    def _squared_distances(self, image: Integers) -> Real:
        points = (m / n + shift for m, n, shift in zip(self._indices, self._shape, image, strict=True))
        return np.maximum(squared_wave_numbers(reciprocal_cell(self._lattice), *points), 1e-12 * self._radius**2)

    def _weights(self, squared_distances: Real) -> Real:
        weights = self._radius**2 / squared_distances
        for _ in range(SHARPNESS.bit_length() - 2):  # far quicker than a power
            weights *= weights
        return weights


def _short_ranged(q2: Real, screening: float) -> Real:
    """The transform of erfc(screening r) / r."""
    q2 = np.maximum(q2, 1e-30)
    return -4 * np.pi * np.expm1(-q2 / (4 * screening**2)) / q2
