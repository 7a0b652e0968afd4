"""The free energy to second order in δV, in all directions at once, and the step that minimises it.

With A = −χ₀ and the metric ⟨u, v⟩ = u·Av,

    E(V + δV) = E − ⟨R, δV⟩ + ⟨δV, (1 + KA) δV⟩ / 2.

Along one direction this is the parabola of Herbst and Levitt. The metric weighs a potential by what it does to the
density, so it is blind to the vacuum. It also makes 1 + KA symmetric, so Lanczos's method finds the modes in R.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.corrected import CorrectedResponse
from ase_adaptive.scf.algorithms.crossings import Crossings, ModeStep

MAX_MODES = 200
# Occupations are linear while levels move apart by less than this share of the smearing's width.
LINEAR_RANGE = 0.1
# Beyond that, the modes are found anew with the mean slopes of the step: so often, or until its density has settled.
MAX_PASSES, SETTLED = 3, 0.02
# The floor on the curvature of a mode that no secant has measured.
LEAST_MODELLED_CURVATURE = 0.18
# A measured curvature may be less, but changes by about this for each unit of length along the mode.
ANHARMONICITY = 5.0
# The floor holds a mode back if it raises the curvature by this factor.
RAISED = 1.5
# The model's error can give this curvature to a mode that costs nothing. A soft step has this share in such modes.
SOFT_CURVATURE, SOFT_SHARE = 0.3, 0.1
# Lanczos stops when the step would leave this share of the energy's error, were the model exact.
UNSOLVED_SHARE = 3e-3


@dataclass(frozen=True)
class Proposal:
    change: Real  # δV
    length: float  # in the metric
    predicted: float  # change of the energy
    damping: float  # length over that of the full step
    soft_density: Real | None  # the resolved entries of δρ to first order, if the step is soft
    is_held_back: bool  # most of it lies along modes whose curvature the floor has raised


@dataclass(frozen=True)
class Quadratic:
    """The energy in the eigenmodes of 1 + KA that the residual excites."""

    response: CorrectedResponse
    curvatures: Real
    regularised_curvatures: Real  # positive, and no softer than is credible
    slopes: Real
    modes: Real  # columns, in the Lanczos vectors
    vectors: Sequence[Real]  # the Lanczos vectors q
    fed_back: Sequence[Real]  # KAq for each
    caution: float  # the factor on the floor of the curvatures

    @property
    def error(self) -> float:
        """How far the energy is above the minimum."""
        return float(self.slopes**2 @ self.gains(0)) / 2

    def step(self, radius: float = np.inf) -> Proposal:
        """The full step if it is no longer than ``radius``; else the soft modes are cut back first.

        Unlike the energy's error, it allows for levels that fill or empty on the way.
        """
        quadratic = self
        for left in reversed(range(MAX_PASSES)):
            response, curvatures, step = (
                quadratic.response,
                quadratic.regularised_curvatures,
                quadratic._linear_step(radius),
            )
            if not (len(response.levels) and len(curvatures)):
                break
            shifts = response.shifts(np.transpose(quadratic.vectors)) @ quadratic.modes
            if np.ptp(shifts @ step.potential) < LINEAR_RANGE * response.levels.step.width:
                break
            linear = step
            step, chords = Crossings(response.levels, response.slopes, shifts, quadratic.slopes, curvatures).solve(
                linear, radius
            )
            if not left or curvatures @ (step.density - linear.density) ** 2 < SETTLED * (curvatures @ step.density**2):
                break
            quadratic = lanczos(response.with_slopes(chords), self.caution)
        return quadratic._proposal(step)

    def _linear_step(self, radius: float) -> ModeStep:
        shift = 0.0
        while np.linalg.norm(amplitudes := self.slopes * self.gains(shift)) > radius:
            shift = max(1.1 * shift, min(0.01, 0.1 * self.regularised_curvatures.min()))
        return ModeStep(amplitudes, amplitudes, shift)

    def _proposal(self, step: ModeStep) -> Proposal:
        # What the metric cannot see has curvature 1. δV is that step, plus multiples of KAq = (λ − 1) q.
        (potential, density, shift), feedback = step, self.curvatures - 1
        plain = 1 / (1 + shift)
        weights = np.divide(potential - plain * self.slopes, feedback, out=-plain * density, where=abs(feedback) > 0.1)
        change = plain * self.response.residual
        for weight, vector in zip(self.modes @ weights, self.fed_back, strict=True):
            change += weight * vector
        length, full = max(float(potential @ density), 0.0) ** 0.5, float(np.linalg.norm(self.slopes * self.gains(0)))
        predicted = float(density @ ((potential + feedback * density) / 2 - self.slopes))
        damping = min(length / full, 1.0) if shift else 1.0
        shares = potential**2 / (potential @ potential or 1)
        is_held_back = bool(shares @ (self.regularised_curvatures > RAISED * self.curvatures) > 1 / 2)
        is_soft = shares @ (self.curvatures < SOFT_CURVATURE) > SOFT_SHARE
        soft_density = self.response.density(change) if is_soft else None
        return Proposal(self.response.expanded(change), length, predicted, damping, soft_density, is_held_back)

    def gains(self, shift: float) -> Real:
        return 1 / (self.regularised_curvatures + shift)


def lanczos(response: CorrectedResponse, caution: float = 1.0) -> Quadratic:
    """Tridiagonalise 1 + KA from the residual, until further modes would hardly change the step."""
    fed_back: list[Real] = []
    vectors: list[tuple[Real, Real]] = []  # q and Aq
    diagonal, lengths, measured, none = [], [], [], np.zeros(0)
    vector, quadratic = response.residual, Quadratic(response, none, none, none, np.zeros((0, 0)), (), (), caution)
    while len(vectors) < MAX_MODES:
        screened = response.screening(vector)
        length = max(float(vector @ screened), 0.0) ** 0.5
        if length == 0 or (vectors and _is_solved(quadratic, length)):
            break
        lengths.append(length)
        vectors.append((vector / length, screened / length))
        vector = response.kernel(vectors[-1][1])
        fed_back.append(vector)
        diagonal.append(1 + vector @ vectors[-1][1])
        for q, screened in reversed(vectors):
            vector = vector - (screened @ vector) * q
        curvatures, modes = np.linalg.eigh(np.diag(diagonal) + np.diag(lengths[1:], -1))
        slopes = lengths[0] * modes[0]
        measured.append(response.measured_parts(vectors[-1][0]))
        guessed = np.maximum(1 - ((modes.T @ measured) ** 2).sum(axis=1), 0)
        quadratic = Quadratic(
            response,
            curvatures,
            regularised(curvatures, slopes, guessed, caution),
            slopes,
            modes,
            [q for q, _ in vectors],
            fed_back,
            caution,
        )
    return quadratic


def regularised(curvatures: Real, slopes: Real, guessed: Real, caution: float) -> Real:
    """max(|λ|, floor), so that a soft or unstable mode goes downhill too, and never to a saddle.

    ``guessed`` is the share of each mode that no secant has measured.
    """
    nonlinear = np.minimum(np.sqrt(ANHARMONICITY * abs(slopes)), LEAST_MODELLED_CURVATURE)
    floor = np.maximum(LEAST_MODELLED_CURVATURE * np.sqrt(guessed), nonlinear) + 1e-3
    return np.maximum(abs(curvatures), caution * floor)


def _is_solved(quadratic: Quadratic, next_length: float) -> bool:
    left = next_length * quadratic.modes[-1] @ (quadratic.slopes * quadratic.gains(0))
    return bool(left**2 * max(quadratic.curvatures[-1], 1) < UNSOLVED_SHARE * 2 * quadratic.error)
