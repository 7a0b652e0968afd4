"""The free energy to second order in δV, in all directions at once, and the step that minimises it.

With A = −χ₀ and the metric ⟨u, v⟩ = u·Av,

    E(V + δV) = E − ⟨R, δV⟩ + ⟨δV, (1 + KA) δV⟩ / 2.

Along one direction this is the parabola of Herbst and Levitt. The metric weighs a potential by what it does to the
density, so it is blind to the vacuum. It also makes 1 + KA symmetric, so Lanczos's method finds the modes in R.
"""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.secants import CorrectedResponse

MAX_MODES = 200
# The least curvature that is believed of a mode that only the model knows.
LEAST_MODELLED_CURVATURE = 0.3
# A measured curvature may be less, but changes by about this for each unit of length along the mode.
ANHARMONICITY = 5.0
# Lanczos stops when the step would leave this share of the energy's error, were the model exact.
UNSOLVED_SHARE = 4e-4


@dataclass(frozen=True)
class Proposal:
    change: Real  # δV
    length: float  # in the metric
    predicted: float  # change of the energy
    damping: float  # length over that of the full step


class Quadratic:
    def __init__(self, response: CorrectedResponse) -> None:
        self._response = response
        self._fed_back: list[Real] = []  # KAq for each Lanczos vector q
        vectors: list[tuple[Real, Real]] = []  # q and Aq
        diagonal, lengths, measured = [], [], []
        vector = response.residual
        self._curvatures, self._modes, self._slopes = np.zeros(0), np.zeros((0, 0)), np.zeros(0)
        self._believed = np.zeros(0)
        while len(vectors) < MAX_MODES:
            image = response.screening(vector)
            length = max(float(vector @ image), 0.0) ** 0.5
            if length == 0 or (vectors and self._is_solved(length)):
                break
            lengths.append(length)
            vectors.append((vector / length, image / length))
            vector = response.kernel(vectors[-1][1])
            self._fed_back.append(vector)
            diagonal.append(1 + vector @ vectors[-1][1])
            for q, image in reversed(vectors):
                vector = vector - (image @ vector) * q
            self._curvatures, self._modes = np.linalg.eigh(np.diag(diagonal) + np.diag(lengths[1:], -1))
            self._slopes = lengths[0] * self._modes[0]
            measured.append(response.measured_parts(vectors[-1][0]))
            guessed = np.maximum(1 - ((self._modes.T @ measured) ** 2).sum(axis=1), 0)
            # A soft or unstable mode goes downhill too, never to a saddle.
            nonlinear = np.minimum(np.sqrt(ANHARMONICITY * abs(self._slopes)), LEAST_MODELLED_CURVATURE)
            floor = np.maximum(LEAST_MODELLED_CURVATURE * np.sqrt(guessed), nonlinear) + 1e-3
            self._believed = np.maximum(abs(self._curvatures), floor)

    @property
    def error(self) -> float:
        """How far the energy is above the minimum."""
        return float(self._slopes**2 @ self._gains(0)) / 2

    def step(self, radius: float = np.inf) -> Proposal:
        """The full step if it is no longer than ``radius``; else the soft modes are cut back first."""
        shift, full = 0.0, float(np.linalg.norm(self._slopes * self._gains(0)))
        while np.linalg.norm(amplitudes := self._slopes * self._gains(shift)) > radius:
            shift = max(1.1 * shift, 0.01)
        # What the metric cannot see has curvature 1. δV is that step, plus multiples of KAq = (λ − 1) q.
        plain, feedback = 1 / (1 + shift), self._curvatures - 1
        extra = np.divide(
            self._gains(shift) - plain, feedback, out=np.full_like(feedback, -(plain**2)), where=abs(feedback) > 1e-6
        )
        change = plain * self._response.residual
        for weight, vector in zip(self._modes @ (self._slopes * extra), self._fed_back, strict=True):
            change += weight * vector
        length = float(np.linalg.norm(amplitudes))
        predicted = float(amplitudes @ (self._curvatures * amplitudes / 2 - self._slopes))
        return Proposal(self._response.expanded(change), length, predicted, length / full if full else 1.0)

    def _gains(self, shift: float) -> Real:
        return 1 / (self._believed + shift)

    def _is_solved(self, next_length: float) -> bool:
        left = next_length * self._modes[-1] @ (self._slopes * self._gains(0))
        return bool(left**2 * max(self._curvatures[-1], 1) < UNSOLVED_SHARE * 2 * self.error)
