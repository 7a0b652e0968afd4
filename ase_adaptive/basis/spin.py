"""How a calculation treats spin, and how its orbitals meet the rows of densities and potentials."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.pauli import ROW_MATRICES, VECTOR_ROWS


@dataclass(frozen=True)
class Spin:
    """A matrix on functions *with spin* has the index function × ``components`` + component."""

    channels: int  # the blocks of each k-point
    components: int  # of an orbital
    densities: int  # the rows of a density or a potential
    spin_orbit: bool = False

    @classmethod
    def of_spinors(cls, magnetic: bool, spin_orbit: bool) -> "Spin":
        """Unless ``magnetic``, time reversal leaves only the charge."""
        return cls(1, 2, VECTOR_ROWS if magnetic else 1, spin_orbit)

    @property
    def has_spinors(self) -> bool:
        return self.components == 2

    @property
    def capacity(self) -> float:
        """The electrons in a full band."""
        return 2 / (self.channels * self.components)

    @property
    def rows_per_channel(self) -> int:
        return self.densities // self.channels

    def rows_of(self, channel: int) -> slice:
        """Those that its orbitals feel, and add to."""
        return slice(channel * self.rows_per_channel, (channel + 1) * self.rows_per_channel)

    def operator(self, potentials: Array, channel: int) -> Array:
        """From matrices of shape (row, ..., i, j) to the one with spin that acts on a channel."""
        if not self.has_spinors:
            return potentials[channel]
        result = np.einsum("s...ij,sab->...iajb", potentials, self._row_matrices)
        return result.reshape(*potentials.shape[1:-2], *(2 * size for size in potentials.shape[-2:]))

    def in_rows(self, matrices: Array) -> Array:
        """The adjoint: from matrices Σ f a a† of amplitudes with spin, to the rows of their channel."""
        if not self.has_spinors:
            return matrices[None]
        size = matrices.shape[-1] // 2
        return np.einsum(
            "...iajb,sba->s...ij", matrices.reshape(*matrices.shape[:-2], size, 2, size, 2), self._row_matrices
        )

    def brackets(self, left: Array, right: Array) -> Array:
        """left† right in each row of a channel. The last axis is the component, and becomes the row."""
        if not self.has_spinors:
            return left.conj() * right
        return np.einsum("...a,sab,...b->...s", left.conj(), self._row_matrices, right)

    def occupations(self, densities: Array) -> Array:
        """From the rows of a density matrix to one for each channel, with eigenvalues from 0 to 1."""
        return np.array([self.operator(densities, channel) for channel in range(self.channels)]) * self.densities / 2

    def stored(self, hermitian: Array) -> Real:
        """As a real matrix with the same traces of products. Without spinors, k and −k cancel the imaginary part."""
        return hermitian.real + hermitian.imag if self.has_spinors else hermitian.real

    def hermitian(self, stored: Array) -> Array:
        """The inverse."""
        symmetric = (stored + stored.mT) / 2
        return symmetric + 1j * (stored - symmetric) if self.has_spinors else symmetric

    @property
    def _row_matrices(self) -> Array:
        return ROW_MATRICES if self.densities == VECTOR_ROWS else np.eye(2)[None]


UNPOLARISED = Spin(channels=1, components=1, densities=1)
COLLINEAR = Spin(channels=2, components=1, densities=2)
