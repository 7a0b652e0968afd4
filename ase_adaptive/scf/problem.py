"""The Kohn-Sham model in the form that the algorithms take."""

from dataclasses import dataclass, field
from math import sqrt
from typing import Protocol

from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model, State, single_precision_error
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.protocol import ModelledProblem, S
from ase_adaptive.scf.algorithms.secants import Secants
from ase_adaptive.scf.response.local import Polarisability
from ase_adaptive.scf.response.shells import Shells
from ase_adaptive.scf.response.space import ResponseSpace
from ase_adaptive.scf.response.whole import ModelResponse

# The eigensolver need not bring its part of the energy's error under this share of what is allowed.
EIGENSOLVER_SHARE = 0.6
# A careful scheme leaves single precision when its steps come within ten times the noise.
CAREFUL_SHARE = 0.01
# Single precision errs by about 1e-6 in a level. The electrons that this misplaces cost the energy this much, for each
# squared electron per Hartree that the level holds at the Fermi energy.
LEVEL_NOISE = 1e-13


@dataclass
class ResponseHistory:
    """What an SCF learns of the response. That changes little between geometries, so it lasts as long as the grid."""

    secants: Secants = field(default_factory=Secants)
    polarisability: Polarisability | None = None
    anisotropy_share: float = 0.0  # the least that the torques on non-collinear moments have shown


class Coordinates(ModelledProblem[S], Protocol[S]):
    """A problem whose iterates stand for states of the Kohn-Sham model."""

    def iterate(self, state: State) -> S: ...

    def state(self, iterate: S) -> State: ...

    def potential(self, iterate: S, change: Real) -> Real:
        """The one that a step leads to."""


class KohnShamProblem:
    """Its coordinates are the potential itself."""

    def __init__(
        self, model: Model, response_history: ResponseHistory, loosest_residual: float, goal: float, careful: bool
    ) -> None:
        """``goal`` is the error allowed in the energy. A ``careful`` scheme needs exact differences of energies."""
        self.model, self._loosest, self._goal, self._careful = model, loosest_residual, goal, careful
        self.space = ResponseSpace(model)
        self.resolved, self.shells = self.space.entries, Shells(self.space)
        self._history = response_history
        self._least_tolerance = EIGENSOLVER_SHARE * goal

    def iterate(self, state: State) -> State:
        return state

    def state(self, iterate: State) -> State:
        return iterate

    def potential(self, iterate: State, change: Real) -> Real:
        return iterate.v_in + change

    def evaluate(self, v: Real, near: State | Guess, tolerance: float) -> State:
        is_least, tolerance = tolerance <= self._least_tolerance, max(tolerance, self._least_tolerance)
        residual = min(sqrt(tolerance / self.model.filling.electrons), self._loosest)
        exact = isinstance(near, State) and tolerance < self._least_single_precision_tolerance(near.bands)
        state = self.model.evaluate(v, near, residual, double=exact)
        if is_least and state.eigensolver_error > (1 + EIGENSOLVER_SHARE) / 2 * self._goal:
            self._least_tolerance /= 4  # many partly filled bands, each of which may use up a full one's share
        return state

    def kernel_form(self, state: State, change: Real) -> float:
        return self.model.kernel_form(state, change)

    def response(self, state: State) -> ModelResponse:
        response = ModelResponse(self.space, self.shells, state, self._history.polarisability)
        self._history.polarisability = response.polarisability
        return response

    def _least_single_precision_tolerance(self, bands: Bands) -> float:
        least, basis = CAREFUL_SHARE * single_precision_error(bands) * self._careful, bands.basis
        if smearing := self.model.filling.smearing:
            slopes = smearing.peak(bands.heights / smearing.width) / smearing.width
            least = max(
                least, LEVEL_NOISE * float(((slopes * basis.kpoints.weights[:, None] * basis.spin.capacity) ** 2).sum())
            )
        return least
