"""Transforms as real matrix products.

The sphere fills half of each axis, so a one-dimensional transform is a small n × n/2 matrix. With α, β and γ the phases
along the three axes, both exp(i(α + β + γ)) and Hartley's cos + sin of that sum have the form

    cos(α + β) even(γ) + sin(α + β) odd(γ).

Sums and differences of the four coefficients at ±α, ±β (the *fold*) therefore leave real cosines and sines along x
and y. Complex numbers go through as pairs of reals.
"""

import math
from collections.abc import Iterator

import numpy as np

from ase_adaptive.basis.kernels.base import Box
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Scratch

# From the signs (++, +−, −+, −−) of α and β to the factors of (cos cos, cos sin, sin cos, sin sin).
FOLD = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [-1, 1, 1, -1]], float)
# Columns in one product along x. So narrow a product takes BLAS's path for small matrices, which copies nothing.
PANEL = 64
# The values on the grid exist only in pieces of this size, which stay in the second-level cache.
PIECE_BYTES = 600_000
# Orbitals are batched up to this size, to spend less time in the interpreter.
BATCH_BYTES = 2_000_000


class MatrixKernel:
    def __init__(self, box: Box) -> None:
        self.box = box
        self._real: np.dtype = np.zeros(0, box.dtype).real.dtype
        self._parts = np.dtype(box.dtype).itemsize // self._real.itemsize
        self._half = box.reach[0] + 1, box.reach[1] + 1
        self._line = box.shape[2] * self._parts
        self._panels = -(-box.shape[1] * self._line // PANEL)
        panel_bytes = PANEL * self._real.itemsize
        self._batch = max(BATCH_BYTES // (2 * self._half[0] * self._panels * panel_bytes), 1)
        pieces = math.ceil(self._batch * self._panels * box.shape[0] * panel_bytes / PIECE_BYTES)
        self._piece = -(-self._panels // pieces)

        alpha, beta = (self._angles(axis, np.arange(self._half[axis])) for axis in (0, 1))
        self._x = self._both_ways(np.stack([np.cos(alpha), np.sin(alpha)], axis=-1).reshape(len(alpha), -1))
        self._y = self._both_ways(np.hstack([np.cos(beta), np.sin(beta)]))
        self._prepare_lines()

    def locate(self, miller: Integers) -> Integers:
        frequencies = miller[:, :2] + np.array(self.box.shift[:2])
        (x, y), (x_negative, y_negative) = abs(frequencies).astype(np.intp).T, (frequencies < 0).T
        column = (4 * x + 2 * x_negative + y_negative) * self._half[1] + y
        return column * self._depth + (miller[:, 2] + self._first) % self._depth

    def arrange(self, values: Real) -> Array:
        rows = np.zeros((len(values), self._panels * PANEL), self._real)
        for part in range(self._parts):
            self._as_grid(rows)[..., part :: self._parts] = values
        return np.ascontiguousarray(rows.reshape(len(rows), -1, PANEL).swapaxes(0, 1))

    def zeros(self) -> Array:
        return np.zeros((self._panels, self.box.shape[0], PANEL), self._real)

    def collect(self, arranged: Array) -> Real:
        values = self._as_grid(arranged.swapaxes(0, 1).reshape(self.box.shape[0], -1))
        return values if self._parts == 1 else values[..., ::2] + values[..., 1::2]

    def apply(self, rows: Array, places: Integers, potential: Array, out: Array, scratch: Scratch) -> None:
        for batch, lines, planes in self._batches(rows, places, scratch):
            for piece, panels, values in self._pieces(planes, scratch):
                values *= potential[piece]
                np.matmul(self._x[1], values, out=panels)
            np.matmul(self._y[1], self._as_grid(planes), out=lines)
            for result, box in zip(out[batch], self._from_lines(lines, scratch), strict=True):
                box.take(places, out=result, mode="clip")

    def accumulate(self, rows: Array, places: Integers, total: Array, scratch: Scratch) -> None:
        for _, _, planes in self._batches(rows, places, scratch):
            for piece, _, values in self._pieces(planes, scratch):
                total[piece] += (
                    np.einsum("n...,n...->...", values, values)
                    if len(values) > 1
                    else np.square(values[0], out=values[0])
                )

    def _batches(self, rows: Array, places: Integers, scratch: Scratch) -> Iterator[tuple[slice, Array, Array]]:
        """Each batch of rows transformed along z (the lines), then along y too (the planes)."""
        size, (half_x, half_y) = min(self._batch, len(rows)), self._half
        boxes = scratch.array("boxes", (size, 4 * half_x * half_y * self._depth), self.box.dtype)
        all_lines = scratch.array("lines", (size, 2 * half_x, 2 * half_y, self._line), self._real)
        all_planes = scratch.array("planes", (size, 2 * half_x, self._panels * PANEL), self._real)
        boxes.fill(0)
        all_planes[..., -PANEL:] = 0  # the padding
        for start in range(0, len(rows), self._batch):
            count = min(size, len(rows) - start)
            for box, row in zip(boxes, rows[start : start + count], strict=False):
                box[places] = row
            lines, planes = all_lines[:count], all_planes[:count]
            self._to_lines(boxes[:count], lines, scratch)
            np.matmul(self._y[0], lines, out=self._as_grid(planes))
            yield slice(start, start + count), lines, planes

    def _pieces(self, planes: Array, scratch: Scratch) -> Iterator[tuple[slice, Array, Array]]:
        """The last transform, along x, for a few panels at a time."""
        panels = planes.reshape(*planes.shape[:2], -1, PANEL).swapaxes(1, 2)
        values = scratch.array("values", (len(planes), self._piece, self.box.shape[0], PANEL), self._real)
        for start in range(0, self._panels, self._piece):
            piece = slice(start, start + self._piece)
            some = panels[:, piece]
            yield piece, some, np.matmul(self._x[0], some, out=values[:, : some.shape[1]])

    def _prepare_lines(self) -> None:
        self._first, self._depth = self.box.reach[2], 2 * self.box.reach[2] + 1
        gamma = self._angles(2, np.arange(self._depth) - self._first).T
        cos, sin = np.cos(gamma), np.sin(gamma)
        if self._parts == 1:
            even, odd = cos + sin, cos - sin
        else:
            times_i = np.array([[0, 1], [-1, 0]])
            even = np.kron(cos, np.eye(2)) + np.kron(sin, times_i)
            odd = np.kron(cos, times_i) - np.kron(sin, np.eye(2))
        self._z = self._both_ways(np.array([even, odd, odd, even]))
        self._fold = self._both_ways(FOLD)

    def _to_lines(self, boxes: Array, lines: Array, scratch: Scratch) -> None:
        quadrants = boxes.view(self._real).reshape(-1, 4, self._half[1] * self._depth * self._parts)
        folded = np.matmul(self._fold[0], quadrants, out=scratch.array("folded", quadrants.shape, self._real))
        shape = len(quadrants), 4, self._half[1], -1
        np.matmul(folded.reshape(shape), self._z[0], out=lines.reshape(shape))

    def _from_lines(self, lines: Array, scratch: Scratch) -> Array:
        """The adjoint of ``_to_lines``; it spoils the lines."""
        shape = len(lines) * self._half[0], 4, self._half[1]
        folded = scratch.array("folded", (*shape, self._depth * self._parts), self._real)
        np.matmul(lines.reshape(*shape, -1), self._z[1], out=folded)
        quadrants = scratch.array("quadrants", (*shape[:2], folded[0, 0].size), self._real)
        np.matmul(self._fold[1], folded.reshape(quadrants.shape), out=quadrants)
        return quadrants.reshape(len(lines), -1).view(self.box.dtype)

    def _angles(self, axis: int, indices: Integers) -> Real:
        points = np.arange(self.box.shape[axis]) / self.box.shape[axis] - self.box.origin[axis]
        return 2 * np.pi * np.outer(points, indices + self.box.shift[axis])

    def _both_ways(self, matrix: Real) -> tuple[Array, Array]:
        return np.ascontiguousarray(matrix, self._real), np.ascontiguousarray(matrix.mT, self._real)

    def _as_grid(self, padded: Array) -> Array:
        """A view with the last axis split into y and z."""
        return padded[..., : self.box.shape[1] * self._line].reshape(*padded.shape[:-1], -1, self._line)
