"""Extrapolation of a map x → x + r whose plain steps go downhill, but may crawl along a flat valley.

It is Anderson's method of the first type (Fang and Saad, Numer. Linear Algebra Appl. 16, 197 (2009)), with the shift of
Levenberg and Marquardt. Where the curvature is small or negative it so goes far downhill, and not up to a saddle.
"""

from typing import NamedTuple

import numpy as np

from ase_adaptive.numerics.arrays import Real

# A combination of the secants that is shorter than this, squared and over their own lengths, is mostly noise.
LEAST_NOVELTY = 1e-3
# A plain step is exact where the curvature is 1.
SHIFTS = 0.002 * 1.5 ** np.arange(20)


class Extrapolation(NamedTuple):
    shares: Real  # of the secants; the plain step of the residual that they leave comes on top
    gain: float  # r · (the whole step)


def extrapolation(products: Real, radius: float) -> Extrapolation:
    """``products`` are those of the earlier steps s, of the changes of r along them, and of r, in that order."""
    count = len(products) // 2
    steps, changes = slice(count), slice(count, -1)
    scale = 1 / np.sqrt(np.maximum(products.diagonal()[steps], 1e-300))
    lengths, directions = np.linalg.eigh(products[steps, steps] * np.outer(scale, scale))
    frame = scale[:, None] * directions[:, lengths > LEAST_NOVELTY] / np.sqrt(lengths[lengths > LEAST_NOVELTY])
    curvature, slope = -frame.T @ products[steps, changes] @ frame, frame.T @ products[steps, -1]
    least_shift = max(-np.linalg.eigvals(curvature).real.min(initial=0.0), 0.0)
    for shift in least_shift + SHIFTS:
        along = np.linalg.solve(curvature + shift * np.eye(len(slope)), slope)
        if np.linalg.norm(along) <= radius:
            break
    shares = frame @ along
    return Extrapolation(shares, float(np.concatenate([shares, shares, [1.0]]) @ products[-1]))
