"""Functions on the atoms as fields of the coarse grid, in single precision: small, and quick to apply many times."""

from collections.abc import Sequence

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.harmonics import harmonics_up_to
from ase_adaptive.pseudo.base import RadialFunction


class AtomFields:
    """Σ c_ai f_i(|r − τ_a|) Y_i, where i runs over the radial functions and then over M.

    Coefficients have the shape (row, atom, i), and fields (row, G).
    """

    def __init__(
        self, grid: Grid, positions: Real, radials: Sequence[RadialFunction], mixing: Real | None = None
    ) -> None:
        """With ``mixing``, the functions are its rows times those."""
        harmonics, q = harmonics_up_to(max(radial.l for radial in radials), grid.g_vectors.T), np.sqrt(grid.g2)
        forms = [(-1j) ** f.l * f.form_factor(q) * harmonics[f.l**2 : (f.l + 1) ** 2] for f in radials]
        self._forms = (np.concatenate(forms) * (grid.scale / grid.volume)).astype(np.complex64).view(np.float32)
        if mixing is not None:
            self._forms = mixing.astype(np.float32) @ self._forms
        self._phases = np.exp(-2j * np.pi * positions @ grid.miller.T).astype(np.complex64)

    def fields(self, coefficients: Real) -> Array:
        at_origin = coefficients.reshape(-1, len(self._forms)).astype(np.float32) @ self._forms
        by_atom = at_origin.view(np.complex64).reshape(-1, *self._phases.shape)
        by_atom *= self._phases
        return by_atom.sum(axis=1)

    def integrals(self, potentials: Array) -> Real:
        """The adjoint of ``fields``."""
        at_origin = potentials.astype(np.complex64)[:, None] * self._phases.conj()
        return at_origin.view(np.float32) @ self._forms.T
