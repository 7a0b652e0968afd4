"""The step in a few modes, if levels cross the Fermi energy on the way.

Let c be the amplitudes of the potential, and a(c) those of the density that it pushes out. The step solves

    (1 + shift) c = g − (λ − 1) a(c),

with the slopes g and the curvatures λ of the modes. A linear response has a = c. Here each level fills by its own
occupation, and a is the gradient of a convex function. For the stiff modes, with λ > 1, the equation is then that of a
minimum, which Newton's method finds. The soft ones follow by plain iteration, which only lowers the model's energy.
"""

from typing import NamedTuple

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.levels import FrontierLevels

MAX_ROUNDS, MAX_NEWTON_STEPS, MAX_BISECTIONS = 12, 40, 30
# Of the squared length of the step.
TOLERANCE = 1e-3
# A line search ends when the slope is down to this share.
FLAT_ENOUGH = 0.3
# A step may be this many times the trust radius.
SLACK = 1.1
# A mode with less feedback than this counts as soft.
LEAST_FEEDBACK = 1e-3
# Electrons for each Hartree of the Fermi energy. In a gap, Newton's method has nothing else to divide by.
LEAST_STATES = 1e-2


class ModeStep(NamedTuple):
    """A step, in the modes."""

    potential: Real  # c
    density: Real  # a
    shift: float


class Crossings:
    """The unknowns x are the c, and then the change of each reservoir's Fermi energy, whose a must vanish."""

    def __init__(self, levels: FrontierLevels, slopes: Real, shifts: Real, gradient: Real, curvatures: Real) -> None:
        """``shifts`` are those of the levels by each mode; ``slopes`` those of the occupations that gave the modes."""
        self._levels, self._modes, self._feedback = levels, len(gradient), curvatures - 1
        self._fermi_shifts, self._moves = levels.fermi_shifts(shifts, slopes), np.hstack([shifts, -levels.members])
        self._filled, more = levels.step.occupation(levels.heights, levels.widths), (0, levels.members.shape[1])
        # The modes are orthonormal under the whole response. What is left without the levels stays linear.
        relative = shifts - levels.members @ self._fermi_shifts
        values, axes = np.linalg.eigh(np.eye(self._modes) - (relative.T * (levels.capacities * slopes)) @ relative)
        self._linear = np.pad((axes * np.maximum(values, 0)) @ axes.T, more)
        # Secants may have left less than the levels alone give. That part is not convex, so it lags by a round.
        self._deficit, self._lag = np.pad((axes * np.minimum(values, 0)) @ axes.T, more), np.zeros(len(self._linear))
        self._is_soft = np.pad(self._feedback <= LEAST_FEEDBACK, more)
        self._gradient, self._curvatures = np.pad(gradient, more), np.pad(np.maximum(curvatures, 1), more)
        self._compliance = np.pad(1 / np.maximum(self._feedback, LEAST_FEEDBACK), more)

    def solve(self, linear: ModeStep, radius: float) -> tuple[ModeStep, Real]:
        """From the linear step. Also gives the mean slope of each occupation over the step."""
        levels, modes, soft, shift = self._levels, self._modes, np.flatnonzero(self._is_soft), linear.shift
        x = np.append(linear.potential, self._fermi_shifts @ linear.potential)
        for left in reversed(range(MAX_ROUNDS)):
            self._lag = self._deficit @ x
            x = self._with_stiff_modes_solved(x, shift)
            a = self._density(x)[:modes]
            length = max(float(a @ x[:modes]), 0.0) ** 0.5
            if not left:
                break
            if is_too_long := length > SLACK * radius:
                shift = (1 + shift) * min(length / radius, 2) - 1
            change = (self._gradient[soft] - self._feedback[soft] * a[soft]) / (1 + shift) - x[soft]
            if not is_too_long and change @ change <= TOLERANCE * length**2:
                break
            x[soft] += change
        chords = levels.step.chord(levels.heights, levels.heights + self._moves @ x, levels.widths)
        return ModeStep(x[:modes], a, shift), chords

    def _density(self, x: Real) -> Real:
        levels = self._levels
        emptied = self._filled - levels.step.occupation(levels.heights + self._moves @ x, levels.widths)
        return self._linear @ x + self._lag + (levels.capacities * emptied) @ self._moves

    def _misfit(self, x: Real, shift: float) -> Real:
        """The gradient of the convex function."""
        return np.where(self._is_soft, 0, self._density(x) + self._compliance * ((1 + shift) * x - self._gradient))

    def _with_stiff_modes_solved(self, x: Real, shift: float) -> Real:
        levels, free = self._levels, ~self._is_soft
        constant = self._linear + np.diag(np.where(self._compliance, (1 + shift) * self._compliance, LEAST_STATES))
        for _ in range(MAX_NEWTON_STEPS):
            tangents = levels.capacities * levels.step.slope(levels.heights + self._moves @ x, levels.widths)
            hessian, misfit, direction = (
                constant + (self._moves.T * tangents) @ self._moves,
                self._misfit(x, shift),
                0 * x,
            )
            direction[free] = -np.linalg.solve(hessian[np.ix_(free, free)], misfit[free])
            descent = -float(direction @ misfit)
            x = x + self._line_search(x, direction, shift, descent) * direction
            if self._curvatures @ misfit**2 + descent < TOLERANCE * abs(x @ self._density(x)):
                break
        return x

    def _line_search(self, x: Real, direction: Real, shift: float, descent: float) -> float:
        """Bisection on the slope, which only rises."""
        low, high, size = 0.0, 1.0, 1.0
        for _ in range(MAX_BISECTIONS):
            slope = float(direction @ self._misfit(x + size * direction, shift))
            if abs(slope) <= FLAT_ENOUGH * descent or (slope < 0 and size == 1):
                break
            low, high = (size, high) if slope < 0 else (low, size)
            size = (low + high) / 2
        return size
