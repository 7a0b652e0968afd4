"""Densities and potentials: real functions, held as Fourier coefficients in half a sphere of wave vectors.

A *field* is a complex array over that half sphere, in order of increasing |G|. It is scaled so that ∫ a b is the plain
dot product of the real and imaginary parts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ase_adaptive.basis.miller import places_among, squared_wave_numbers
from ase_adaptive.crystal.structure import reciprocal_cell
from ase_adaptive.jit import can_compile
from ase_adaptive.numerics.arrays import Array, Complex, Integers, Real
from ase_adaptive.pseudo.base import RadialFunction
from ase_adaptive.runtime.threads import Team

if TYPE_CHECKING:
    from ase_adaptive.basis.kernels.fields import FieldKernel

Shape = tuple[int, ...]
# Points. On a smaller grid numpy's FFT takes less time in a whole SCF than compiling does.
WORTH_COMPILING = 30_000
# From this many points on, the threads of scipy's FFT repay the time that it takes to import.
LARGE_GRID = 4_000_000


def sphere_extent(cell: Real, radius: float) -> Real:
    """The half-width along each axis, in Miller indices, of a sphere of wave vectors."""
    return radius * np.linalg.norm(cell, axis=1) / (2 * np.pi)


def smallest_shape(cell: Real, radius: float) -> Shape:
    return tuple(2 * int(extent + 1e-9) + 1 for extent in sphere_extent(cell, radius))


def held_radius(cell: Real, shape: Sequence[int], radius: float) -> float:
    first_outside = (np.array(shape) + 1) // 2 / sphere_extent(cell, 1.0)
    return float(min(radius * (1 + 1e-12), first_outside.min() * (1 - 1e-12)))


def fast_size(least: int, multiple: int = 1, primes: int = 2 * 3 * 5 * 7) -> int:
    """The next size that has only these prime factors."""
    size = -(-least // multiple) * multiple
    while math.gcd(size, primes**16) != size:
        size += multiple
    return size


def default_shape(cell: Real, radius: float, multiples: Sequence[int] = (1, 1, 1)) -> Shape:
    """The smallest grid that holds the sphere, by the rule of pw.x, so that the forces agree with its own."""
    sizes = zip(smallest_shape(cell, radius), multiples, strict=True)
    return tuple(fast_size(least, multiple, primes=2 * 3 * 5) for least, multiple in sizes)


@dataclass(frozen=True, eq=False)
class Grid:
    cell: Real
    shape: Shape
    miller: Integers
    radius: float = np.inf  # of the sphere of wave vectors
    _places: dict[Shape, tuple[Integers, Integers, Integers]] = field(default_factory=dict, repr=False)
    _kernels: "dict[tuple[Shape, type], FieldKernel | None]" = field(default_factory=dict, repr=False)
    _form_factors: dict[RadialFunction, Real] = field(default_factory=dict, repr=False)

    @classmethod
    def holding(cls, cell: Real, shape: Sequence[int], radius: float) -> "Grid":
        """The wave vectors up to ``radius``, or the largest sphere of them that the shape holds."""
        radius = held_radius(cell, shape, radius)
        x, y, z = np.ogrid[tuple(slice(-int(e), int(e) + 1) for e in sphere_extent(cell, radius))]
        z = z[..., z.size // 2 :]
        g2 = squared_wave_numbers(cell, x, y, z)
        inside = g2 <= radius**2
        inside[..., 0] &= ((y > 0) | ((y == 0) & (x >= 0)))[..., 0]
        miller: Array = np.argwhere(inside) - np.array([x.size // 2, y.size // 2, 0], np.intp)
        return cls(cell, tuple(int(n) for n in shape), miller[np.argsort(g2[inside])], radius)

    def coarser(self, radius: float) -> "Grid":
        """A grid for the leading entries of a field, those with |G| up to ``radius``."""
        miller = self.miller[: max(int(np.searchsorted(self.g2, radius**2)), 1)]
        return Grid(self.cell, tuple(fast_size(2 * int(m) + 1) for m in abs(miller).max(axis=0)), miller, radius)

    def __len__(self) -> int:
        return len(self.miller)

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @cached_property
    def g_vectors(self) -> Real:
        """Shape (3, n)."""
        return reciprocal_cell(self.cell).T @ self.miller.T.astype(float)

    @cached_property
    def g2(self) -> Real:
        return np.einsum("ag,ag->g", self.g_vectors, self.g_vectors)

    @cached_property
    def coulomb(self) -> Real:
        """4π/G², and zero at G = 0."""
        return np.concatenate([[0.0], 4 * np.pi / self.g2[1:]])

    @cached_property
    def scale(self) -> Real:
        """A field's entry over the plain Fourier coefficient. Each entry but the first stands for G and −G."""
        return np.sqrt(self.volume * np.where(np.arange(len(self)), 2.0, 1.0))

    @cached_property
    def bounding_box(self) -> tuple[list[Integers], Integers]:
        """The Miller indices along each axis of the smallest box around the half sphere, and each entry's place."""
        columns = np.ascontiguousarray(self.miller.T)
        indices = [np.arange(column.min(), column.max() + 1) for column in columns]
        x, y, z = (column - m[0] for column, m in zip(columns, indices, strict=True))
        return indices, (x * len(indices[1]) + y) * len(indices[2]) + z

    def form_factor(self, radial: RadialFunction) -> Real:
        """Kept, since the grid outlives a geometry."""
        if radial not in self._form_factors:
            lengths, shell = self._shells
            self._form_factors[radial] = radial.form_factor(lengths).take(shell)
        return self._form_factors[radial]

    def tensor(self, weights: Real) -> Real:
        """Σ_G weight G ⊗ G."""
        return (self.g_vectors * weights) @ self.g_vectors.T

    def total(self, fields: Complex) -> Real:
        """∫ f."""
        return fields[..., 0].real * np.sqrt(self.volume)

    def integrate(self, a: Complex, b: Complex) -> float:
        """∫ a b, summed over any leading axes."""
        return float(np.vdot(a, b).real)

    def to_real(self, coefficients: Complex, shape: Shape | None = None, team: Team | None = None) -> Real:
        """Values on this grid, or on one of another shape that holds the sphere."""
        shape, team = shape or self.shape, team or Team()
        if kernel := self.kernel(shape):
            return kernel.to_real(coefficients, team)
        box = self.scatter(coefficients, np.empty((*shape[:2], shape[2] // 2 + 1), complex))
        if math.prod(shape) > LARGE_GRID:
            import scipy.fft

            box = scipy.fft.ifftn(box, axes=(0, 1), norm="forward", overwrite_x=True, workers=team.size)
            return scipy.fft.irfft(box, shape[2], norm="forward", workers=team.size)
        for axis in (0, 1):
            np.fft.ifft(box, axis=axis, norm="forward", out=box)
        return np.fft.irfft(box, shape[2], norm="forward")

    def to_fourier(self, values: Array, team: Team | None = None) -> Complex:
        """The field of values on a grid of any shape that holds the sphere."""
        team = team or Team()
        if kernel := self.kernel(values.shape):
            return kernel.to_fourier(values, team)
        if values.size > LARGE_GRID:
            import scipy.fft

            box = scipy.fft.rfftn(np.asarray(values, float), workers=team.size)
        else:
            box = np.fft.rfft(np.asarray(values, float))
            for axis in (1, 0):
                np.fft.fft(box, axis=axis, out=box)
        return self.gather(box, values.shape)

    def kernel(self, shape: Shape | None = None, real: type = float, wanted: bool = False) -> "FieldKernel | None":
        """The compiled transforms to values of this shape, if they are possible, and ``wanted`` or worth it."""
        shape = shape or self.shape
        if not (wanted or math.prod(shape) >= WORTH_COMPILING):
            return None
        if (shape, real) not in self._kernels:
            kernel = None
            if can_compile():
                from ase_adaptive.basis.kernels import fields, lines

                if all(map(lines.can_transform, shape)):
                    kernel = fields.FieldKernel(self.miller, shape, self.volume, real)
            self._kernels[shape, real] = kernel
        return self._kernels[shape, real]

    def scatter(self, coefficients: Complex, box: Complex) -> Complex:
        """Fill the box of a real-to-complex FFT with the plain Fourier coefficients of a field."""
        places, in_plane, mirrored = self._places_in(box.shape)
        plain, flat = coefficients * self._inverse_scale, box.reshape(-1)
        flat.fill(0)
        flat[places], flat[mirrored] = plain, plain[in_plane].conj()
        return box

    def gather(self, box: Complex, shape: Shape) -> Complex:
        """The field in the box of an unnormalised FFT of values of this shape."""
        result = box.take(self._places_in(box.shape)[0], mode="clip")
        result *= self.scale / math.prod(shape)
        return result

    def adopt(self, fields: Complex, miller: Integers, volume: float) -> Complex:
        """Fields of another grid, with the same values at the same reduced coordinates."""
        source = places_among(miller, self.miller)
        return np.where(source >= 0, fields[..., source], 0) * np.sqrt(self.volume / volume)

    @cached_property
    def _shells(self) -> tuple[Real, Integers]:
        """The lengths of the wave vectors without repeats, and the one of each entry."""
        is_first = abs(np.diff(self.g2, prepend=-1.0)) > 1e-14 * self.g2
        return np.sqrt(self.g2[is_first]), np.cumsum(is_first) - 1

    @cached_property
    def _inverse_scale(self) -> Real:
        return 1 / self.scale

    def _places_in(self, shape: Shape) -> tuple[Integers, Integers, Integers]:
        """Where the entries go in a box of this shape; those with m_z = 0, and where their conjugates go."""
        if shape not in self._places:

            def flat(miller: Integers) -> Integers:
                x, y, z = miller.T
                return ((x + shape[0] * (x < 0)) * shape[1] + y + shape[1] * (y < 0)) * shape[2] + z

            in_plane = np.flatnonzero(self.miller[:, 2] == 0)
            self._places[shape] = flat(self.miller), in_plane, flat(-self.miller[in_plane])
        return self._places[shape]
