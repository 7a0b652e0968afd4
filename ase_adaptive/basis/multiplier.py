"""Real functions of position that multiply fields."""

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.basis.kernels.base import Filter
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.runtime.threads import Scratch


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
