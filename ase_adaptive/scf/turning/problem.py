"""The SCF in a frame that turns with each magnetic atom. docs/spinors.md has the equations.

To turn a moment costs almost no energy, but only along an arc: a straight step also stretches it, which costs much. And
the model of the response gives that cost as the small difference of two large numbers. So each vector gets three more
entries for each atom, its angles, and keeps of the potential only the part that is no rotation.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ase_adaptive.electrons.bands import Bands
from ase_adaptive.model import State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import rotated, turned_spinors
from ase_adaptive.scf.algorithms.protocol import residual
from ase_adaptive.scf.problem import KohnShamProblem, ResponseHistory
from ase_adaptive.scf.response.whole import ModelResponse
from ase_adaptive.scf.turning.frame import Frame, Frames
from ase_adaptive.scf.turning.regions import Points

# In one step. Over a longer turn the energy, which goes as a cosine, is no parabola.
LONGEST_TURN = 0.8
# The model of the response is out of date after a turn by this angle.
STALE_ANGLE = 0.1


@dataclass(frozen=True, eq=False)
class Turned:
    """An iterate. Its vectors add up the steps that led to it, so only their differences have a meaning."""

    state: State
    frame: Frame
    v_in: Real
    v_out: Real
    density: Real

    @property
    def energy(self) -> float:
        return self.state.energy

    @property
    def energy_error(self) -> float:
        return self.state.energy_error


class Move(NamedTuple):
    potential: Real  # the one that it leads to
    rest: Real  # the change of the potential that comes before the rotation
    angles: Real
    rotations: Real  # of each point


class TurningProblem:
    def __init__(self, plain: KohnShamProblem, history: ResponseHistory) -> None:
        self._plain, model = plain, plain.model
        self._points, self._count = Points(model), 3 * len(model.structure)
        self._frames = Frames(self._points, history)
        self.resolved = np.append(plain.resolved, len(model.layout.zeros()) + np.arange(self._count))

    def iterate(self, state: State) -> Turned:
        start = np.zeros(len(state.v_in) + self._count)
        return self._iterate(state, self._frames.of(state), start, start)

    def state(self, iterate: Turned) -> State:
        return iterate.state

    def potential(self, iterate: Turned, change: Real) -> Real:
        return self._move(iterate, change).potential

    def evaluate(self, v: Real, near: Turned, tolerance: float) -> Turned:
        move, before, old = self._move(near, v - near.v_in), near.frame, near.state
        bands = _turned_bands(old.bands, before.stiffness.mean(move.angles))
        start = replace(old, electrons=replace(old.electrons, bands=bands))
        state = self._plain.evaluate(move.potential, start, tolerance)
        frame, carried = self._frames.of(state), rotated(before.magnetisation, move.rotations)
        change = state.density - old.density - self._points.density(carried - before.magnetisation)
        # The moments lag behind the field. With this as the density of the angles, dE = R·dρ still holds.
        of_angles = -frame.stiffness.times(move.angles + frame.angles_of_magnetisation(frame.magnetisation - carried))
        v_in, density = near.v_in + np.append(move.rest, move.angles), near.density + np.append(change, of_angles)
        return self._iterate(state, frame, v_in, density)

    def kernel_form(self, state: Turned, change: Real) -> float:
        return self._plain.kernel_form(state.state, change[: -self._count])

    def response(self, state: Turned) -> "TurningResponse":
        return TurningResponse(self._plain.response(state.state), state)

    def _move(self, iterate: Turned, change: Real) -> Move:
        """Any rotation in the rest of the step is an error of the model, and is dropped."""
        frame, points, (rest, angles) = iterate.frame, self._points, np.split(change, [-self._count])
        angles = angles.reshape(3, -1) * frame.regions.members
        angles *= LONGEST_TURN / max(np.linalg.norm(angles, axis=0).max(), LONGEST_TURN)
        of_rest = points.field(rest)
        dropped = frame.turning(frame.angles_of_field(of_rest))
        rest, field = rest - points.potential(dropped), frame.field + of_rest - dropped
        rotations = frame.regions.spread(angles)
        potential = iterate.state.v_in + rest + points.potential(rotated(field, rotations) - field)
        return Move(potential, rest, angles, rotations)

    def _iterate(self, state: State, frame: Frame, v_in: Real, density: Real) -> Turned:
        """In the residual, the rotation gives way to the one that the torques and the stiffness call for."""
        rest = residual(state) - self._points.potential(frame.turning(frame.torques / frame.zeeman))
        step = frame.stiffness.solve(frame.driving_torques) * frame.regions.members
        return Turned(state, frame, v_in, v_in + np.append(rest, step), density)


class TurningResponse:
    """In the angles, the screening is the guessed stiffness, and there is no kernel. The secants correct both."""

    def __init__(self, plain: ModelResponse, iterate: Turned) -> None:
        self._plain, self._stiffness = plain, iterate.frame.stiffness
        count = self._count = 3 * len(iterate.frame.zeeman)
        self._angles, levels = iterate.v_in[-count:].copy(), plain.levels
        self.levels = replace(
            levels,
            shifts=lambda potentials: levels.shifts(potentials[:-count]),
            density=lambda electrons: np.pad(levels.density(electrons), (0, count)),
        )

    def screening(self, potential: Real) -> Real:
        rest, angles = np.split(potential, [-self._count])
        return np.append(self._plain.screening(rest), self._stiffness.times(angles.reshape(3, -1)))

    def kernel(self, density: Real) -> Real:
        return np.pad(self._plain.kernel(density[: -self._count]), (0, self._count))

    def refilling(self, before: Turned, after: Turned) -> Real:
        unturned = before.state.v_in + (after.v_in - before.v_in)[: -self._count]
        return np.pad(self._plain.refilling(before.state, replace(after.state, v_in=unturned)), (0, self._count))

    def serves(self, state: Turned) -> bool:
        turn = abs(state.v_in[-self._count :] - self._angles).max()
        return bool(turn < STALE_ANGLE) and self._plain.serves(state.state)


def _turned_bands(bands: Bands, rotation: Real) -> Bands:
    matrix = rotated(np.eye(3), rotation[:, None])
    return replace(bands, orbitals={block: turned_spinors(rows, matrix) for block, rows in bands.orbitals.items()})
