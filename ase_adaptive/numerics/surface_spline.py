"""A bicubic spline on a square lattice of unit spacing."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ase_adaptive.numerics.arrays import Array, Real

# The four B-splines of an interval, as coefficients of 1, t, t² and t³.
_B_SPLINES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_SLOPES = _B_SPLINES[:, 1:] * [1, 2, 3]


class SurfaceSpline:
    """Takes ``values[i, j]`` at (i, j). Its coordinates may carry a complex step."""

    def __init__(self, values: Real) -> None:
        self._last = [size - 1 for size in values.shape]
        coefficients = _coefficients(_coefficients(values).T).T
        self._patches = sliding_window_view(np.ascontiguousarray(coefficients), (4, 4))

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The value and its two slopes. Beyond the last node of an axis it is constant along that axis."""
        (i, of_x, slopes_x), (j, of_y, slopes_y) = map(_basis, (x, y), self._last)
        patches = np.ascontiguousarray(self._patches[i, j].transpose(1, 2, 0))
        lines, slopes = (np.einsum("abp,bp->ap", patches, weights) for weights in (of_y, slopes_y))
        value, along_x, along_y = ((a * b).sum(axis=0) for a, b in ((lines, of_x), (lines, slopes_x), (slopes, of_x)))
        return value, along_x, along_y


def _coefficients(values: Real) -> Array:
    """Along the first axis, with one cubic over the two intervals at each end."""
    size = len(values) + 2
    matrix = (np.eye(size, k=-1) + 4 * np.eye(size) + np.eye(size, k=1)) / 6
    matrix[0, :5] = matrix[-1, -5:] = 1, -4, 6, -4, 1
    return np.linalg.solve(matrix, np.pad(values, ((1, 1), (0, 0))))


def _basis(x: Array, last: int) -> tuple[Array, Array, Array]:
    inside = x.real < last
    interval = np.clip(x.real, 0, last - 1).astype(np.intp)
    t = np.where(inside, x - interval, 1.0)
    powers = np.array([np.ones_like(t), t, t * t, t * t * t])
    return interval, _B_SPLINES @ powers, _SLOPES @ powers[:3] * inside
