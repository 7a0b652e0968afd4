import numpy as np
import pytest

from ase_adaptive.scf.algorithms.fixed_point import extrapolation


def next_point(curvatures, start, radius):
    """After two plain steps of x → x − curvatures · x, and the gain that is expected."""
    points = [start, (1 - curvatures) * start, (1 - curvatures) ** 2 * start]
    residuals = [-curvatures * point for point in points]
    steps, changes = np.diff(points, axis=0), np.diff(residuals, axis=0)
    vectors = np.vstack([steps, changes, residuals[-1]])
    shares, gain = extrapolation(vectors @ vectors.T, radius)
    return points[-1], points[-1] + residuals[-1] + shares @ (steps + changes), gain


def test_a_linear_map_is_solved_and_the_gain_is_its_height():
    curvatures = np.array([0.8, 0.2])
    last, following, gain = next_point(curvatures, np.array([1.0, 2.0]), radius=10.0)
    assert abs(following).max() < 0.02 and gain == pytest.approx(curvatures @ last**2, rel=0.02)


def test_it_runs_from_a_saddle_as_far_as_the_radius_allows():
    last, following, gain = next_point(np.array([0.8, -0.05]), np.array([1.0, 2.0]), radius=1.5)
    assert 1.0 < following[1] - last[1] < 1.8 and abs(following[0]) < abs(last[0]) and gain > 0
