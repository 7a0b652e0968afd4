"""Interpolation between geometries. Each is given by its offsets from the one that is to be predicted."""

from collections.abc import Callable, Sequence

import numpy as np

from ase_adaptive.numerics.arrays import Real

# The electrons respond linearly over about this distance.
LINEAR_RANGE = 2.0
# What is kept is as inexact as if the atoms were off by this much.
BLUR = 3e-5
# A subset has at most so many points, and leaves out those that together lower the error by less than this factor.
MOST_POINTS, LEAST_GAIN = 10, 1.1


def interpolation_weights(offsets: Sequence[Real]) -> tuple[Real, float]:
    """Weights that predict a smooth function at the origin from these points, and the error as a distance.

    This is ordinary kriging. Along a smooth path it is extrapolation by a polynomial, of as high an order as the
    noise allows; across it, a least-squares fit to the positions.
    """
    points = np.array([offset.ravel() for offset in offsets])
    between = _variogram(points[:, None] - points) - BLUR**2 * np.eye(len(points))
    ones = np.ones((len(points), 1))
    target = np.append(_variogram(points), 1)
    solution = np.linalg.solve(np.block([[between, ones], [ones.T, np.zeros((1, 1))]]), target)
    return solution[:-1], float(np.sqrt(max(solution @ target, BLUR**2)))


def best_subset(offsets: Sequence[Real], is_allowed: Callable[[int], bool]) -> list[int]:
    """A few of many points, chosen one by one for the least error. Of equally good ones, the first is taken.

    With C the covariance of the points' differences from the origin, the squared error is 1 / Σ C⁻¹. A pivoted
    Cholesky factorisation gives what each further point would add to that sum.
    """
    points = np.array([offset.ravel() for offset in offsets])
    from_origin, ones = _variogram(points), np.ones(len(points))
    variances, factors = 2 * from_origin + BLUR**2, np.zeros((0, len(points)))
    is_open, precisions = np.ones(len(points), bool), [0.0]
    chosen: list[int] = []
    while is_open.any() and len(chosen) < MOST_POINTS and precisions[-1] < (1.5 * BLUR) ** -2:
        gains = np.where(is_open, ones**2 / np.maximum(variances, BLUR**2), -1)
        best = int(np.argmax(gains >= 0.999 * gains.max()))
        is_open[best] = False
        if is_allowed(best):
            covariances = from_origin + from_origin[best] - _variogram(points - points[best])
            row = (covariances - factors[:, best] @ factors) / np.sqrt(variances[best])
            ones -= row * (ones[best] / np.sqrt(variances[best]))
            variances, factors = variances - row**2, np.vstack([factors, row])
            chosen.append(best)
            precisions.append(precisions[-1] + gains[best])
    return chosen[: np.searchsorted(precisions, precisions[-1] / LEAST_GAIN**2)]


def _variogram(separations: Real) -> Real:
    squares = (separations**2).sum(axis=-1)
    return squares / (2 + 2 * squares / LINEAR_RANGE**2)
