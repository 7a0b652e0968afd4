"""The Hamiltonian of one spin channel and k-point: diagonal in G, local in r, and separable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import LocalPotential
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import BlockDiagonal
from ase_adaptive.runtime.threads import Team

# A vector is a diagonal matrix.
Coupling = Array | BlockDiagonal


def coupled(coupling: Coupling, amplitudes: Array) -> Array:
    return (
        coupling[:, None] * amplitudes
        if isinstance(coupling, np.ndarray) and coupling.ndim == 1
        else coupling @ amplitudes
    )


@dataclass(frozen=True)
class Diagonal:
    """A factor for each plane wave."""

    values: Real


@dataclass(frozen=True, eq=False)
class Separable:
    """Σ |row_i⟩ coupling_ij ⟨row_j|. For spinors the coupling is a matrix with spin."""

    rows: Callable[[np.dtype], Array]
    coupling: Coupling
    may_be_on_grid: bool = False  # if a local potential carries projectors, they are these


@dataclass(frozen=True, eq=False)
class Augmented:
    """Σ |p_i⟩ coupling_ij ⟨p_j| on the projectors of the overlap, whose own matrix is ``charges``."""

    rows: Callable[[np.dtype], Array]
    coupling: BlockDiagonal
    charges: BlockDiagonal

    def __add__(self, other: "Augmented") -> "Augmented":
        return replace(self, coupling=self.coupling + other.coupling)


Part = Diagonal | Separable | Augmented


class Hamiltonian:
    """Lives for one solution of one block, and holds the projectors of its parts for that long."""

    def __init__(
        self,
        sphere: Sphere,
        local: LocalPotential,
        coarse_local: LocalPotential,
        parts: Sequence[Part],
        coarse_dtype: np.dtype,
        team: Team,
    ) -> None:
        self.sphere, self.coarse_dtype, self._team = sphere, coarse_dtype, team
        self._local, self._coarse_local = local, coarse_local
        diagonal = np.sum([part.values for part in parts if isinstance(part, Diagonal)], axis=0)
        self.kinetic: Real = np.tile(diagonal, sphere.components)
        self._separable = [part for part in parts if isinstance(part, Separable)]
        augmented = [part for part in parts if isinstance(part, Augmented)]
        self.augmented = reduce(add, augmented) if augmented else None
        self._projectors: dict[tuple[Separable | Augmented, np.dtype], Array] = {}

    def add(self, part: Separable) -> None:
        self._separable.append(part)

    def apply(self, rows: Array, out: Array) -> None:
        """The whole of H."""
        self.apply_exact(rows, out)
        if self.augmented:
            projectors = self.projectors_of(self.augmented, rows.dtype)
            amplitudes = self.sphere.project(projectors, rows, self._team)
            out += self.sphere.superpose(self.augmented.coupling @ amplitudes, projectors, self._team)

    def apply_exact(self, rows: Array, out: Array) -> None:
        """Without the augmented part, which the eigensolver applies together with the overlap."""
        self._apply(self._local, rows, out)

    def apply_coarse(self, rows: Array, out: Array) -> None:
        """The same on a coarse grid, and in single precision if allowed: for a small correction."""
        if rows.dtype == self.coarse_dtype:
            self._apply(self._coarse_local, rows, out)
        else:
            with self._team.scratch.lend((2, *rows.shape), self.coarse_dtype) as narrow:
                narrow[0] = rows
                self._apply(self._coarse_local, narrow[0], narrow[1])
                out[...] = narrow[1]

    def _apply(self, local: LocalPotential, rows: Array, out: Array) -> None:
        team, parts, distribution = self._team, rows.real.dtype, self.sphere.distribution
        kinetic = np.repeat(self.kinetic.astype(parts), rows.itemsize // parts.itemsize)
        if distribution.is_divided:
            local.apply_divided(self.sphere, rows, out, team)

        def local_and_kinetic(some: slice) -> None:
            if not distribution.is_divided:
                local.apply(self.sphere, rows[some], out[some], team.scratch)
            np.multiply(rows[some].view(parts), kinetic, out=extra[some].view(parts))
            out[some] += extra[some]

        with team.scratch.lend(rows.shape, rows.dtype) as extra:
            team.split(local_and_kinetic, len(rows), local.grain(self.sphere))
            for part in self._separable:
                if part.may_be_on_grid and local.projectors:
                    continue
                projectors = self.projectors_of(part, rows.dtype)
                amplitudes = self.sphere.project(projectors, rows, team)
                self.sphere.superpose(coupled(part.coupling, amplitudes), projectors, team, extra)
                team.split(lambda some: np.add(out[some], extra[some], out=out[some]), len(rows))

    def projectors_of(self, part: Separable | Augmented, dtype: np.dtype) -> Array:
        if (part, dtype) not in self._projectors:
            self._projectors[part, dtype] = part.rows(dtype)
        return self._projectors[part, dtype]
