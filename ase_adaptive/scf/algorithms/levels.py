"""Single levels near the Fermi energy. Their filling is the one part of the response that is far from linear."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.numerics.arrays import Integers, Real

# A foretold shift errs by about this share, so a level is smeared by this share of its way to the Fermi energy.
UNCERTAINTY = 0.15
# Over less than this share of the width, the table of slopes is more exact than a difference.
SHORT_CHORD = 0.05


@dataclass(frozen=True, eq=False)
class FermiStep:
    """An occupation that never rises with the height above the Fermi energy, as a table over height / width."""

    width: float
    x: Real
    occupations: Real
    slopes: Real  # −df/dx

    def occupation(self, heights: Real, widths: Real | None = None) -> Real:
        return np.interp(heights / (self.width if widths is None else widths), self.x, self.occupations)

    def slope(self, heights: Real, widths: Real | None = None) -> Real:
        """−df/dε."""
        scale = self.width if widths is None else widths
        return np.interp(heights / scale, self.x, self.slopes) / scale

    def chord(self, start: Real, end: Real, widths: Real | None = None) -> Real:
        """The mean slope between two heights."""
        is_short = abs(end - start) < SHORT_CHORD * self.width
        emptied = self.occupation(start, widths) - self.occupation(end, widths)
        return np.where(is_short, self.slope((start + end) / 2, widths), emptied / np.where(is_short, 1, end - start))

    def extent(self, share: float) -> float:
        """The height beyond which the slope is under this share of its largest."""
        return float(abs(self.x[self.slopes > share * self.slopes.max()]).max()) * self.width


@dataclass(frozen=True, eq=False)
class FrontierLevels:
    """They are numbered in one row, over all spins and k-points."""

    heights: Real  # above the Fermi energy
    capacities: Real  # electrons in a full level
    reservoirs: Integers  # levels with the same number share a Fermi energy
    step: FermiStep
    shifts: Callable[[Real], Real]  # of each level, by a potential or by each of several columns
    density: Callable[[Real], Real]  # of so many electrons in each level: the adjoint

    def __len__(self) -> int:
        return len(self.heights)

    @cached_property
    def widths(self) -> Real:
        return np.maximum(self.step.width, UNCERTAINTY * abs(self.heights))

    @cached_property
    def members(self) -> Real:
        """Shape (level, reservoir)."""
        return (self.reservoirs[:, None] == np.unique(self.reservoirs)).astype(float)

    @cached_property
    def tangents(self) -> Real:
        return self.step.slope(self.heights, self.widths)

    def fermi_shifts(self, shifts: Real, slopes: Real) -> Real:
        """Those that keep the electrons of each reservoir, if the occupations follow these slopes."""
        weights = self.members.T * (self.capacities * (slopes + 1e-12))
        return (weights / weights.sum(axis=1, keepdims=True)) @ shifts

    def pushed_out(self, shifts: Real, slopes: Real) -> Real:
        """The electrons that then leave each level."""
        return self.capacities * slopes * (shifts - self.members @ self.fermi_shifts(shifts, slopes))
