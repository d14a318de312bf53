import jax
import numpy as np
import pytest
import scipy.optimize
from support import compilations

from jaxqn.interop.scipy import root


def f(x, radius=2.0):
    return [x[0] ** 2 + x[1] ** 2 - radius**2, x[0] * x[1] - 1]


def jac(x, radius=2.0):
    return [[2 * x[0], 2 * x[1]], [x[1], x[0]]]


@pytest.fixture(autouse=True)
def float32_by_default():
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("method", ["hybr", "krylov", "interpolation"])
def test_it_agrees_with_scipy_in_float64(method):
    calls = []
    ours = root(lambda x, r: calls.append(x) or f(x, r), [3, 0], 3.0, method)
    theirs = scipy.optimize.root(f, [3, 0], 3.0, tol=1e-14)
    assert (ours.success, ours.status, ours.nfev) == (True, 1, len(calls))
    assert ours.x.dtype == calls[0].dtype == np.float64 and 0 < ours.nit < ours.nfev
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-11)
    np.testing.assert_array_equal(ours.fun, f(ours.x, 3.0))


def test_a_new_function_compiles_nothing_and_calls_may_nest():
    root(lambda x: x - 2, 1)
    with compilations() as compiled:
        assert root(lambda x: x**3 - 8, 1).x == pytest.approx(2)
    assert not compiled
    outer = root(lambda a: root(lambda y: y + np.tanh(y) - a, 1).x - 1, 1)
    assert outer.x == pytest.approx(1 + np.tanh(1))


def test_both_forms_of_jac():
    separate = root(f, [2, 0.3], jac=jac)
    paired = root(lambda x: (f(x), jac(x)), [2, 0.3], jac=True)
    assert (separate.njev, separate.nfev) == (1, paired.nfev)
    np.testing.assert_allclose(paired.x, [1.93185165, 0.51763809])
    with pytest.raises(ValueError, match="jac must have shape"):
        root(f, [2, 0.3], jac=lambda x: x)


def test_callback_tolerance_and_options():
    seen = []
    sol = root(f, [2, 0.3], tol=1e-3, callback=lambda x, value: seen.append((x, value)))
    assert len(seen) == sol.nit and 1e-9 < np.linalg.norm(sol.fun) <= 1e-3
    np.testing.assert_array_equal(seen[-1], (sol.x, sol.fun))
    with pytest.warns(scipy.optimize.OptimizeWarning, match="colour"):
        sol = root(f, [2, 0.3], options={"colour": 1, "maxfev": 3})
    assert (sol.success, sol.status, sol.nfev) == (False, 2, 3) and "max_evals" in sol.message


def test_errors_pass_through():
    with pytest.raises(ZeroDivisionError):
        root(lambda x: 1 / 0, [2, 0.3])
    with pytest.raises(ValueError, match="Unknown method"):
        root(f, [2, 0.3], method="guess")
