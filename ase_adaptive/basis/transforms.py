"""The two things that orbitals do in real space: feel a local potential, and add up to a density."""

import math
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from ase_adaptive.basis.grid import Grid, Shape, fast_size
from ase_adaptive.basis.kernels.base import Box, Kernel
from ase_adaptive.basis.kernels.matrix import MatrixKernel
from ase_adaptive.basis.kernels.spinors import EachComponent, ProjectedSpinors
from ase_adaptive.basis.sphere import Form, Sphere
from ase_adaptive.numerics.arrays import Array, Complex, Real
from ase_adaptive.runtime.threads import Scratch, Team

if TYPE_CHECKING:
    from ase_adaptive.basis.projectors_on_grid import ProjectorsOnGrid

Method = Literal["matrix", "hybrid", "fftw", "compiled"]
METHODS: tuple[Method, ...] = get_args(Method)
# A sphere, orbitals on it, and their weights.
Weighted = tuple[Sphere, Array, Real]


class Transforms:
    """Kernels for a set of spheres on one grid of products.

    That grid need not be the one of the fields: any on which the products do not alias gives the same result.
    Unless ``exact_shape``, the shape is a least size, rounded up to suit the method. Each orbital feels so many
    ``rows`` of a potential: one, or all four if it is a spinor in a magnet.
    """

    def __init__(
        self,
        spheres: Sequence[Sphere],
        shape: Shape,
        method: Method,
        exact_shape: bool = False,
        measure: bool = False,
        rows: int = 1,
    ) -> None:
        self.method, self.rows, self._measure, self._components = method, rows, measure, spheres[0].components
        self.axes = np.argsort(shape, kind="stable")
        self.shape = shape if exact_shape else self._rounded(shape)
        self._reach = np.max([abs(sphere.miller).max(axis=0) for sphere in spheres], axis=0)
        # Products of cos + sin have an odd part that aliases. It stays odd only if the grid is symmetric about the
        # centre of inversion, so a grid that we may choose starts there.
        self.start = spheres[0].origin if method in ("matrix", "compiled") and not exact_shape else np.zeros(3)
        self._boxes: dict[tuple[Sphere, np.dtype], Box] = {}
        self._kernels: dict[Box, Kernel] = {}
        self._places: dict[tuple[Sphere, object], Any] = {}

    def box_for(self, sphere: Sphere, dtype: np.dtype) -> Box:
        def ordered(values: Sequence[float] | Array) -> tuple:
            return tuple(np.asarray(values)[self.axes].tolist())

        if (sphere, dtype) in self._boxes:
            return self._boxes[sphere, dtype]
        shape, reach = ordered(self.shape), ordered(self._reach)
        if sphere.is_real and self.method == "matrix":
            # With an inversion centre the potential is even, and acts alike on exp(iG·r) and on cos + sin.
            shift = sphere.k if sphere.form is Form.TIME_REVERSAL else np.zeros(3)
            box = Box(shape, reach, dtype.type, ordered(shift), ordered(sphere.origin - self.start))
        elif sphere.is_real and self.method == "compiled" and np.array_equal(sphere.origin, self.start):
            box = Box(shape, reach, dtype.type, hartley=sphere.form is Form.TIME_REVERSAL)
        else:
            box = Box(shape, reach, np.result_type(dtype, 1j).type)
        return self._boxes.setdefault((sphere, dtype), box)

    def kernel_for(self, sphere: Sphere, dtype: np.dtype) -> tuple[Kernel, Any]:
        box = self.box_for(sphere, dtype)
        if box not in self._kernels:
            self._kernels[box] = self._make_kernel(box)
        key = sphere, np.finfo(dtype).dtype if self.method == "compiled" else None
        if key not in self._places:
            # A second thread must not replace tables that the first one's kernel is reading.
            self._places.setdefault(key, self._kernels[box].locate(sphere.miller[:, self.axes].astype(np.intp)))
        return self._kernels[box], self._places[key]

    def phases(self, grid: Grid) -> Complex | float:
        """The factors that take a field to the coordinates of the grid of products."""
        if not self.start.any():
            return 1.0
        indices, places = grid.bounding_box
        x, y, z = (np.exp(2j * np.pi * m * start) for m, start in zip(indices, self.start, strict=True))
        return np.outer(np.outer(x, y), z).ravel()[places]

    def to_kernel_order(self, values: Real) -> Real:
        return np.moveaxis(values, self.axes - 3, (-3, -2, -1))

    def from_kernel_order(self, values: Real) -> Real:
        return np.moveaxis(values, (-3, -2, -1), self.axes - 3)

    def _rounded(self, shape: Shape) -> Shape:
        if self.method == "compiled":
            from ase_adaptive.basis.kernels.lines import quickest_length

            return tuple(quickest_length(n) for n in shape)
        by_fft = self.axes[{"matrix": 3, "hybrid": 2, "fftw": 0}[self.method] :]
        return tuple(fast_size(n, 2) if axis in by_fft else n for axis, n in enumerate(shape))

    def _make_kernel(self, box: Box) -> Kernel:
        if self.rows == 1:
            return self._scalar_kernel(box) if self._components == 1 else EachComponent(self._scalar_kernel(box))
        if self.method != "compiled":
            return ProjectedSpinors(self._scalar_kernel(box))
        from ase_adaptive.basis.kernels.compiled_spinors import CompiledSpinors

        return CompiledSpinors(box)

    def _scalar_kernel(self, box: Box) -> Kernel:
        if self.method == "compiled":
            from ase_adaptive.basis.kernels.compiled import CompiledKernel

            return CompiledKernel(box)
        if self.method == "matrix":
            return MatrixKernel(box)
        from ase_adaptive.basis.kernels import fftw  # slow to import, and small jobs never need it

        return (fftw.HybridKernel if self.method == "hybrid" else fftw.FftwKernel)(box, self._measure)


