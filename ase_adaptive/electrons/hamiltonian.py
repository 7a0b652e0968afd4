"""The Hamiltonian of one spin and k-point: diagonal in G, local in r, and separable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import LocalPotential
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import combine, overlaps
from ase_adaptive.parallel import Team


@dataclass(frozen=True)
class Separable:
    """Σ |row_i⟩ coupling_ij ⟨row_j|. A vector is a diagonal coupling."""

    rows: Callable[[np.dtype], Array]
    coupling: Real


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    sphere: Sphere
    kinetic: Real
    local: LocalPotential
    rough_local: LocalPotential
    separable: Sequence[Separable]
    rough_dtype: np.dtype
    team: Team

    def apply_roughly(self, rows: Array, out: Array) -> None:
        """On a coarse grid, and in single precision if allowed: for a small correction to an orbital."""
        if rows.dtype == self.rough_dtype:
            self._apply(self.rough_local, rows, out)
        else:
            narrow = self.team.scratch.array("narrow", (2, *rows.shape), self.rough_dtype)
            narrow[0] = rows
            self._apply(self.rough_local, narrow[0], narrow[1])
            out[...] = narrow[1]

    def apply(self, rows: Array, out: Array) -> None:
        self._apply(self.local, rows, out)

    def _apply(self, local: LocalPotential, rows: Array, out: Array) -> None:
        team = self.team
        extra = team.scratch.array("addend", rows.shape, rows.dtype)
        parts = rows.real.dtype
        kinetic = np.repeat(self.kinetic.astype(parts), rows.itemsize // parts.itemsize)

        def local_and_kinetic(some: slice) -> None:
            local.apply(self.sphere, rows[some], out[some], team.scratch)
            np.multiply(rows[some].view(parts), kinetic, out=extra[some].view(parts))
            out[some] += extra[some]

        team.split(local_and_kinetic, len(rows))
        for number, term in enumerate(self.separable):
            if (number, rows.dtype) not in self._projectors:
                self._projectors[number, rows.dtype] = term.rows(rows.dtype)
            projectors = self._projectors[number, rows.dtype]
            amplitudes = overlaps(projectors, rows, team)
            coupled = term.coupling[:, None] * amplitudes if term.coupling.ndim == 1 else term.coupling @ amplitudes
            combine(coupled, projectors, team, extra)
            team.split(lambda some: np.add(out[some], extra[some], out=out[some]), len(rows))

    @cached_property
    def _projectors(self) -> dict[tuple[int, np.dtype], Array]:
        return {}
