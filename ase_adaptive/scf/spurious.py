"""Trials that lower the energy only because a long step has jumped to a basin that the start does not lie in."""

from ase_adaptive.model import Model, State
from ase_adaptive.scf.ghosts import has_ghost

# A first step has erased the moments if it leaves under this share of them, and they were at least this large.
LEAST_SHARE_KEPT, LEAST_MOMENT = 0.25, 0.5


class SpuriousTrials:
    """A ghost state, or the loss of the initial moments in the first step from free atoms.

    That start is electronvolts too high, so a state without moments lies below it even if the magnet is lower still.
    Moments that do not belong vanish in the following steps.
    """

    def __init__(self, model: Model, cold_start: State | None) -> None:
        moment = 0.0 if cold_start is None else model.absolute_moment(cold_start)
        self._model, self._least_moment = model, LEAST_SHARE_KEPT * moment if moment > LEAST_MOMENT else 0.0

    def includes(self, trial: State) -> bool:
        """To be asked once of each trial that would be accepted."""
        if has_ghost(self._model, trial.electrons.density):
            return True
        least, self._least_moment = self._least_moment, 0.0
        return least > 0 and self._model.absolute_moment(trial) < least
