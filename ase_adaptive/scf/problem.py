"""The Kohn-Sham model in the form that the algorithms take."""

from dataclasses import dataclass, field
from math import sqrt

from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model, State, single_precision_error
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.secants import Secants
from ase_adaptive.scf.response import (
    LocalResponse,
    Polarisability,
    local_polarisability,
    resolved_entries,
    response_grid,
)

# The eigensolver need not bring its part of the energy's error under this share of what is allowed.
EIGENSOLVER_SHARE = 0.6
# A careful scheme leaves single precision when its steps come within ten times the noise.
CAREFUL_SHARE = 0.01


@dataclass
class ResponseHistory:
    """What an SCF learns of the response. That changes little between geometries, so it lasts as long as the grid."""

    secants: Secants = field(default_factory=Secants)
    polarisability: Polarisability | None = None


class KohnShamProblem:
    def __init__(
        self, model: Model, response_history: ResponseHistory, loosest_residual: float, goal: float, careful: bool
    ) -> None:
        """``goal`` is the error allowed in the energy. A ``careful`` scheme needs exact differences of energies."""
        self.model, self._loosest, self._goal, self._careful = model, loosest_residual, goal, careful
        self._coarse = response_grid(model)
        self.resolved = resolved_entries(model, self._coarse)
        self._history = response_history
        self._least_tolerance = EIGENSOLVER_SHARE * goal

    def evaluate(self, v: Real, near: State | Guess, tolerance: float) -> State:
        is_least, tolerance = tolerance <= self._least_tolerance, max(tolerance, self._least_tolerance)
        residual = min(sqrt(tolerance / self.model.filling.electrons), self._loosest)
        exact = (
            self._careful and isinstance(near, State) and tolerance < CAREFUL_SHARE * single_precision_error(near.bands)
        )
        state = self.model.evaluate(v, near, residual, double=exact)
        if is_least and state.eigensolver_error > (1 + EIGENSOLVER_SHARE) / 2 * self._goal:
            self._least_tolerance /= 4  # many partly filled bands, each of which may use up a full one's share
        return state

    def kernel_form(self, state: State, change: Real) -> float:
        return self.model.kernel_form(state, change)

    def response(self, state: State) -> LocalResponse:
        known = self._history.polarisability
        if known is None or not known.serves(self.model.structure):
            known = self._history.polarisability = local_polarisability(self.model, state.bands, self._coarse)
        return LocalResponse(self.model, state, self._coarse, known)
