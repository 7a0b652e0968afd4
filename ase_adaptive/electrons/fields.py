"""The vector that the SCF mixes, and its named components."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from ase_adaptive.numerics.arrays import Complex, Integers, Real

DENSITY, TAU = "density", "tau"
# The other components that are fields of the grid, with each complex entry as two real ones. The rest are on-site.
ON_GRID = (TAU,)


@dataclass(frozen=True, eq=False)
class Fields:
    """A density, or the potential that is conjugate to it. The first axis of each part has the rows of ``pauli.py``."""

    smooth: Complex  # the component DENSITY: fields of the grid
    others: Mapping[str, Real] = field(default_factory=dict)  # the components that terms add, in the layout's order

    def flat(self) -> Real:
        """One real vector, such that the dot product of a potential and a density is an energy."""
        return np.concatenate([self.smooth.ravel().view(float), *(part.ravel() for part in self.others.values())])

    @property
    def total(self) -> Complex:
        return self.smooth.sum(axis=0)

    @property
    def tau(self) -> Complex | None:
        """Only a meta-GGA has it."""
        return self.others[TAU].view(complex) if TAU in self.others else None

    @property
    def onsite(self) -> dict[str, Real]:
        return {name: part for name, part in self.others.items() if name not in ON_GRID}

    def mapped(self, function: Callable[[Complex], Complex]) -> "Fields":
        """With the function applied to each component that is a field of the grid."""
        others = {
            name: np.ascontiguousarray(function(part.view(complex))).view(float) if name in ON_GRID else part
            for name, part in self.others.items()
        }
        return Fields(np.ascontiguousarray(function(self.smooth)), others)


@dataclass(frozen=True)
class Layout:
    """Where each component lies in a flat vector."""

    densities: int  # the rows of each component
    waves: int
    sizes: Mapping[str, int] = field(default_factory=dict)  # entries in each row, of all components but DENSITY

    @cached_property
    def slices(self) -> dict[str, slice]:
        lengths = {DENSITY: 2 * self.waves, **self.sizes}
        ends = accumulate(lengths.values())
        return {
            name: slice(self.densities * (end - length), self.densities * end)
            for (name, length), end in zip(lengths.items(), ends, strict=True)
        }

    def split(self, flat: Real) -> Fields:
        """Views into a flat vector."""
        parts = {name: flat[where].reshape(self.densities, -1) for name, where in self.slices.items()}
        return Fields(parts.pop(DENSITY).view(complex), parts)

    def zeros(self) -> Real:
        return np.zeros(max(where.stop for where in self.slices.values()))

    def shortened(self, waves: int) -> "Layout":
        """With only the leading entries of each field."""
        sizes = {name: 2 * waves if name in ON_GRID else size for name, size in self.sizes.items()}
        return replace(self, waves=waves, sizes=sizes)

    def leading_entries(self, waves: int) -> Integers:
        """Where the entries of the shortened layout lie in this one."""
        entries = self.split(np.arange(len(self.zeros()), dtype=float))
        return entries.mapped(lambda fields: fields[:, :waves]).flat().astype(np.intp)