class LocalPotential:
    """A potential, ready to act on orbitals. With ``projectors`` they act too, and only single precision is taken."""

    def __init__(
        self,
        transforms: Transforms,
        grid: Grid,
        field: Complex,
        team: Team | None = None,
        projectors: "ProjectorsOnGrid | None" = None,
    ) -> None:
        self.projectors = projectors
        self._transforms = transforms
        fields = field.reshape(transforms.rows, -1) * (transforms.phases(grid) / math.prod(transforms.shape))
        self._values = transforms.to_kernel_order(
            _stacked([grid.to_real(row, transforms.shape, team) for row in fields])
        )
        if projectors:
            self._values = np.ascontiguousarray(self._values.T, np.float32)
        self._arranged: dict[type, Array] = {}
        self._lock = threading.Lock()

    def grain(self, sphere: Sphere) -> int:
        """So many orbitals take no longer than one."""
        return (8 if self.projectors else 1) * (2 if sphere.is_real else 1)

    def apply_divided(self, sphere: Sphere, rows: Array, out: Array, team: Team) -> None:
        """On a part of a sphere, together with the ranks that hold the rest."""
        distribution, scratch = sphere.distribution, team.scratch

        def on_whole_bands(bands: Array, results: Array) -> None:
            team.split(
                lambda some: self.apply(sphere.whole, bands[some], results[some], scratch),
                len(bands),
                self.grain(sphere),
            )

        for batch, own in distribution.batches(len(rows), rows.itemsize):
            with scratch.lend((2, own.stop - own.start, sphere.whole.width), rows.dtype) as (bands, results):
                distribution.to_bands(rows[batch], bands, scratch)
                if len(bands):
                    on_whole_bands(bands, results)
                distribution.to_waves(results, out[batch], scratch)

    def apply(self, sphere: Sphere, rows: Array, out: Array, scratch: Scratch) -> None:
        """On a whole sphere."""
        if self.projectors:
            self.projectors.apply(sphere, rows, self._values, out, scratch)
            return
        kernel, places = self._transforms.kernel_for(sphere, rows.dtype)
        with self._lock:
            if kernel.box.dtype not in self._arranged:
                self._arranged[kernel.box.dtype] = kernel.arrange(self._values)
        potential = self._arranged[kernel.box.dtype]
        if rows.dtype == kernel.box.dtype:
            kernel.apply(rows, places, potential, out, scratch)
            return
        pairs = _paired(sphere, rows)
        kernel.apply(pairs, places, potential, pairs, scratch)
        pairs = sphere.from_plane_waves(pairs)
        out[::2], out[1::2] = pairs.real, pairs.imag[: len(out) // 2]


def sum_squares(
    transforms: Transforms, grid: Grid, sets: Sequence[Weighted], team: Team, of_gradients: bool = False
) -> Complex:
    """The field Σ w |ψ|², or Σ w |∇ψ|². Of ranks that divide a sphere, each gets the sum over some of the bands.

    Spinors in a magnet give four rows. For spheres that use an inversion centre the result has a spurious odd
    part, which symmetrisation removes.
    """
    by_share: list[dict[tuple[type, int], tuple[Kernel, Array]]] = [{} for _ in range(team.size)]

    def add_up(whole: Sequence[Weighted]) -> None:
        tasks = [
            (sphere, rows, weights, sign, chosen)
            for sphere, rows, weights in whole
            for sign in (1, -1)  # some smearings give negative occupations
            if len(signed := np.flatnonzero(sign * weights > 0))
            for chosen in np.array_split(signed, team.size if len(whole) < 8 * team.size else 1)
        ]

        def add_share(share: int) -> None:
            totals = by_share[share]
            for sphere, rows, weights, sign, chosen in tasks[share :: team.size]:
                kernel, places = transforms.kernel_for(sphere, rows.dtype)
                if (kernel.box.dtype, sign) not in totals:
                    totals[kernel.box.dtype, sign] = kernel, kernel.zeros()
                scaled = rows[chosen]
                scaled *= np.sqrt(sign * weights[chosen, None]).astype(rows.real.dtype)
                for part in derivatives(sphere, scaled) if of_gradients else [scaled]:
                    part = part if rows.dtype == kernel.box.dtype else _paired(sphere, part)
                    kernel.accumulate(part, places, totals[kernel.box.dtype, sign][1], team.scratch)

        # Fixed shares, so that the order of the sum and its rounding repeat.
        team.map(add_share, range(team.size))

    for whole in _whole_bands(sets, team.scratch):
        add_up(whole)
    totals, *others = by_share
    for key, (kernel, total) in (item for other in others for item in other.items()):
        if totals.setdefault(key, (kernel, total))[1] is not total:
            totals[key][1][...] += total
    values = np.zeros((transforms.rows, *transforms.shape))
    for (_, sign), (kernel, total) in totals.items():
        (np.add if sign > 0 else np.subtract)(values, transforms.from_kernel_order(kernel.collect(total)), out=values)
    factors = np.conj(transforms.phases(grid)) / grid.volume
    return _stacked([grid.to_fourier(row, team) * factors for row in values])


def derivatives(sphere: Sphere, rows: Array) -> Iterator[Array]:
    """∂ψ/∂x, ∂ψ/∂y and ∂ψ/∂z in the form of the sphere, up to a phase that they share."""
    for q in sphere.vectors.T.astype(rows.real.dtype):
        # The derivative of cos + sin at q is that function at −q.
        yield rows[:, ::-1] * q[::-1] if sphere.form is Form.TIME_REVERSAL else rows * q


def _whole_bands(sets: Sequence[Weighted], scratch: Scratch) -> Iterator[Sequence[Weighted]]:
    """All sets on whole spheres at once, and then this rank's bands of the others, a batch at a time."""
    yield [item for item in sets if not item[0].distribution.is_divided]
    for sphere, rows, weights in (item for item in sets if item[0].distribution.is_divided):
        chosen = np.flatnonzero(weights)
        for batch, own in sphere.distribution.batches(len(chosen), rows.itemsize):
            bands = np.empty((len(chosen[own]), sphere.whole.width), rows.dtype)
            sphere.distribution.to_bands(rows[chosen[batch]], bands, scratch)
            yield [(sphere.whole, bands, weights[chosen[own]])]


def _stacked(rows: list[Array]) -> Array:
    """A single row has no axis of its own."""
    return rows[0] if len(rows) == 1 else np.array(rows)


def _paired(sphere: Sphere, rows: Array) -> Array:
    """Two real orbitals in each complex one."""
    pairs = rows[::2].astype(np.result_type(rows, 1j))
    pairs.imag[: len(rows) // 2] = rows[1::2]
    return np.ascontiguousarray(sphere.to_plane_waves(pairs))
