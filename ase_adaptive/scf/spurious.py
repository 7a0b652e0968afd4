"""Trials that lower the energy only because a long step has jumped to a basin that the start does not lie in."""

from ase_adaptive.model import Model, State
from ase_adaptive.scf.ghosts import fullest_orbitals, heads_for_a_ghost

# A first step has erased the moments if it leaves under this share of them, and they were at least this large.
LEAST_SHARE_KEPT, LEAST_MOMENT = 0.25, 0.5


class SpuriousTrials:
    """A step towards a ghost state, or the loss of the initial moments in the first step from free atoms.

    That start is electronvolts too high, so a state without moments lies below it even if the magnet is lower still.
    Moments that do not belong vanish in the following steps.
    """

    def __init__(self, model: Model, start: State, keeps_moments: bool) -> None:
        moment = model.absolute_moment(start) if keeps_moments else 0.0
        self._model, self._least_moment = model, LEAST_SHARE_KEPT * moment if moment > LEAST_MOMENT else 0.0
        self._fullest = fullest_orbitals(model, start.electrons.density)
        self.ghosts = 0  # the trials that headed for one

    def includes(self, trial: State) -> bool:
        """To be asked once of each trial that would be accepted."""
        fullest = fullest_orbitals(self._model, trial.electrons.density)
        if heads_for_a_ghost(self._fullest, fullest):
            self.ghosts += 1
            return True
        least, self._least_moment = self._least_moment, 0.0
        if least > 0 and self._model.absolute_moment(trial) < least:
            return True
        self._fullest = fullest
        return False
