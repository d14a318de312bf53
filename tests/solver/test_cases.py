"""Inputs that trip other solvers, all with default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, RECORDER, freudenstein, quiet, slow

import jaxqn
from jaxqn import Status


def decaying(v):
    x, y = v
    decay = jnp.exp(-x / 8)
    return jnp.stack([decay - y, 1.67 * (1 - (1 - decay) ** 8) - x * decay])


def ammonia(v):
    h, o, a, b = v
    return jnp.stack([h * o - 1e-14, b * o - 1.77e-5 * a, a + b - 0.1, h + b - o])


ROOTS = {
    "huge start": (lambda x: x**3 + x - 5, 1e5, 1.5159802276928, 1e-12),
    "step leaves the domain": (lambda x: (x - 0.15) ** 0.2 - 0.4, 0.4, 0.16024, 1e-12),
    "singular root": (lambda v: (v - jnp.array([1, 2], v.dtype)) ** 2, [2.0, 2.0], [1, 2], 1e-4),
    "local minimum": (freudenstein, [0.5, -2.0], [5, 4], 1e-11),
    "Newton cycle": (lambda x: x**3 - 2 * x + 2, 0.0, -1.76929235423863, 1e-12),
    "root at zero": (lambda x: jnp.sin(x) + x**2, 0.3, 0, 1e-12),
    "singular root at zero": (lambda x: x**3, 1.0, 0, 1e-12),
}


def in_units(x, f_unit, x_unit, number):
    """The case is data, so that all of one size share a compilation."""
    cases = [f if np.size(x0) == x.size else jnp.zeros_like for f, x0, *_ in ROOTS.values()]
    return f_unit * jax.lax.switch(number, cases, x / x_unit)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", ROOTS)
def test_root_is_found_in_any_units(case, dtype):
    _, x0, root, tolerance = ROOTS[case]
    tolerance = max(tolerance, 100 * np.finfo(dtype).eps)
    for f_unit, x_unit in [(1, 1), (1e10, 1), (1e-10, 1), (1, 1e6), (1, 1e-6), (1e10, 1e-6)]:
        start = np.array(x0, dtype) * dtype(x_unit)
        sol = jaxqn.solve(
            in_units, start, (dtype(f_unit), dtype(x_unit), np.int32(list(ROOTS).index(case)))
        )
        assert sol.x.dtype == dtype
        np.testing.assert_allclose(sol.x / x_unit, root, rtol=tolerance, atol=tolerance)


@slow
def test_zero_derivative_at_the_start():
    for strategy in (jaxqn.Auto(), jaxqn.TrustRegion()):
        x = jaxqn.solve(lambda x: x**2 - 2 * x, 1.0, strategy=strategy).x
        assert min(abs(x), abs(x - 2)) < 1e-11


@slow
@pytest.mark.parametrize(
    "f, x0",
    [
        (lambda x: x**2 + 1, [1.0]),
        (lambda v: np.array([v[0] ** 2 + v[1] - 4, v[0] + v[1] ** 2 + 3]), [0.1, 1.0]),
    ],
)
def test_no_root(f, x0):
    with pytest.warns(jaxqn.ConvergenceWarning, match="may be no root"):
        sol = jaxqn.solve(RECORDER.use(f), x0)
    assert sol.status == Status.STALLED and not sol.success
    assert sol.num_evals < 400
    norms = np.linalg.norm(RECORDER.values, axis=1)
    assert np.linalg.norm(f(np.asarray(sol.x))) == pytest.approx(norms.min(), rel=1e-14)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_no_success_far_out_where_f_decays(dtype):
    for x0 in ([10, 0.2], [30, 0.1], [60, 0.5]):
        sol = quiet(jaxqn.solve, decaying, np.array(x0, dtype))
        assert not sol.success or np.allclose(sol.x, [2.1980444718, 0.7597578165], rtol=1e-5)


def test_not_finite_at_the_start():
    sol = quiet(jaxqn.solve, jnp.log, -1.0)
    assert (sol.status, sol.num_evals, sol.x) == (Status.NONFINITE_START, 1, -1)


def test_start_is_the_root():
    sol = jaxqn.solve(lambda x: x**3, 0.0)
    assert (sol.x, sol.residual, sol.num_steps, sol.num_evals) == (0, 0, 0, 1)


def test_integer_list_as_start():
    sol = jaxqn.solve(freudenstein, [15, -2])
    assert sol.x.dtype == np.float64
    np.testing.assert_allclose(sol.x, [5, 4], rtol=1e-11)


@slow
def test_scales_from_1e_14_to_1():
    sol = jaxqn.solve(ammonia, [1e-7, 1e-7, 0.1, 1e-7], bounds=(0, np.inf))
    expected = [7.566626558e-12, 1.321592908e-3, 0.0986784071, 1.321592901e-3]
    np.testing.assert_allclose(sol.x, expected, rtol=1e-6)


def test_float32_stays_float32_with_x64_on():
    sol = jaxqn.solve(lambda y: y - 2, jnp.ones(10, jnp.float32))
    assert sol.x.dtype == sol.residual.dtype == jnp.float32
    np.testing.assert_allclose(sol.x, 2, rtol=1e-6)


def test_tolerance_below_rounding():
    sol = quiet(jaxqn.solve, lambda x: x**2 - 2, jnp.float32(1), atol=1e-12)
    assert sol.status == Status.PRECISION_LIMIT and "precision" in sol.message
    assert sol.x == pytest.approx(2**0.5, rel=2e-7)
    assert sol.num_evals < 30


def test_complex():
    def f(v):
        return jnp.stack([v[0] + v[1] - (3 + 1j), v[0] * v[1] - (2 + 2j)])

    sol = jaxqn.solve(f, [3 + 0j, 1j])
    np.testing.assert_allclose(np.sort(sol.x), [1 + 1j, 2], atol=1e-11)


def test_complex_and_not_holomorphic():
    sol = jaxqn.solve(lambda z: z * abs(z) + 2 * z.conj() - (21 + 12j), 1 + 1j)
    assert sol.x == pytest.approx(3 + 4j, rel=1e-11)


def test_not_square():
    with pytest.raises(ValueError, match="1 equation.* 2 unknown"):
        jaxqn.solve(lambda x: x[0] + x[1], jnp.ones(2))


@slow
def test_coupled_leaves_take_the_same_path_as_one_array():
    def f(x):
        return 2 * x[0] + x[1] - 1, -x[0] + 3 * x[1] - 2

    leaves, array = (jaxqn.solve(f, x0, trace=True) for x0 in ((0.0, 0.0), jnp.zeros(2)))
    assert isinstance(leaves.x, tuple) and leaves.num_evals == array.num_evals
    np.testing.assert_allclose(leaves.x, [1 / 7, 5 / 7], rtol=1e-11)
    np.testing.assert_allclose(leaves.trace.residual_norm, array.trace.residual_norm, atol=1e-14)


@slow
def test_f_returns_a_list():
    sol = jaxqn.solve(lambda x: [x[0] ** 2 + x[1] ** 2 - 4, x[0] * x[1] - 1], jnp.array([2, 0.3]))
    np.testing.assert_allclose(sol.x, [1.93185165, 0.51763809], rtol=1e-8)
