"""A dipole layer in the vacuum, which cancels the field between a slab and its images.

Bengtsson, Phys. Rev. B 59, 12301 (1999).
"""

import numpy as np

from ase_adaptive.basis.atomic_fields import Sites, gaussian_ions
from ase_adaptive.basis.grid import Grid
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.terms.base import Contribution, Term

# The sawtooth is smoothed by a Gaussian that falls by this many powers of e at the edge of the grid: no ringing.
EDGE_DECAY = 17


def sawtooth(grid: Grid, axis: int, cut: float) -> Complex:
    """The reduced coordinate along an axis, with zero mean. It falls back at ``cut``, as sharply as the grid allows."""
    m = grid.miller[:, axis]
    line = np.flatnonzero((m != 0) & (abs(grid.miller).sum(axis=1) == abs(m)))
    field = np.zeros(len(grid), complex)
    smoothing = np.exp(-EDGE_DECAY * (m[line] / (abs(m[line]).max(initial=0) + 1)) ** 2)
    field[line] = 1j * np.exp(-2j * np.pi * m[line] * cut) / (2 * np.pi * m[line]) * smoothing * grid.scale[line]
    return field


class DipoleLayer(Term):
    """E = 2π p² / Ω, where p is the dipole moment along the normal."""

    name = "dipole correction"
    electrostatic = cuts_the_vacuum = True

    def __init__(self, sites: Sites, axis: int, cut: float) -> None:
        self._grid, self._ions = sites.grid, gaussian_ions(sites)[0]
        across = np.linalg.inv(sites.grid.cell)[:, axis]
        self._normal = across / np.linalg.norm(across)
        self._height: Complex = sawtooth(sites.grid, axis, cut) / np.linalg.norm(across)

    def evaluate(self, density: Fields) -> Contribution:
        return self._of_charge(density.total - self._ions.field)

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        return self._of_charge(change.total)

    def dipole_fields(self) -> list[Complex]:
        return [np.sqrt(4 * np.pi / self._grid.volume) * self._height]

    def forces(self, electrons: Electrons) -> Real:
        return self._ions.gradients(np.asarray(self.evaluate(electrons.density).potential, complex))

    def stress(self, electrons: Electrons) -> Real:
        layer = self.evaluate(electrons.density)
        scaling = layer.energy * (2 * np.outer(self._normal, self._normal) - np.eye(3))
        return (scaling - self._ions.strain_derivative(np.asarray(layer.potential, complex))) / self._grid.volume

    def _of_charge(self, excess_electrons: Complex) -> Contribution:
        moment = self._grid.integrate(self._height, excess_electrons)
        field = 4 * np.pi * moment / self._grid.volume
        return Contribution(field * moment / 2, field * self._height)
