"""Products of orbitals on a grid, and their Fourier transforms. No transform here is normalised.

A *batch* holds ``lanes`` orbitals ψ_n on the grid, in a layout of the kernel's own. *Sources* φ_m are plain complex
rows over the points. Spectra have the shape (wave, source, lane).
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from ase_adaptive.basis.grid import Shape, fast_size
from ase_adaptive.jit import can_compile
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.runtime.threads import Scratch

if TYPE_CHECKING:
    from ase_adaptive.basis.kernels.pairs import CompiledPairs

# Pairs times grid points. A smaller job ends before its kernels are compiled.
WORTH_COMPILING = 3e6
# A row for each source, to which Σ_n weight_n V*_mn ψ_n is added, and those weights.
Mirror = tuple[Array, Array]


class PlainPairs:
    """The numpy twin of the compiled kernel."""

    lanes = 2

    def __init__(self, shape: Shape, real: type) -> None:
        self.shape, self.dtype, self._real = shape, np.result_type(real, 1j), real

    def places(self, miller: Array) -> Array:
        return np.ravel_multi_index(tuple(miller.T), self.shape, mode="wrap")

    def factors(self, miller: Array, values: Array) -> Array:
        """For ``convolve``: these values at these waves, and zero at the others."""
        table: Array = np.zeros(math.prod(self.shape), self._real)
        table[self.places(miller)] = values
        return table

    def shifted(self, factors: Array, shift: tuple[int, ...]) -> Array:
        """The table for the same values, with ``shift`` taken from each Miller index."""
        return np.roll(factors.reshape(self.shape), [-m for m in shift], (0, 1, 2)).ravel()

    def zeros(self, name: str, scratch: Scratch) -> Array:
        """A batch, valid until this thread asks for the name again."""
        return np.zeros((self.lanes, math.prod(self.shape)), self.dtype)

    def values(self, batch: Array, count: int) -> Array:
        """The first lanes as sources."""
        return batch[:count].copy()

    def set_values(self, batch: Array, values: Array) -> None:
        batch[: len(values)] = values

    def densities(self, sources: Array, batch: Array, places: Array, scratch: Scratch) -> Array:
        """The spectra of φ*_m ψ_n."""
        return np.ascontiguousarray(self._spectra(sources, batch)[..., places].transpose(2, 0, 1))

    def add_products(
        self,
        sources: Array,
        batch: Array,
        potentials: Array,
        places: Array,
        result: Array,
        mirror: Mirror | None,
        scratch: Scratch,
    ) -> None:
        """Add Σ_m φ_m V_mn to the result, for the spectra of V."""
        spectra = np.zeros((len(sources), *batch.shape), self.dtype)
        spectra[..., places] = potentials.transpose(1, 2, 0)
        self._add(sources, batch, spectra, result, mirror)

    def convolve(
        self, sources: Array, batch: Array, factors: Array, result: Array, mirror: Mirror | None, scratch: Scratch
    ) -> None:
        """The two together, with V = factors × densities."""
        self._add(sources, batch, self._spectra(sources, batch) * factors, result, mirror)

    def _spectra(self, sources: Array, batch: Array) -> Array:
        products = (sources.conj()[:, None] * batch).reshape(-1, *self.shape)
        return np.fft.fftn(products, axes=(1, 2, 3)).reshape(len(sources), *batch.shape)

    def _add(self, sources: Array, batch: Array, spectra: Array, result: Array, mirror: Mirror | None) -> None:
        potentials = np.fft.ifftn(spectra.reshape(-1, *self.shape), axes=(1, 2, 3), norm="forward").reshape(
            spectra.shape
        )
        result += (sources[:, None] * potentials).sum(axis=0)
        if mirror:
            mirror[0][...] += (potentials.conj() * (mirror[1][:, None] * batch)).sum(axis=1)


class PairTransforms:
    """A kernel on a grid of at least the given shape, and the transforms of whole orbitals that it also gives."""

    def __init__(self, least: Shape, real: type, pairs: float, exact_shape: bool = False) -> None:
        """``pairs`` is about how many one application of the exchange operator has."""
        self.kernel: PlainPairs | CompiledPairs = PlainPairs(
            least if exact_shape else tuple(map(fast_size, least)), real
        )
        if pairs * math.prod(least) >= WORTH_COMPILING and can_compile():
            from ase_adaptive.basis.kernels import lines
            from ase_adaptive.basis.kernels import pairs as compiled

            shape = least if exact_shape else tuple(map(lines.quickest_length, least))
            if all(map(lines.can_transform, shape)):
                self.kernel = compiled.CompiledPairs(shape, real)
        self.lanes, self.dtype, self.points = self.kernel.lanes, self.kernel.dtype, math.prod(self.kernel.shape)
        self._one = np.ones((1, self.points), self.dtype)

    def to_grid(self, rows: Array, places: Array, scratch: Scratch) -> Array:
        """A batch of up to ``lanes`` rows of coefficients, valid until this thread makes the next."""
        spectra = np.zeros((len(places), 1, self.lanes), self.dtype)
        spectra[:, 0, : len(rows)] = rows.T
        batch = self.kernel.zeros("pair batch", scratch)
        self.kernel.add_products(self._one, batch, spectra, places, batch, None, scratch)
        return batch

    def to_waves(self, batch: Array, places: Array, scratch: Scratch) -> Array:
        """A row for each lane."""
        return self.kernel.densities(self._one, batch, places, scratch)[:, 0].T

    def to_sources(self, rows: Array, places: Array, scratch: Scratch) -> Array:
        return self.kernel.values(self.to_grid(rows, places, scratch), len(rows))

    def from_sources(self, values: Array, places: Array, scratch: Scratch) -> Array:
        batch = self.kernel.zeros("pair batch", scratch)
        self.kernel.set_values(batch, values)
        return self.to_waves(batch, places, scratch)[: len(values)]
