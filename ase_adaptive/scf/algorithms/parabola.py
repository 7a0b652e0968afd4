"""The free energy along a step, as a parabola. Herbst and Levitt, J. Comput. Phys. 459, 111127 (2022)."""

from dataclasses import dataclass

from ase_adaptive.scf.algorithms.protocol import Problem, S, residual


@dataclass(frozen=True)
class Parabola:
    """φ(a) = E + slope a + curvature a²/2."""

    slope: float
    curvature: float
    misfit: float  # the paper's r: the error at the trial over the change of the energy

    @property
    def minimum(self) -> float | None:
        return -self.slope / self.curvature if self.curvature > 0 else None


def fit_parabola(problem: Problem[S], state: S, trial: S, damping: float) -> Parabola | None:
    """From one trial at V + α δV. None if the change of the energy is lost in its noise."""
    change = trial.energy - state.energy
    if abs(change) <= state.energy_error + trial.energy_error:
        return None
    delta = trial.density - state.density
    slope = float(residual(state) @ delta) / damping
    curvature = (problem.kernel_form(state, delta) - float((trial.v_in - state.v_in) @ delta)) / damping**2
    return Parabola(slope, curvature, abs(slope * damping + curvature * damping**2 / 2 - change) / abs(change))
