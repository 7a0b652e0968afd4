"""Real functions of position that multiply fields."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.basis.kernels.base import Filter
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.runtime.threads import Scratch, Team


class Multiplier:
    """With ``compiled``, it works in single precision."""

    def __init__(self, grid: Grid, values: Real, compiled: bool) -> None:
        self._grid, self._kernel = grid, grid.kernel(real=np.float32, wanted=True) if compiled else None
        self._values = self._kernel.arrange(values) if self._kernel else values

    def apply(self, field: Complex, factors: Filter | None, scratch: Scratch) -> Complex:
        """F† f F on the field, where f is this function and F the filter."""
        if self._kernel:
            return self._kernel.multiplied(field, factors, self._values, scratch)
        weights = 1.0 if factors is None else 1j * factors.values if factors.imaginary else factors.values
        return np.conj(weights) * self._grid.to_fourier(self._values * self._grid.to_real(weights * field))


class MatrixMultiplier:
    """A symmetric matrix of functions, of shape (row, row, *grid), on the rows of a density or a potential.

    It is a part for each row alone, plus one for the sum of each pair: three products for four, and ten for sixteen.
    """

    def __init__(self, grid: Grid, values: Real, compiled: bool) -> None:
        parts = [([s], row[s] - np.delete(row, s, axis=0).sum(axis=0)) for s, row in enumerate(values)]
        parts += [([s, t], values[s, t]) for s, t in combinations(range(len(values)), 2)]
        self.parts = [(rows, Multiplier(grid, part, compiled)) for rows, part in parts if part.any()]


def multiplied(terms: Sequence[tuple[MatrixMultiplier, Filter]], fields: Complex, team: Team) -> Complex:
    """Σ F† f F on the rows."""
    tasks = [(rows, part, factors) for matrix, factors in terms for rows, part in matrix.parts]
    products = team.map(lambda task: task[1].apply(fields[task[0]].sum(axis=0), task[2], team.scratch), tasks)
    result = np.zeros_like(fields)
    for (rows, _, _), product in zip(tasks, products, strict=True):
        for row in rows:
            result[row] += product
    return result
