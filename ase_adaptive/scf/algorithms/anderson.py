"""Anderson acceleration, in the form of Herbst and Levitt, J. Comput. Phys. 459, 111127 (2022)."""

from collections import deque

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.protocol import Iterate, Linear, residual

MAX_CONDITION = 1e6


class Anderson:
    def __init__(self, length: int) -> None:
        # Raw residuals, because a preconditioner may change from step to step.
        self._history: deque[tuple[Real, Real]] = deque(maxlen=length)

    def direction(self, state: Iterate, precondition: Linear, damping: float) -> Real:
        """δV = P⁻¹R + Σ β_i (V_i + α P⁻¹R_i − V − α P⁻¹R) / α, with the β_i that minimise the mixed P⁻¹R."""
        direction = latest = precondition(residual(state))
        differences = np.array([precondition(earlier) - latest for _, earlier in self._history])
        while len(differences):
            beta, _, _, sizes = np.linalg.lstsq(differences.T, -latest, rcond=None)
            if sizes[-1] * MAX_CONDITION > sizes[0]:
                steps = sum(b * (v - state.v_in) for b, (v, _) in zip(beta, self._history, strict=True))
                direction = latest + beta @ differences + steps / damping
                break
            self._history.popleft()
            differences = differences[1:]
        self._history.append((state.v_in, residual(state)))
        return direction
