"""Takes away a molecule's electrostatic interaction with its images and with the background.

The energy is ½ ∫∫ n W n over one cell, cut in the vacuum, with n the total charge and W = 1/r less the periodic Coulomb
potential. W is smooth, so n is moved to a coarse grid by polynomial interpolation, and convolved there with zero
padding (Hockney, Methods Comput. Phys. 9, 135 (1970)). The box need only hold the density, not twice its width.
"""

from functools import cached_property

import numpy as np

from ase_adaptive.basis.atomic_fields import Sites, gaussian_ions
from ase_adaptive.crystal.structure import reciprocal_cell
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Complex, Integers, Real
from ase_adaptive.numerics.special import erfc
from ase_adaptive.terms.base import Contribution, Term
from ase_adaptive.terms.dipole_layer import sawtooth

# The coarse grid, in Bohr, and the nodes of one interpolating polynomial: together good to about 1e-6 Hartree.
COARSE_SPACING = 0.8
STENCIL = 8
# 1/r becomes erf(r/SOFTENING)/r on both sides of W. That only changes W between points near opposite faces.
SOFTENING = 2.0


class Isolation(Term):
    name = "isolation"
    electrostatic = cuts_the_vacuum = True

    def __init__(self, sites: Sites, cuts: Real) -> None:
        self._grid = grid = sites.grid
        self._cuts = cuts
        self._ions, width = gaussian_ions(sites)
        # ∇²W = −4π/Ω, so Gaussian ions give the potential of point ions less a constant.
        self._offset = 2 * np.pi * width**2 * sites.structure.charges.sum() / grid.volume
        self._intervals = np.ceil(np.linalg.norm(grid.cell, axis=1) / COARSE_SPACING).astype(int)
        self._spread = [
            _spreading(n, cut, intervals) for n, cut, intervals in zip(grid.shape, cuts, self._intervals, strict=True)
        ]

    def evaluate(self, density: Fields) -> Contribution:
        charge = density.total - self._ions.field
        potential = self._convolved(charge)
        energy = self._grid.integrate(potential, charge) / 2 - self._offset * float(self._grid.total(charge))
        potential[0] -= self._offset * np.sqrt(self._grid.volume)
        return Contribution(energy, potential)

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        return Contribution(potential=self._convolved(change.total))

    def dipole_fields(self) -> list[Complex]:
        """In a cubic box the images lower the energy of a dipole by 2π p² / 3Ω."""
        reduced = np.array([sawtooth(self._grid, axis, cut) for axis, cut in enumerate(self._cuts)])
        return list(np.sqrt(4 * np.pi / (3 * self._grid.volume)) * self._grid.cell.T @ reduced)

    def forces(self, electrons: Electrons) -> Real:
        return self._ions.gradients(self._convolved(electrons.density.total - self._ions.field))

    def stress(self, electrons: Electrons) -> Real:
        """W has no simple derivative by the strain, but is so smooth that a central difference is exact to 1e-9."""
        charge, step = electrons.density.total - self._ions.field, 1e-5
        pairs, derivative = _autocorrelation(self._coarse(charge)), np.zeros((3, 3))
        for a, b in zip(*np.triu_indices(3), strict=True):
            strain = np.zeros((3, 3))
            strain[a, b] = step
            cells = (self._grid.cell @ (np.eye(3) + sign * strain) for sign in (1, -1))
            wider, narrower = (np.vdot(pairs, self._interaction(cell)) for cell in cells)
            derivative[a, b] = derivative[b, a] = (wider - narrower) / (4 * step)
        derivative += self._offset * self._grid.total(charge) * np.eye(3)
        return (derivative - self._ions.strain_derivative(self._convolved(charge))) / self._grid.volume

    def _coarse(self, charge: Complex) -> Real:
        values = self._grid.to_real(charge)
        return _along_axes(values, self._spread) * (self._grid.volume / values.size)

    def _convolved(self, charge: Complex) -> Complex:
        potential = _convolve(self._coarse(charge), self._spectrum)
        return self._grid.to_fourier(_along_axes(potential, [matrix.T for matrix in self._spread]))

    @cached_property
    def _spectrum(self) -> Real:
        return np.fft.rfftn(self._interaction(self._grid.cell)).real.copy()

    def _interaction(self, cell: Real) -> Real:
        """W on the padded coarse grid. That is large, so it is filled a plane at a time."""
        intervals, volume = self._intervals, abs(np.linalg.det(cell))
        g2 = _squared_lengths([_signed(n) for n in intervals], reciprocal_cell(cell))
        g2[0, 0, 0] = np.inf
        periodic = np.fft.fftn(4 * np.pi * np.exp(-g2 * SOFTENING**2 / 4) / g2).real - np.pi * SOFTENING**2
        steps = [_signed(2 * len(matrix)) for matrix in self._spread]
        result = periodic[np.ix_(*(s % n for s, n in zip(steps, intervals, strict=True)))]
        result /= -volume
        for plane, x in zip(result, steps[0][:, None], strict=True):
            (r,) = np.sqrt(_squared_lengths([x, *steps[1:]], cell / intervals[:, None]))
            at_zero = np.full(r.shape, 2 / (np.sqrt(np.pi) * SOFTENING))
            plane += np.divide(1 - erfc(r / SOFTENING), r, out=at_zero, where=r > 0)
        return result


def _spreading(n: int, cut: float, intervals: int) -> Real:
    """The plane of the cut counts half at each end, so that a mirror image has the same energy."""
    weights = _interpolation(np.arange(n + 1) / n * intervals, intervals)
    weights[:, 0] = (weights[:, 0] + weights[:, n]) / 2
    return np.roll(weights[:, :n], round(cut * n), axis=1)


def _interpolation(points: Real, intervals: int) -> Real:
    """Lagrange weights of whole-numbered nodes, which reach half a stencil past both ends: shape (node, point)."""
    weights, first = np.zeros((intervals + STENCIL, len(points))), np.floor(points).astype(int)
    local = points - first + STENCIL // 2 - 1
    for node in range(STENCIL):
        others = np.delete(np.arange(STENCIL), node)[:, None]
        weights[first + node, np.arange(len(points))] = np.prod((local - others) / (node - others), axis=0)
    return weights


def _along_axes(values: Real, matrices: list[Real]) -> Real:
    for matrix in matrices:
        values = np.tensordot(values, matrix, axes=(0, 1))
    return values


def _convolve(values: Real, spectrum: Real) -> Real:
    padded, axes = [2 * n for n in values.shape], (0, 1, 2)
    result = np.fft.irfftn(np.fft.rfftn(values, padded, axes) * spectrum, padded, axes)
    return result[tuple(slice(n) for n in values.shape)]


def _autocorrelation(values: Real) -> Real:
    padded, axes = [2 * n for n in values.shape], (0, 1, 2)
    return np.fft.irfftn(abs(np.fft.rfftn(values, padded, axes)) ** 2, padded, axes)


def _signed(count: int) -> Integers:
    return (np.arange(count) + count // 2) % count - count // 2


def _squared_lengths(indices: list[Integers], vectors: Real) -> Real:
    return ((np.stack(np.meshgrid(*indices, indexing="ij"), axis=-1) @ vectors) ** 2).sum(axis=-1)
