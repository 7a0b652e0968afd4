"""What the diagonalisations so far have shown of χ₀ and K, and the response corrected by it."""

from dataclasses import dataclass, field

import numpy as np

from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.scf.algorithms.protocol import Iterate, Response

# One SCF has little use for more than the least number of secants. The rest pay at the later geometries.
HISTORY, LEAST_HISTORY, HISTORY_BYTES = 32, 8, 150_000_000
# The model's screening is scaled by a power of its misfit to the latest secants, within limits. The full misfit is
# too much while steps are long, since it then measures the nonlinearity.
SCALING_SECANTS = 3
SCALING_POWER = 0.5
SCALE_LIMITS = (0.1, 3.0)
# A secant is left out if under this share of its s·y is new, or if it is this asymmetric against later ones.
LEAST_NOVELTY = 1e-3
MAX_ASYMMETRY = 0.2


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

    def learn(self, before: Iterate, after: Iterate, resolved: Integers) -> float:
        """Returns s·y. The band energy is concave in V, so that is positive however long the step, or else noise."""
        s, y = after.v_in - before.v_in, before.density - after.density
        if (product := float(s @ y)) > 0:
            new = Secant(*(Split.of(vector, resolved) for vector in (s, y, before.v_out - after.v_out)))
            self.pairs.append(new)
            self.products = np.pad(self.products, ((0, 1), (0, 2)))
            self.products[-1] = [new.y.rest @ part.rest for pair in self.pairs for part in (pair.s, pair.z)]
            self.products[:, -2:] = [[pair.y.rest @ part.rest for part in (new.s, new.z)] for pair in self.pairs]
            self._forget()
        return product

    def _forget(self) -> None:
        length = self._length
        if length is None:
            size = 3 * self.pairs[0].s.nbytes if self.pairs else 1
            length = min(HISTORY, max(HISTORY_BYTES // size, LEAST_HISTORY))
        old = max(len(self.pairs) - length, 0)
        self.pairs, self.products = self.pairs[old:], self.products[old:, 2 * old :]


class CorrectedResponse:
    """A response that reproduces the secants and stays symmetric.

    Screening takes the BFGS update, which keeps it positive. The kernel, of either sign, takes the least change in the
    same metric (Dennis and Moré, SIAM Rev. 19, 46 (1977)).

    Vectors here are short. After its resolved entries, a potential has its coefficients on the unresolved parts of the
    residual, the s and the z. A density has its products with those, so dot products keep their value.
    """

    def __init__(self, model: Response, secants: Secants, residual: Real, resolved: Integers) -> None:
        self._model, self._resolved, self._size = model, resolved, len(resolved)
        self._potentials = [
            Split.of(residual, resolved),
            *(part for pair in secants.pairs for part in (pair.s, pair.z)),
        ]
        units = np.eye(len(self._potentials))
        self.residual, *known = (np.append(p.resolved, unit) for p, unit in zip(self._potentials, units, strict=True))
        self._screening_terms: list[tuple[Real, float]] = []
        self._kernel_terms: list[tuple[Real, Real]] = []
        densities = [
            np.concatenate([pair.y.resolved, [pair.y.rest @ self._potentials[0].rest], products])
            for pair, products in zip(secants.pairs, secants.products, strict=True)
        ]
        kept = conjugated(list(zip(known[::2], densities, known[1::2], strict=True)))
        self._scale, self._measured = 1.0, [y for _, y, _ in kept]
        # As in L-BFGS: what the model got wrong in the last directions, it probably gets wrong in the next.
        if ratios := [s @ self.screening(s) for s, _, _ in kept[::-1][:SCALING_SECANTS]]:
            self._scale = float(
                np.clip(np.exp(-SCALING_POWER * np.log(np.maximum(ratios, 1e-10)).mean()), *SCALE_LIMITS)
            )
        for s, y, z in kept:
            guess, miss = self.screening(s), z - self.kernel(y)
            self._screening_terms.append((y, 1.0))
            if (expected := float(s @ guess)) > 0:
                self._screening_terms.append((guess, -1 / expected))
            self._kernel_terms.append((miss - (miss @ y) / 2 * s, s))

    def screening(self, potential: Real) -> Real:
        result = self._padded(self._scale * self._model.screening(potential[: self._size]))
        for vector, weight in self._screening_terms:
            result += weight * (vector @ potential) * vector
        return result

    def kernel(self, density: Real) -> Real:
        result = self._padded(self._model.kernel(density[: self._size]))
        for a, b in self._kernel_terms:
            result += (b @ density) * a + (a @ density) * b
        return result

    def measured_parts(self, potential: Real) -> Real:
        """Its components along the secants, which are orthonormal in the metric of the screening."""
        return np.array([y @ potential for y in self._measured])

    def expanded(self, potential: Real) -> Real:
        """The full vector of a short potential."""
        result = np.zeros(len(self._potentials[0].rest), np.float32)
        for coefficient, known in zip(potential[self._size :].tolist(), self._potentials, strict=True):
            result += coefficient * known.rest
        full = result.astype(float)
        full[self._resolved] = potential[: self._size]
        return full

    def _padded(self, resolved: Real) -> Real:
        return np.append(resolved, np.zeros(len(self._potentials)))


def conjugated(secants: list[tuple[Real, Real, Real]]) -> list[tuple[Real, Real, Real]]:
    """Combinations with s_i·y_j = δ_ij, so that no update undoes another. The latest keeps its direction.

    A linear response has s_i·y_j = s_j·y_i. A secant that departs too far from that is out of date, and is left out.
    """
    kept: list[tuple[Real, Real, Real]] = []
    for s, y, z in reversed(secants):
        size, asymmetry = s @ y, 0.0
        for s_new, y_new, z_new in kept:
            by_s, by_y = float(y_new @ s), float(s_new @ y)
            s, y, z = s - by_s * s_new, y - by_y * y_new, z - by_y * z_new
            asymmetry += (by_s - by_y) ** 2
        left = s @ y
        if left > LEAST_NOVELTY * abs(size) and asymmetry < MAX_ASYMMETRY**2 * left:
            kept.append((s / np.sqrt(left), y / np.sqrt(left), z / np.sqrt(left)))
    return kept[::-1]
