"""The operator of a meta-GGA, V − ½ ∇·v∇, where v is the derivative of the energy by τ.

Between plane waves, ½ q·q′ = ¼ (q² + q′² − |q − q′|²). So, with T = −½∇², the operator is V + ¼∇²v + ½ (Tv + vT). That
takes three visits to the grid where the gradient's components would take four.
"""

from typing import TYPE_CHECKING

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import LocalPotential, Transforms
from ase_adaptive.numerics.arrays import Array, Complex
from ase_adaptive.runtime.threads import Scratch, Team

if TYPE_CHECKING:
    from ase_adaptive.basis.projectors_on_grid import ProjectorsOnGrid

# Two visits do for the coarse H, since (1 + cT) v (1 + cT) − v = c (Tv + vT) + c² TvT. With this c, in 1/Hartree, the
# last term is under a per cent of the first up to 40 Hartree, and the difference keeps four digits in single precision.
FINITE_STEP = 5e-4
# Orbitals at once. So few stay in the cache between the visits, and the work arrays stay small.
ROWS_AT_ONCE = 16


class TauPotential(LocalPotential):
    """On a grid that is not ``coarse``, products must not alias, or this is not the derivative of τ."""

    def __init__(
        self,
        transforms: Transforms,
        grid: Grid,
        field: Complex,
        of_tau: Complex,
        team: Team,
        projectors: "ProjectorsOnGrid | None",
        coarse: bool,
    ) -> None:
        local = field - of_tau * (grid.g2 / 4 + coarse / (2 * FINITE_STEP))
        super().__init__(transforms, grid, local, team, projectors)
        self._half, self._coarse = LocalPotential(transforms, grid, of_tau / 2, team), coarse

    def apply(self, sphere: Sphere, rows: Array, out: Array, scratch: Scratch) -> None:
        super().apply(sphere, rows, out, scratch)
        parts, half = rows.real.dtype, self._half
        factors = (1 + FINITE_STEP * sphere.q2 / 2) / np.sqrt(FINITE_STEP) if self._coarse else sphere.q2 / 2
        factors = np.repeat(factors.astype(parts), rows.itemsize // parts.itemsize)
        for start in range(0, len(rows), ROWS_AT_ONCE):
            some, total = rows[start : start + ROWS_AT_ONCE], out[start : start + ROWS_AT_ONCE]
            scaled, result = scratch.array("tau rows", (2, *some.shape), rows.dtype)
            np.multiply(some.view(parts), factors, out=scaled.view(parts))
            half.apply(sphere, scaled, result, scratch)
            if not self._coarse:
                total += result
                half.apply(sphere, some, result, scratch)
            np.multiply(result.view(parts), factors, out=result.view(parts))
            total += result
