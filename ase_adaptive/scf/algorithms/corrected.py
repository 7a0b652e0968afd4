"""A model of the response, corrected by the secants."""

from copy import copy

import numpy as np

from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.scf.algorithms.protocol import Response
from ase_adaptive.scf.algorithms.secants import Secants, Split, conjugated

# The model's screening is scaled by a power of its misfit to the latest secants, within limits. The full misfit is
# too much while steps are long, since it then measures the nonlinearity.
SCALING_SECANTS = 3
SCALING_POWER = 0.5
SCALE_LIMITS = (0.1, 3.0)


class CorrectedResponse:
    """A response that reproduces the secants and stays symmetric.

    Screening takes the BFGS update, which keeps it positive. The kernel, of either sign, takes the least change in the
    same metric (Dennis and Moré, SIAM Rev. 19, 46 (1977)).

    Occupations follow their levels with given ``slopes``, at first their tangents. A secant was measured under other
    slopes. So what the levels gave then is taken out of its y, and what they would give now is put in.

    Vectors here are short. After its resolved entries, a potential has its coefficients on the unresolved parts of the
    residual, the s and the z. A density has its products with those, so dot products keep their value.
    """

    def __init__(self, model: Response, secants: Secants, residual: Real, resolved: Integers) -> None:
        self._model, self._resolved, self._size, self.levels = model, resolved, len(resolved), model.levels
        self._potentials = [
            Split.of(residual, resolved),
            *(part for pair in secants.pairs for part in (pair.s, pair.z)),
        ]
        units = np.eye(len(self._potentials))
        self.residual, *known = (np.append(p.resolved, unit) for p, unit in zip(self._potentials, units, strict=True))
        densities = [
            np.concatenate([pair.y.resolved, [pair.y.rest @ self._potentials[0].rest], products])
            for pair, products in zip(secants.pairs, secants.products, strict=True)
        ]
        self._kernel_terms: list[tuple[Real, Real]] = []
        kept = conjugated(list(zip(known[::2], densities, known[1::2], strict=True)))
        for s, y, z in kept:
            miss = z - self.kernel(y)
            self._kernel_terms.append((miss - (miss @ y) / 2 * s, s))
        self._measured = [y for _, y, _ in kept]
        self._secants = [
            (s, y, pair.refilling, self._padded(model.screening(s[: self._size])))
            for s, y, pair in zip(known[::2], densities, secants.pairs, strict=True)
        ]
        self._correct_screening(self.levels.tangents)

    def with_slopes(self, slopes: Real) -> "CorrectedResponse":
        other = copy(self)
        other._correct_screening(slopes)
        return other

    def screening(self, potential: Real) -> Real:
        fixed = self._padded(self._scale * self._model.screening(potential[: self._size]))
        return self._updated(fixed + self._refilling(potential), potential)

    def kernel(self, density: Real) -> Real:
        result = self._padded(self._model.kernel(density[: self._size]))
        for a, b in self._kernel_terms:
            result += (b @ density) * a + (a @ density) * b
        return result

    def density(self, potential: Real) -> Real:
        """The resolved entries of the change that a potential makes."""
        return -self.screening(potential)[: self._size]

    def shifts(self, potentials: Real) -> Real:
        """Of the levels, by a potential or by each of several columns."""
        return self.levels.shifts(potentials[: self._size])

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

    def _correct_screening(self, slopes: Real) -> None:
        self.slopes, self._scale, secants = slopes, 1.0, []
        self._screening_terms: list[tuple[Real, float]] = []
        for s, y, then, fixed in self._secants:
            now = self._refilling(s)
            secants.append((s, y if then is None else y - self._padded(then) + now, np.array([fixed, now])))
        kept = conjugated(secants, linear_in_s=True)
        # As in L-BFGS: what the model got wrong in the last directions, it probably gets wrong in the next.
        if ratios := [s @ parts.sum(axis=0) for s, _, parts in kept[::-1][:SCALING_SECANTS]]:
            misfit = np.log(np.maximum(ratios, 1e-10)).mean()
            self._scale = float(np.clip(np.exp(-SCALING_POWER * misfit), *SCALE_LIMITS))
        for s, y, (fixed, now) in kept:
            guess = self._updated(self._scale * fixed + now, s)
            self._screening_terms.append((y, 1.0))
            if (expected := float(s @ guess)) > 0:
                self._screening_terms.append((guess, -1 / expected))

    def _updated(self, result: Real, potential: Real) -> Real:
        for vector, weight in self._screening_terms:
            result += weight * (vector @ potential) * vector
        return result

    def _refilling(self, potential: Real) -> Real:
        if not self.slopes.any():
            return np.zeros_like(potential)
        return self._padded(self.levels.density(self.levels.pushed_out(self.shifts(potential), self.slopes)))

    def _padded(self, resolved: Real) -> Real:
        return np.append(resolved, np.zeros(len(self._potentials)))
