"""Spherical functions placed on the atoms, as fields: local potential, core charge, atomic densities."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.crystal.structure import Structure, reciprocal_cell
from ase_adaptive.numerics.arrays import Complex, Integers, Real
from ase_adaptive.pseudo.base import Pseudopotential, RadialFunction

# Sums over atoms are matrix products, because exp(−iG·τ) is a product over the axes. This many atoms go into one.
ATOMS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Sites:
    """Sums over atoms and over wave vectors of exp(−iG·τ)."""

    grid: Grid
    structure: Structure

    @cached_property
    def structure_factors(self) -> dict[Pseudopotential, Complex]:
        ones = np.ones(len(self.structure))
        return {pseudo: self.structure_factor(atoms, ones) for pseudo, atoms in self.structure.species.items()}

    def structure_factor(self, atoms: Integers, weights: Real) -> Complex:
        """Σ_a w_a exp(−iG·τ_a)."""
        first, *others = (xy @ (z * weights[some]).T for some, xy, z in self._phases(atoms))
        return sum(others, first).reshape(-1)[self._places]

    def sample(self, coefficients: Complex, atoms: Integers) -> tuple[Real, Real]:
        """Re Σ_G c_G exp(−iG·τ) at each of the atoms, and its Cartesian gradient."""
        mx, my, mz = self._indices
        box = np.zeros((len(mx) * len(my), len(mz)), complex)
        box.reshape(-1)[self._places] = coefficients
        in_plane = np.array([np.repeat(mx, len(my)), np.tile(my, len(mx))], float)
        values, slopes = [], []
        for _, xy, z in self._phases(atoms):
            lines = xy * (box @ z)
            values.append(lines.real.sum(axis=0))
            slopes.append(np.vstack([in_plane @ lines.imag, (xy * (box @ (z * mz[:, None]))).imag.sum(axis=0)]).T)
        return np.concatenate(values), np.concatenate(slopes) @ reciprocal_cell(self.grid.cell)

    def _phases(self, atoms: Integers) -> Iterator[tuple[Integers, Complex, Complex]]:
        for start in range(0, len(atoms), ATOMS_AT_ONCE):
            some = atoms[start : start + ATOMS_AT_ONCE]
            coordinates = self.structure.positions[some].T
            x, y, z = (np.exp(-2j * np.pi * np.outer(m, c)) for m, c in zip(self._indices, coordinates, strict=True))
            yield some, (x[:, None] * y).reshape(-1, len(some)), z

    @property
    def _indices(self) -> list[Integers]:
        return self.grid.bounding_box[0]

    @property
    def _places(self) -> Integers:
        return self.grid.bounding_box[1]


@dataclass(frozen=True, eq=False)
class AtomicField:
    """f(r) = Σ_a w_a f_a(|r − τ_a|). A species whose radial function is None has no share."""

    sites: Sites
    radial_of: Callable[[Pseudopotential], RadialFunction | None]
    weights: Real | None = None

    @cached_property
    def field(self) -> Complex:
        grid = self.sites.grid
        total = np.zeros(len(grid), complex)
        for pseudo, _, radial in self._species():
            total += grid.form_factor(radial) * self._structure_factor(pseudo)
        total *= grid.scale / grid.volume
        return total

    def overlaps(self, other: Complex) -> Real:
        """∫ other w_a f_a for each atom."""
        return self._sample(other)[0]

    def gradients(self, other: Complex) -> Real:
        """∂/∂τ_a ∫ other f."""
        return self._sample(other)[1]

    def strain_derivative(self, other: Complex) -> Real:
        """∫ other ∂f/∂ε, for the change of each f_a's shape in reduced coordinates. The factor 1/Ω is not in it."""
        grid = self.sites.grid
        weights = np.zeros(len(grid))
        for pseudo, _, radial in self._species():
            weights += radial.slope(np.sqrt(grid.g2)) * (other.conj() * self._structure_factor(pseudo)).real
        return -2 * grid.tensor(weights * grid.scale) / grid.volume

    def _sample(self, other: Complex) -> tuple[Real, Real]:
        grid, count = self.sites.grid, len(self.sites.structure)
        values, gradients = np.zeros(count), np.zeros((count, 3))
        conjugate = other.conj() * (grid.scale / grid.volume)
        for _, atoms, radial in self._species():
            values[atoms], gradients[atoms] = self.sites.sample(conjugate * grid.form_factor(radial), atoms)
        return (
            (values, gradients) if self.weights is None else (values * self.weights, gradients * self.weights[:, None])
        )

    def _species(self) -> Iterator[tuple[Pseudopotential, Integers, RadialFunction]]:
        for pseudo, atoms in self.sites.structure.species.items():
            radial = self.radial_of(pseudo)
            if radial is not None and (self.weights is None or self.weights[atoms].any()):
                yield pseudo, atoms, radial

    def _structure_factor(self, pseudo: Pseudopotential) -> Complex:
        if self.weights is None:
            return self.sites.structure_factors[pseudo]
        return self.sites.structure_factor(self.sites.structure.species[pseudo], self.weights)


@dataclass(frozen=True)
class Gaussian:
    """A normalised Gaussian of this standard deviation, times a charge."""

    charge: float
    width: float
    l: int = 0

    def form_factor(self, q: Real) -> Real:
        return self.charge * np.exp(-0.5 * (self.width * q) ** 2)

    def slope(self, q: Real) -> Real:
        return -0.5 * self.width**2 * self.form_factor(q)


def gaussian_ions(sites: Sites) -> tuple[AtomicField, float]:
    """The ionic charges as the narrowest Gaussians that the grid resolves, and their width."""
    # Rounded up to a ladder of widths, so that a small strain leaves it alone.
    width = float(1.05 ** np.ceil(np.log(5.8 / np.sqrt(sites.grid.g2[-1])) / np.log(1.05)))
    return AtomicField(sites, lambda pseudo: Gaussian(pseudo.valence, width)), width
