import numpy as np
import pytest

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.anderson import Anderson
from tests.scf.algorithms.toy import ToyState


def iterate(v: Real, residual: Real) -> ToyState:
    return ToyState(v, v + residual, v, 0.0, 0.0)


def last_direction(length: int, potentials: Real, residuals: Real, weights: Real | float = 1.0) -> Real:
    """Only the last step is preconditioned, so stored residuals that were not raw would show."""
    anderson = Anderson(length)
    for v, r in zip(potentials[:-1], residuals[:-1], strict=True):
        anderson.direction(iterate(v, r), lambda r: r, 0.9)
    return anderson.direction(iterate(potentials[-1], residuals[-1]), lambda r: weights * r, 0.3)


def pulay_direction(potentials: Real, residuals: Real) -> Real:
    """The same step from the normal equations, with coefficients that sum to one."""
    shares = np.linalg.solve(residuals @ residuals.T, np.ones(len(residuals)))
    return (shares @ (potentials + 0.3 * residuals) / shares.sum() - potentials[-1]) / 0.3


@pytest.mark.parametrize(("length", "steps"), [(0, 4), (10, 1), (10, 4), (2, 6), (10, 14)])
def test_step_mixes_the_latest_iterates_to_the_least_preconditioned_residual(length: int, steps: int) -> None:
    generator = np.random.default_rng(steps)
    potentials, residuals = generator.standard_normal((2, steps, 30))
    weights, used = generator.uniform(0.1, 1, 30), slice(-length - 1, None)
    expected = pulay_direction(potentials[used], weights * residuals[used])
    np.testing.assert_allclose(last_direction(length, potentials, residuals, weights), expected, atol=1e-12)


@pytest.mark.parametrize(("novelty", "first_kept"), [(1e-5, 0), (1e-7, 2), (0.0, 2)])
def test_oldest_are_dropped_until_the_condition_number_is_under_a_million(novelty: float, first_kept: int) -> None:
    potentials, residuals = np.random.default_rng(0).standard_normal((2, 5, 30))
    residuals[1] = residuals[2] + novelty * residuals[1]
    expected = pulay_direction(potentials[first_kept:], residuals[first_kept:])
    np.testing.assert_allclose(last_direction(10, potentials, residuals), expected, rtol=1e-3)


def test_repeated_iterate_gives_a_plain_step() -> None:
    potentials, residuals = np.ones((2, 2, 5))
    assert np.array_equal(last_direction(10, potentials, residuals), residuals[-1])


def test_linear_problem_is_solved_in_as_many_steps_as_it_has_dimensions() -> None:
    stiffness, v, anderson = np.array([0.3, 1.0, 2.5, 6.0]), np.ones(4), Anderson(10)
    for _ in range(5):
        assert abs(v).max() > 1e-3
        v = v + 0.5 * anderson.direction(iterate(v, -stiffness * v), lambda r: r, 0.5)
    assert abs(v).max() < 1e-10
