"""Kernels that use FFTW, whose cost grows more slowly with the length of an axis. Both take complex rows."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyfftw

from ase_adaptive.basis.kernels.base import Box
from ase_adaptive.basis.kernels.matrix import FOLD, MatrixKernel
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Scratch

PLANNING_SECONDS = 0.2


class Plans(threading.local):
    """One-dimensional transforms, planned once for each thread and layout."""

    def __init__(self, measure: bool) -> None:
        self._effort = "FFTW_MEASURE" if measure else "FFTW_ESTIMATE"
        self._plans: dict[tuple[object, ...], Any] = {}

    def run(self, source: Array, target: Array, axis: int, direction: str) -> None:
        """The source survives unless it is the target."""
        key = source.shape, source.strides, target.strides, source is target, axis, direction
        if key in self._plans:
            self._plans[key].update_arrays(source, target)
        else:
            saved = source.copy()  # planning writes on the arrays
            flags = (self._effort,)
            self._plans[key] = pyfftw.FFTW(source, target, (axis,), direction, flags, 1, PLANNING_SECONDS)
            source[...] = saved
        self._plans[key].execute()


class HybridKernel(MatrixKernel):
    """FFTW along z, matrix products along x and y: for slabs and other long cells."""

    def __init__(self, box: Box, measure: bool) -> None:
        super().__init__(box)
        self._plans = Plans(measure)

    def _prepare_lines(self) -> None:
        self._first, self._depth = 0, self.box.shape[2]
        self._fold = self._both_ways(FOLD)

    def _to_lines(self, boxes: Array, lines: Array, scratch: Scratch) -> None:
        columns = boxes.reshape(-1, self._depth)
        transformed = scratch.array("folded", columns.shape, self.box.dtype)
        self._plans.run(columns, transformed, 1, "FFTW_BACKWARD")
        quadrants = lines.reshape(-1, 4, self._half[1] * self._line)
        np.matmul(self._fold[0], transformed.view(self._real).reshape(quadrants.shape), out=quadrants)
        quadrants.view(self.box.dtype)[:, 1:3] *= 1j

    def _from_lines(self, lines: Array, scratch: Scratch) -> Array:
        quadrants = lines.reshape(-1, 4, self._half[1] * self._line)
        quadrants.view(self.box.dtype)[:, 1:3] *= -1j
        unfolded = np.matmul(self._fold[1], quadrants, out=scratch.array("folded", quadrants.shape, self._real))
        columns: Array = lines.view(self.box.dtype).reshape(-1, self._depth)
        self._plans.run(unfolded.view(self.box.dtype).reshape(columns.shape), columns, 1, "FFTW_FORWARD")
        return columns.reshape(len(lines), -1)


class FftwKernel:
    """FFTW along all axes, skipping the lines that hold no coefficient.

    The coefficients sit in one corner of the grid. That multiplies the values by a phase, which cancels.
    """

    def __init__(self, box: Box, measure: bool) -> None:
        self.box = box
        self._real: np.dtype = np.zeros(0, box.dtype).real.dtype
        self._plans = Plans(measure)

    def locate(self, miller: Integers) -> Integers:
        corner = miller - miller.min(axis=0)
        return (corner[:, 0] * self.box.shape[1] + corner[:, 1]) * self.box.shape[2] + corner[:, 2]

    def arrange(self, values: Real) -> Array:
        return np.repeat(values.astype(self._real), 2, axis=2)

    def zeros(self) -> Array:
        return np.zeros((*self.box.shape[:2], 2 * self.box.shape[2]), self._real)

    def collect(self, arranged: Array) -> Real:
        return arranged[..., ::2] + arranged[..., 1::2]

    def apply(self, rows: Array, places: Integers, potential: Array, out: Array, scratch: Scratch) -> None:
        for values, result in zip(self._values(rows, places, scratch), out, strict=True):
            values.view(self._real)[...] *= potential
            for axis, part in enumerate(self._filled_parts(values)):
                self._plans.run(part, part, axis, "FFTW_FORWARD")
            values.take(places, out=result, mode="clip")

    def accumulate(self, rows: Array, places: Integers, total: Array, scratch: Scratch) -> None:
        for values in self._values(rows, places, scratch):
            total += np.square(values.view(self._real), out=values.view(self._real))

    def _values(self, rows: Array, places: Integers, scratch: Scratch) -> Iterator[Array]:
        values = scratch.array("values", self.box.shape, self.box.dtype)
        for row in rows:
            values.fill(0)
            values.reshape(-1)[places] = row
            for axis, part in reversed(list(enumerate(self._filled_parts(values)))):
                self._plans.run(part, part, axis, "FFTW_BACKWARD")
            yield values

    def _filled_parts(self, values: Array) -> list[Array]:
        """The lines to transform along x, y and z."""
        return [values, values[: self.box.width[0]], values[: self.box.width[0], : self.box.width[1]]]
