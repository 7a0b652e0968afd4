"""The plane waves of one k-point.

Orbitals are rows of coefficients over the sphere. Where symmetry allows, the coefficients are real:

- with a centre of inversion r₀, at every k, in the basis exp(i q·(r − r₀)), with q = k + G;
- by time reversal, where 2k is a reciprocal lattice vector, in Hartley's basis cos(q·r) + sin(q·r).

A spinor is complex. Its row has all coefficients of spin up, and then those of spin down.
"""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from ase_adaptive.basis.distribution import UNDIVIDED, Distribution
from ase_adaptive.basis.grid import sphere_extent
from ase_adaptive.basis.miller import places_among, squared_wave_numbers
from ase_adaptive.crystal.structure import reciprocal_cell
from ase_adaptive.numerics.arrays import Array, Complex, Integers, Real
from ase_adaptive.numerics.linalg import combine
from ase_adaptive.runtime.threads import Team


class Form(Enum):
    COMPLEX = "complex"
    INVERSION = "inversion"
    TIME_REVERSAL = "time reversal"


@dataclass(frozen=True, eq=False)
class Sphere:
    """Whole, or the part of it that this rank holds. Sums over its plane waves go through ``distribution``."""

    cell: Real
    k: Real  # reduced, each component in (-1/2, 1/2]
    miller: Array  # (n, 3), in lexical order
    form: Form
    origin: Real  # reduced; zero unless the form is INVERSION
    components: int = 1  # of an orbital
    distribution: Distribution = UNDIVIDED
    part_of: "Sphere | None" = None

    @classmethod
    def around(
        cls, k: Real, cell: Real, ecut: float, inversion_centre: Real | None = None, components: int = 1
    ) -> "Sphere":
        """All G with |k + G|²/2 ≤ ecut."""
        k = k - np.ceil(k - 0.5 - 1e-9)
        form = Form.COMPLEX
        if abs(2 * k - np.rint(2 * k)).max() < 1e-10:
            k, form = np.rint(2 * k) / 2, Form.TIME_REVERSAL if components == 1 else form
        if inversion_centre is not None:
            form = Form.INVERSION
        reach = (sphere_extent(cell, np.sqrt(2 * ecut)) + 0.5).astype(int) + 1
        x, y, z = (m + shift for m, shift in zip(np.ogrid[tuple(slice(-r, r + 1) for r in reach)], k, strict=True))
        q2 = squared_wave_numbers(cell, x, y, z)
        miller = (np.argwhere(q2 <= 2 * ecut * (1 + 1e-12)) - reach).astype(np.int16)
        return cls(cell, k, miller, form, np.zeros(3) if inversion_centre is None else inversion_centre, components)

    def as_complex(self) -> "Sphere":
        """The same waves in the complex form."""
        return replace(self, form=Form.COMPLEX, origin=np.zeros(3))

    def divided(self, distribution: Distribution) -> "Sphere":
        """This rank's part."""
        miller = self.miller[distribution.columns(distribution.ranks.rank)]
        return replace(self, miller=miller, distribution=distribution, part_of=self)

    @property
    def whole(self) -> "Sphere":
        return self if self.part_of is None else self.part_of

    def longest_waves(self, count: int) -> Integers:
        """Their places in the whole sphere."""
        return np.argsort(self.whole.q2, kind="stable")[:count]

    def __len__(self) -> int:
        return len(self.miller)

    @property
    def width(self) -> int:
        """The coefficients of an orbital."""
        return self.components * len(self)

    @property
    def is_real(self) -> bool:
        return self.form is not Form.COMPLEX

    def dtype(self, single: bool) -> type:
        if self.is_real:
            return np.float32 if single else np.float64
        return np.complex64 if single else np.complex128

    @property
    def vectors(self) -> Real:
        """Cartesian k + G, shape (n, 3)."""
        return (self.miller + self.k) @ reciprocal_cell(self.cell)

    @cached_property
    def q2(self) -> Real:
        vectors = self.vectors
        return np.einsum("ga,ga->g", vectors, vectors)

    def phases(self, positions: Real, dtype: type = np.complex128) -> Array:
        """exp(−i G·τ) for each reduced position τ, taken from the origin; exp(−i q·τ) under time reversal."""
        shift = self.k if self.form is Form.TIME_REVERSAL else np.zeros(3)
        result: Array = np.ones((len(positions), len(self)), dtype)
        for m, offset, coordinates in zip(self.miller.T, shift, (positions - self.origin).T, strict=True):
            indices = np.arange(m.min(), m.max() + 1)
            table = np.exp(-2j * np.pi * np.outer(coordinates, indices + offset)).astype(dtype)
            result *= np.take(table, m - indices[0], axis=1)
        return result

    def to_plane_waves(self, rows: Array) -> Array:
        """Coefficients of exp(i q·r). The map is unitary and holds for complex rows too."""
        if self.form is Form.TIME_REVERSAL:  # in lexical order, reversing the sphere sends q to −q
            return (0.5 - 0.5j) * rows + (0.5 + 0.5j) * rows[..., ::-1]
        return rows * self._origin_phase.astype(np.result_type(rows, 1j)) if self.origin.any() else rows

    def from_plane_waves(self, rows: Array) -> Array:
        """The inverse of ``to_plane_waves``. The result is real only for orbitals with the symmetry of the form."""
        if self.form is Form.TIME_REVERSAL:
            return (0.5 + 0.5j) * rows + (0.5 - 0.5j) * rows[..., ::-1]
        return rows * self._origin_phase.conj().astype(np.result_type(rows, 1j)) if self.origin.any() else rows

    def split(self, rows: Array) -> Array:
        """Each component of each orbital as a row. It is a view, unless they are spinors that lie apart."""
        return rows.reshape(rows.size // len(self), len(self))

    def project(self, functions: Array, rows: Array, team: Team) -> Array:
        """⟨function|row⟩. For spinors, each function has two amplitudes in a row: with spin up, and down."""
        return by_orbital(self.distribution.overlaps(functions, self.split(rows), team), len(rows))

    def superpose(self, coefficients: Array, functions: Array, team: Team, out: Array | None = None) -> Array:
        """The adjoint: a row for each column of the coefficients. ``out`` must be contiguous."""
        rows = combine(
            by_component(coefficients, len(functions)), functions, team, None if out is None else self.split(out)
        )
        return rows.reshape(coefficients.shape[1], len(coefficients) // len(functions) * len(self))

    def find(self, miller: Integers) -> Integers:
        """The place of each Miller index in the sphere, or -1."""
        return places_among(self.miller, miller)

    @cached_property
    def _origin_phase(self) -> Complex:
        return self.phases(2 * self.origin[None])[0]


def by_orbital(amplitudes: Array, orbitals: int) -> Array:
    """From the shape (function, orbital × component) to (function × component, orbital)."""
    functions, components = len(amplitudes), amplitudes.shape[1] // max(orbitals, 1)
    return amplitudes.reshape(functions, orbitals, components).mT.reshape(functions * components, orbitals)


def by_component(amplitudes: Array, functions: int) -> Array:
    """The inverse."""
    components, orbitals = len(amplitudes) // max(functions, 1), amplitudes.shape[1]
    return amplitudes.reshape(functions, components, orbitals).mT.reshape(functions, orbitals * components)
