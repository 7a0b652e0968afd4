"""The moments of a state: which atoms can turn, and how stiffly."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.model import State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.protocol import residual
from ase_adaptive.scf.problem import ResponseHistory
from ase_adaptive.scf.turning.regions import Points, Regions

# An atom has angles if its Zeeman energy −∫ m·B is at least this share of the largest.
LEAST_ZEEMAN_SHARE = 0.1
# A smaller energy is raised to this, so that a vanishing moment does not spin.
LEAST_ZEEMAN_ENERGY = 1e-3
# The stiffness of a weak moment is this share of that energy. That of a strong one levels off at its exchange energy.
WEAK_SHARE, EXCHANGE_STIFFNESS = 0.5, 0.02
# With spin-orbit coupling, all moments together have this share of the sum.
ANISOTROPY_SHARE = 0.02
# No torque is much above its stiffness. So one that would turn them by more than this angle sets a new share.
IMPLAUSIBLE_ANGLE = 1.5
# A common torque under this share of the Zeeman energy is like the noise of single precision, and turns nothing.
LEAST_TORQUE = 3e-6
# Of an atom without angles. It is not zero, so that it can be divided by.
NO_STIFFNESS = 1e-12


@dataclass(frozen=True, eq=False)
class Stiffness:
    """A guess at the energy's second derivative in the angles. Angles and torques have the shape (axis, atom)."""

    of_atoms: Real
    common_share: float

    def times(self, angles: Real) -> Real:
        return self.of_atoms * (angles - (1 - self.common_share) * self.mean(angles)[:, None])

    def solve(self, torques: Real) -> Real:
        angles = torques / self.of_atoms
        return angles + (1 / self.common_share - 1) * self.mean(angles)[:, None]

    def mean(self, angles: Real) -> Real:
        return angles @ self.of_atoms / self.of_atoms.sum()


@dataclass(frozen=True, eq=False)
class Frame:
    regions: Regions
    magnetisation: Real
    field: Real  # the one that the bands were solved in
    zeeman: Real  # −∫ m·B over each region
    torques: Real
    stiffness: Stiffness

    @property
    def driving_torques(self) -> Real:
        """Less the part of their sum that counts as none."""
        total, weights = self.torques.sum(axis=1), self.stiffness.of_atoms
        least = LEAST_TORQUE * self.zeeman[self.regions.members].sum()
        return self.torques - np.outer(total * least / max(np.linalg.norm(total), least), weights / weights.sum())

    def angles_of_field(self, change: Real) -> Real:
        """The rotation that is nearest to a change of the field."""
        return self.regions.sums(np.cross(change, self.magnetisation, axis=0)) / self.zeeman

    def angles_of_magnetisation(self, change: Real) -> Real:
        return self.regions.sums(np.cross(change, self.field, axis=0)) / self.zeeman

    def turning(self, angles: Real) -> Real:
        """The change of the field, to first order."""
        return np.cross(self.regions.spread(angles), self.field, axis=0)


class Frames:
    """Makes them for the states of one geometry."""

    def __init__(self, points: Points, history: ResponseHistory) -> None:
        self._points, self._history = points, history
        self._all = self._last = Regions(points, np.ones(len(points.model.structure), bool))

    def of(self, state: State) -> Frame:
        magnetisation, field = self._points.magnetisation(state.density), self._points.field(state.v_in)
        energies = -(magnetisation * field).sum(axis=0, keepdims=True)
        zeeman = np.maximum(self._all.sums(energies)[0], LEAST_ZEEMAN_ENERGY)
        members = zeeman >= LEAST_ZEEMAN_SHARE * zeeman.max()
        if not np.array_equal(members, self._last.members):
            self._last = Regions(self._points, members)
        if not members.all():
            zeeman = np.maximum(self._last.sums(energies)[0], LEAST_ZEEMAN_ENERGY)
        of_atoms = np.where(members, 1 / (1 / (WEAK_SHARE * zeeman) + 1 / EXCHANGE_STIFFNESS), NO_STIFFNESS)
        torques = self._last.sums(np.cross(self._points.field(residual(state)), magnetisation, axis=0))
        share = self._common_share(float(np.linalg.norm(torques.sum(axis=1)) / of_atoms.sum()))
        return Frame(self._last, magnetisation, field, zeeman, torques, Stiffness(of_atoms, share))

    def _common_share(self, of_torque: float) -> float:
        """Without coupling the common angle has no torque but noise, which a soft guess would only amplify."""
        if not self._points.model.basis.spin.spin_orbit:
            return 1.0
        if of_torque > IMPLAUSIBLE_ANGLE * max(self._history.anisotropy_share, ANISOTROPY_SHARE):
            self._history.anisotropy_share = min(of_torque, 1.0)
        return max(self._history.anisotropy_share, ANISOTROPY_SHARE)
