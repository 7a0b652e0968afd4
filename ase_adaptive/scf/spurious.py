"""Trials that lower the energy only because a long step has jumped to a basin that the start does not lie in."""

import numpy as np

from ase_adaptive.model import Model, State
from ase_adaptive.numerics.pauli import magnetisation
from ase_adaptive.scf.ghosts import has_ghost

# A first step has erased the moments if it leaves under this share of them, and they were at least this large.
LEAST_SHARE_KEPT, LEAST_MOMENT = 0.25, 0.5


class SpuriousTrials:
    """A ghost state, or the loss of the initial moments in the first step from free atoms.

    That start is electronvolts too high, so a state without moments lies below it even if the magnet is lower still.
    Moments that do not belong vanish in the following steps.
    """

    def __init__(self, model: Model, cold_start: State | None) -> None:
        moment = 0.0 if cold_start is None else absolute_moment(model, cold_start)
        self._model, self._least_moment = model, LEAST_SHARE_KEPT * moment if moment > LEAST_MOMENT else 0.0

    def includes(self, trial: State) -> bool:
        """To be asked once of each trial that would be accepted."""
        if has_ghost(self._model, trial.electrons.density):
            return True
        least, self._least_moment = self._least_moment, 0.0
        return least > 0 and absolute_moment(self._model, trial) < least


def absolute_moment(model: Model, state: State) -> float:
    """∫ |m|, of the density on the grid."""
    grid, spins = model.basis.grid, magnetisation(state.electrons.density.smooth)
    return float(np.mean(np.sqrt(sum(grid.to_real(field) ** 2 for field in spins))) * grid.volume)
