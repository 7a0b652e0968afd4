"""Projectors on the points of a coarse grid, where each reaches only those near its atom.

They cost the same for each atom however large the cell is. They are right to about a per cent, which is enough for the
eigensolver's corrections. Their shapes are fitted after King-Smith, Payne and Lin, Phys. Rev. B 44, 13063 (1991).
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ase_adaptive.basis.grid import Shape, sphere_extent
from ase_adaptive.crystal.structure import Structure, reciprocal_cell
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.harmonics import harmonics_up_to
from ase_adaptive.numerics.radial import reduced_bessel
from ase_adaptive.pseudo.base import Pseudopotential, RadialFunction

# The radius grows by this factor until the relative error of a species' operator is under this bound.
LEAST_RADIUS, MOST_RADIUS, GROWTH, RELATIVE_ERROR = 1.2, 6.0, 1.06, 0.007
# Points of the quadratures in r and in q.
NODES = 64

Projector = tuple[float, RadialFunction]  # its strength and shape


@dataclass(frozen=True)
class Fit:
    """Radial functions r^l Σ c_n T_n(2r²/R² − 1) within the radius R, and zero beyond."""

    radius: float
    coefficients: Real  # (n, function)


@dataclass(frozen=True, eq=False)
class Site:
    """One atom's part of Σ |row_i⟩ strength_i ⟨row_i|, whose products are plain sums over its points."""

    points: Integers  # (point, 3), not wrapped into the cell
    rows: Array  # (projector, point)
    strengths: Real


@dataclass(frozen=True, eq=False)
class GridProjectors:
    structure: Structure
    projectors: Mapping[Pseudopotential, Sequence[Projector]]
    shape: Shape
    start: Real  # the reduced position of the grid's first point
    wave_number: float  # of the shortest plane waves

    @cached_property
    def fits(self) -> dict[Pseudopotential, Fit | None]:
        """None where the grid is too coarse for any radius."""
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
        aliases = np.linalg.norm(steps * self.shape @ reciprocal_cell(self.structure.cell), axis=1)
        # Rounded, so that a cell that changes a little keeps its fits.
        lengths = tuple(np.round(np.sort(aliases) / self.wave_number, 1).tolist())
        return {p: _fit(tuple(of_p), self.wave_number, lengths) for p, of_p in self.projectors.items() if of_p}

    @property
    def products(self) -> float:
        """About how many multiplications the projection of a real function takes."""
        density = math.prod(self.shape) / self.structure.volume
        return sum(
            len(self.structure.species[pseudo]) * self._rows(pseudo) * density * 4 * np.pi / 3 * fit.radius**3
            if fit
            else np.inf
            for pseudo, fit in self.fits.items()
        )

    def sites(self) -> list[Site]:
        return [self._site(pseudo, atom) for pseudo in self.fits for atom in self.structure.species[pseudo]]

    def _rows(self, pseudo: Pseudopotential) -> int:
        return sum(2 * radial.l + 1 for _, radial in self.projectors[pseudo])

    def _site(self, pseudo: Pseudopotential, atom: int) -> Site:
        fit, cell, shape = self.fits[pseudo], self.structure.cell, np.array(self.shape)
        assert fit is not None
        centre = (self.structure.positions[atom] - self.start) * shape
        reach = sphere_extent(reciprocal_cell(cell), fit.radius) * shape
        low, high = np.ceil(centre - reach).astype(int), np.floor(centre + reach).astype(int)
        points = np.indices(high - low + 1).reshape(3, -1).T + low
        vectors = (points - centre) / shape @ cell
        squares = np.einsum("pa,pa->p", vectors, vectors) / fit.radius**2
        inside, projectors = squares < 1, self.projectors[pseudo]
        radials = (chebyshev.chebvander(2 * squares[inside] - 1, len(fit.coefficients) - 1) @ fit.coefficients).T
        harmonics = harmonics_up_to(max(radial.l for _, radial in projectors), vectors[inside])
        rows = [values * harmonics[r.l**2 : (r.l + 1) ** 2] for values, (_, r) in zip(radials, projectors, strict=True)]
        strengths = np.concatenate([np.full(2 * radial.l + 1, strength) for strength, radial in projectors])
        # Each of the two integrals has a volume element, and each plane wave a norm.
        element = self.structure.volume / math.prod(self.shape) ** 2
        return Site(points[inside], np.concatenate(rows, dtype=np.float32), element * strengths)


@lru_cache(maxsize=64)
def _fit(projectors: tuple[Projector, ...], wave_number: float, aliases: tuple[float, ...]) -> Fit | None:
    """The least squared error on the orbitals' waves, counting the shorter ones that the grid takes for those.

    ``aliases`` are the lengths of the wave vectors that the grid cannot tell from zero, over the ``wave_number``.
    """
    nodes, weights = legendre.leggauss(NODES)
    x, dx = (nodes + 1) / 2, weights / 2
    span = aliases[0] + 1
    q, dq = np.concatenate([x, 1 + span * x]), np.concatenate([dx, span * dx])
    # The share of the directions in which a wave vector of this length lies in the image of the orbitals' sphere.
    images = np.array(aliases)[:, None]
    share = (q < 1) + np.minimum((np.maximum(1 - (q - images) ** 2, 0) / (4 * q * images)).sum(axis=0), 1)
    measure, q = np.sqrt((share + 1e-6) * dq) * q, q * wave_number
    strengths = np.array([abs(strength) * (2 * radial.l + 1) for strength, radial in projectors])
    targets = [measure * q**r.l * np.pad(r.form_factor(q[:NODES]), (0, NODES)) for _, r in projectors]
    norms = np.linalg.norm(targets, axis=1)
    radius = LEAST_RADIUS
    while radius < MOST_RADIUS:
        r = radius * x
        polynomials = chebyshev.chebvander(2 * x * x - 1, int(0.6 * radius * wave_number) + 2)
        designs = {
            l: (measure * q**l)[:, None]
            * (reduced_bessel(l, np.outer(q, r)) * (4 * np.pi * r ** (2 * l + 2) * radius * dx) @ polynomials)
            for l in {radial.l for _, radial in projectors}
        }
        problems = [(designs[radial.l], target) for (_, radial), target in zip(projectors, targets, strict=True)]
        solutions = [np.linalg.lstsq(design, target, 1e-9)[0] for design, target in problems]
        misses = [np.linalg.norm(a @ c - b) for (a, b), c in zip(problems, solutions, strict=True)]
        if strengths @ (norms * misses) < RELATIVE_ERROR * strengths @ norms**2:
            return Fit(radius, np.transpose(solutions))
        radius *= GROWTH
    return None
