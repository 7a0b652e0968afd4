"""What the diagonalisations so far have shown of χ₀ and K."""

from dataclasses import dataclass, field

import numpy as np

from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.scf.algorithms.protocol import Iterate, Linear

# One SCF has little use for more than the least number of secants. The rest pay at the later geometries.
HISTORY, LEAST_HISTORY, HISTORY_BYTES = 32, 8, 150_000_000
# A secant is left out if under this share of its s·y is new, or if it is this asymmetric against later ones.
LEAST_NOVELTY = 1e-3
MAX_ASYMMETRY = 0.3


@dataclass(frozen=True)
class Split:
    """A vector's resolved entries, and the vector with those set to zero."""

    resolved: Real
    rest: Array

    @classmethod
    def of(cls, vector: Real, resolved: Integers) -> "Split":
        rest = vector.astype(np.float32)  # of a difference, seven digits are plenty
        rest[resolved] = 0
        return cls(vector[resolved], rest)

    @property
    def nbytes(self) -> int:
        return self.resolved.nbytes + self.rest.nbytes


@dataclass(frozen=True)
class Secant:
    """A step s = δV, with y = −δρ and z = −δV_out. To first order, y = −χ₀s and z = Ky."""

    s: Split
    y: Split
    z: Split
    refilling: Array | None = None  # of y's resolved entries, what came from changes of the occupations, if known


@dataclass(eq=False)
class Secants:
    pairs: list[Secant] = field(default_factory=list)
    # Of the unresolved parts: each y with the s and the z of each pair.
    products: Real = field(default_factory=lambda: np.zeros((0, 0)))
    _length: int | None = None

    def limit(self, length: int | None) -> None:
        """None restores the usual length."""
        self._length = length
        self._forget()

    def learn(self, before: Iterate, after: Iterate, resolved: Integers, refilling: Real | None = None) -> float:
        """Returns s·y. The band energy is concave in V, so that is positive however long the step, or else noise."""
        s, y = after.v_in - before.v_in, before.density - after.density
        if (product := float(s @ y)) > 0:
            parts = [Split.of(vector, resolved) for vector in (s, y, before.v_out - after.v_out)]
            new = Secant(parts[0], parts[1], parts[2], None if refilling is None else refilling.astype(np.float32))
            self.pairs.append(new)
            self.products = np.pad(self.products, ((0, 1), (0, 2)))
            self.products[-1] = [new.y.rest @ part.rest for pair in self.pairs for part in (pair.s, pair.z)]
            self.products[:, -2:] = [[pair.y.rest @ part.rest for part in (new.s, new.z)] for pair in self.pairs]
            self._forget()
        return product

    def carry(self, transport: Linear) -> None:
        """To another iterate, by an orthogonal map of rows of resolved entries."""
        for number, pair in enumerate(self.pairs):
            parts, refilling = (pair.s, pair.y, pair.z), [] if pair.refilling is None else [pair.refilling]
            rows = transport(np.array([*(part.resolved for part in parts), *refilling]))
            s, y, z = (Split(row.copy(), part.rest) for row, part in zip(rows, parts, strict=False))
            self.pairs[number] = Secant(s, y, z, rows[-1].astype(np.float32) if refilling else None)

    def _forget(self) -> None:
        length = self._length
        if length is None:
            size = 3 * self.pairs[0].s.nbytes if self.pairs else 1
            length = min(HISTORY, max(HISTORY_BYTES // size, LEAST_HISTORY))
        old = max(len(self.pairs) - length, 0)
        self.pairs, self.products = self.pairs[old:], self.products[old:, 2 * old :]


def conjugated(secants: list[tuple[Real, Real, Real]], linear_in_s: bool = False) -> list[tuple[Real, Real, Real]]:
    """Combinations with s_i·y_j = δ_ij, so that no update undoes another. The latest keeps its direction.

    A linear response has s_i·y_j = s_j·y_i. A secant that departs too far from that is out of date, and is left out.
    The third of each secant is combined like y, or else like s.
    """
    kept: list[tuple[Real, Real, Real]] = []
    for s, y, z in reversed(secants):
        size, asymmetry = s @ y, 0.0
        for s_new, y_new, z_new in kept:
            by_s, by_y = float(y_new @ s), float(s_new @ y)
            s, y, z = s - by_s * s_new, y - by_y * y_new, z - (by_s if linear_in_s else by_y) * z_new
            asymmetry += (by_s - by_y) ** 2
        left = s @ y
        if left > LEAST_NOVELTY * abs(size) and asymmetry < MAX_ASYMMETRY**2 * left:
            kept.append((s / np.sqrt(left), y / np.sqrt(left), z / np.sqrt(left)))
    return kept[::-1]
