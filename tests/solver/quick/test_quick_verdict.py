"""The linear algebra and the inequalities of the quick stage, on plain arrays."""

import numpy as np
import pytest

from jaxqn._linalg import unrolled
from jaxqn._solver.state.thresholds import Thresholds
from jaxqn._solver.termination import simple_root as verdict

LIMITS = Thresholds(np.finfo(float).eps)
X, JACOBIAN = np.array([2.0, -3e5]), np.array([[1.0, 2e-6], [4e3, -1e-2]])
INVERSE, TERMS = np.linalg.inv(JACOBIAN), np.abs(JACOBIAN) @ np.abs(X)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_elimination_agrees_with_lapack_in_each_lane(n):
    random = np.random.default_rng(n)
    matrices, sides = random.normal(size=(40, n, n)), random.normal(size=(40, n))
    matrices[::2, 0, 0] *= n == 1  # These need a pivot from another row.
    z, is_negative = unrolled.solve(matrices.transpose(1, 2, 0), sides.T)
    np.testing.assert_allclose(z.T, np.linalg.solve(matrices, sides[..., None])[..., 0], rtol=1e-9)
    np.testing.assert_array_equal(is_negative, np.linalg.det(matrices) < 0)


def test_a_singular_matrix_gives_no_finite_solution():
    assert not np.isfinite(unrolled.solve(np.ones((2, 2)), np.array([1.0, 2.0]))[0]).any()


def test_both_errors_must_be_small():
    def is_small(f, jacobian):
        inverse, allowed = np.linalg.inv(jacobian), 1e-10 * np.abs(X)
        return verdict.has_small_errors(X, f, jacobian, inverse, allowed, LIMITS.eps)

    assert is_small(1e-11 * TERMS, JACOBIAN) and not is_small(2e-10 * TERMS, JACOBIAN)
    # The backward error is as small here, but the root is a thousand times as far away.
    nearly_singular = np.array([[1.0, 1e-5], [1.0, 1.001e-5]])
    assert not is_small(np.array([5e-11, -5e-11]), nearly_singular)


@pytest.mark.parametrize("error", [1e-16, 1e-8])
def test_the_probe_takes_each_wanted_equation_well_across_zero(error):
    f = error * TERMS * np.array([1, -1])
    for wanted in np.array([[True, True], [False, True]]):
        step = verdict.probe_step(np.abs(X), f, JACOBIAN, INVERSE, wanted, LIMITS)
        change = JACOBIAN @ step
        assert np.all(-change[wanted] / f[wanted] >= 15.9)
        assert np.all(np.abs(change[~wanted]) < 1e-20)
        assert np.max(np.abs(step / X)) >= 15.9 * LIMITS.jump


def test_an_equation_that_bends_or_stays_is_off_its_tangent():
    f = 1e-14 * TERMS
    step = verdict.probe_step(np.abs(X), f, JACOBIAN, INVERSE, f == f, LIMITS)
    for factors, expected in [([1, 0.6], [True, True]), ([0, -1], [False] * 2), ([2, 1], [0, 1])]:
        follows = verdict.follows_tangent(f, JACOBIAN @ step, np.array(factors) * (JACOBIAN @ step))
        assert follows.tolist() == expected
