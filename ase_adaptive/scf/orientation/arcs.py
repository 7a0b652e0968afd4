"""A step that turns a shell goes along an arc. docs/scf.md has the equations.

To turn an open d or f shell costs only the crystal field's few meV. But a straight step also deforms the shell, which
costs eV, and after a small turn the secants describe an orientation that is past. So the step is taken as the tangent
to an arc, and the secants turn with the shell.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ase_adaptive.model import State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.moves import Move, straight_move
from ase_adaptive.scf.algorithms.newton import Proposal
from ase_adaptive.scf.algorithms.protocol import residual
from ase_adaptive.scf.orientation.multipoles import Multipoles, generators
from ase_adaptive.scf.orientation.shapes import Shapes, fitted_rotation, has_orientation
from ase_adaptive.scf.problem import KohnShamProblem

# Under the first angle an arc is as good as straight. Over the second, the crystal field's energy is no parabola.
SHORTEST_TURN, LONGEST_TURN = 1e-3, 0.4


class Arcs:
    def __init__(self, problem: KohnShamProblem) -> None:
        self._problem = problem

    def move(self, state: State, step: Proposal, tolerance: float) -> Move[State]:
        if not (turns := self._turns(state, step)):
            return straight_move(self._problem, state, step, tolerance)
        share = min(LONGEST_TURN / max(float(np.linalg.norm(turn)) for turn in turns.values()), 1)
        change, whole, mean = share * step.change, {}, {}
        for atom, turn in turns.items():
            whole[atom], mean[atom] = rotation_and_mean(share * turn)
        trial = self._problem.evaluate(state.v_in + self._transformed(change, mean), state, tolerance)
        v_in = state.v_in + change
        v_out = v_in + self._transformed(residual(trial), _inverse(whole))
        density = state.density + self._transformed(trial.density - state.density, _inverse(mean))
        straightened = replace(trial, v_in=v_in, v_out=v_out, density=density)
        return Move(trial, straightened, partial(self._multipoles.transformed, matrices=whole))

    @cached_property
    def _shapes(self) -> Shapes:
        return Shapes(self._problem.space, self._problem.shells)

    @cached_property
    def _multipoles(self) -> Multipoles:
        return Multipoles(self._problem.space)

    def _turns(self, state: State, step: Proposal) -> dict[int, Real]:
        """Only in a soft step: a shell that the crystal field pins moves along no arc."""
        if step.soft_density is None:
            return {}
        shapes, changes = map(self._shapes.of, (state.density[self._problem.resolved], step.soft_density))
        turns = {
            atom: fitted_rotation(shape, changes[atom]) for atom, shape in shapes.items() if has_orientation(shape)
        }
        return {atom: turn for atom, turn in turns.items() if np.linalg.norm(turn) > SHORTEST_TURN}

    def _transformed(self, vector: Real, matrices: dict[int, Real]) -> Real:
        result, resolved = vector.copy(), self._problem.resolved
        result[resolved] = self._multipoles.transformed(vector[resolved], matrices)
        return result


def rotation_and_mean(turn: Real) -> tuple[Real, Real]:
    """exp(X) on the multipoles, and its mean along the way, (exp(X) − 1) / X, which makes a tangent into the chord."""
    angles, axes = np.linalg.eigh(1j * np.tensordot(turn, generators(), 1))
    halfway = np.exp(-0.5j * angles)
    whole, mean = (((axes * f) @ axes.conj().T).real for f in (halfway**2, halfway * np.sinc(angles / (2 * np.pi))))
    return whole, mean


def _inverse(matrices: dict[int, Real]) -> dict[int, Real]:
    """The functions of neighbours overlap, so the order of the atoms is reversed too."""
    return {atom: np.linalg.inv(matrix).astype(float) for atom, matrix in reversed(matrices.items())}
