"""The rules that follow the probes, on plain arrays."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._solver.state.thresholds import Thresholds
from jaxqn._solver.termination import plain_fall, simple_root, singular_root

EPS = np.finfo(float).eps
LIMITS = Thresholds(EPS)
FLOATING = np.array([[1.0, -1, 0], [-2, 2, 0], [1, 0, 3]])


def is_plain(f0, terms, *, bend=0.0, grown_by=1e3):
    f0, terms = jnp.array(f0, float), jnp.array(terms, float)
    seen = plain_fall.Residuals(terms, bend + 0 * terms, 0 * terms + bend == 0, bend > 0, grown_by)
    return plain_fall.has_fallen_plainly(0 * f0, f0, seen, LIMITS)


def test_a_fall_is_plain_if_rounding_is_far_below_the_first_residuals():
    assert is_plain([1, 1e-100], [1e9, 1e-91]) and not is_plain([1, 1], [1e12, 1])


def test_a_long_run_in_float32_must_fall_further():
    f0, terms, limits = np.ones(2), np.full(2, 500.0), Thresholds(2.0**-23)
    seen = plain_fall.Residuals(terms, 0 * terms, terms > 0, False, 1e3)
    assert plain_fall.has_fallen_plainly(0 * f0, f0, seen, limits, is_long=False)
    assert not plain_fall.has_fallen_plainly(0 * f0, f0, seen, limits, is_long=True)


def test_an_equation_that_held_at_the_start_need_not_fall_but_a_drowned_one_must():
    assert is_plain([1e12, 0], [1e12, 1e15], grown_by=1e15)
    assert is_plain([1, 1e-16], [1, 1], grown_by=2.0)
    assert not is_plain([1e12, 1], [1e12, 1e15], grown_by=1e15)


def test_noise_need_not_fall_if_x_has_stayed():
    assert is_plain([1e-7], [1], bend=1e-7, grown_by=1.0) and not is_plain([1e-7], [1], bend=1e-7)


def at(matrix, x, f0, x0=(1.0, 1.0, 1.0)):
    inverse = np.linalg.inv(matrix + EPS * np.diag(np.abs(matrix).sum(axis=1)))

    def solve(b, transposed):
        return (inverse.T if transposed else inverse) @ b

    x, f0, x0 = (jnp.array(v, float) for v in (x, f0, x0))
    matrices = DenseMatrix(jnp.array(matrix)), DenseMatrix(jnp.abs(matrix))
    errors = EPS * np.abs(matrix) @ np.abs(x)
    return singular_root.Linearisation(*matrices, solve, True, x, 0 * x, x0, f0, errors)


@pytest.mark.parametrize("rows", [[1, 1, 1], [1e-9, 1, 1e9]])
@pytest.mark.parametrize("columns", [[1, 1, 1], [1e9, 1, 1e-9]])
def test_the_left_null_vector_in_any_units(rows, columns):
    rows, columns = np.array(rows), np.array(columns)
    linearisation = at(FLOATING, 1 / columns, [0, 0, 0])

    def solve(b, transposed):
        first, last = (columns, rows) if transposed else (rows, columns)
        return linearisation.solve(b / first, transposed) / last

    magnitudes = DenseMatrix(jnp.abs(rows[:, None] * FLOATING * columns))
    w = rows * singular_root.left_null_vector(
        linearisation._replace(magnitudes=magnitudes, solve=solve)
    )
    np.testing.assert_allclose(w / w[1], [2, 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    "size, f0, expected",
    [
        (1e15, [1, -2, 5], True),
        (1e15, [1, -1, 5], False),
        (1, [1, -1, 5], True),
        (1, [0] * 3, True),
    ],
    ids=["redundant", "hidden by rounding", "seen to fall", "held from the start"],
)
def test_the_weakest_combination_must_have_fallen_or_been_zero(size, f0, expected):
    w = jnp.array([2.0, 1, 0])
    assert singular_root.is_consistent(at(FLOATING, [size] * 3, f0), w, LIMITS) == expected


@pytest.mark.parametrize("x, has_run", [([1e6, 1e6, -1e6 / 3], True), ([1e6, 1, 1], False)])
def test_a_long_way_is_a_run_along_the_null_space_unless_an_equation_asks_for_it(x, has_run):
    assert singular_root.has_run_along_null_space(at(FLOATING, x, [0] * 3)) == has_run


@pytest.mark.parametrize(
    "image, terms, solves", [(1, 1e9, True), (1, 1e14, False), (0.9, 1, False)]
)
def test_a_step_must_solve_its_system_clear_of_rounding(image, terms, solves):
    assert simple_root.solves(1.0, image, terms, EPS) == solves
