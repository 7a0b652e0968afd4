"""The vector that the SCF mixes, and its named components."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

import numpy as np

from ase_adaptive.numerics.arrays import Complex, Real

DENSITY = "density"


@dataclass(frozen=True, eq=False)
class Fields:
    """A density, or the potential that is conjugate to it. The first axis of each part is the spin."""

    smooth: Complex  # the component DENSITY: fields of the grid
    others: Mapping[str, Real] = field(default_factory=dict)  # the components that terms add, in the layout's order

    def flat(self) -> Real:
        """One real vector, such that the dot product of a potential and a density is an energy."""
        return np.concatenate([self.smooth.ravel().view(float), *(part.ravel() for part in self.others.values())])

    @property
    def total(self) -> Complex:
        return self.smooth.sum(axis=0)


@dataclass(frozen=True)
class Layout:
    """Where each component lies in a flat vector."""

    spins: int
    waves: int
    sizes: Mapping[str, int] = field(default_factory=dict)  # entries for each spin, of all components but DENSITY

    @cached_property
    def slices(self) -> dict[str, slice]:
        lengths = {DENSITY: 2 * self.waves, **self.sizes}
        ends = accumulate(lengths.values())
        return {
            name: slice(self.spins * (end - length), self.spins * end)
            for (name, length), end in zip(lengths.items(), ends, strict=True)
        }

    def split(self, flat: Real) -> Fields:
        """Views into a flat vector."""
        parts = {name: flat[where].reshape(self.spins, -1) for name, where in self.slices.items()}
        return Fields(parts.pop(DENSITY).view(complex), parts)

    def zeros(self) -> Real:
        return np.zeros(max(where.stop for where in self.slices.values()))
