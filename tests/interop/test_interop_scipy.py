import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support import compilations, slow

from jaxqn.benchmarks._sparse_systems import bratu_1d
from jaxqn.interop.scipy import fsolve, root

ROOT = np.sqrt(2 + np.array([1, -1]) * np.sqrt(3))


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


def test_bounds_hold_from_the_first_call():
    sol = root(lambda x: math.log(x[0]) - 1, -5, method="lm", options={"bounds": (0.5, None)})
    assert sol.x == pytest.approx(np.e)


def test_errors_pass_through():
    with pytest.raises(ZeroDivisionError):
        root(lambda x: 1 / 0, [2, 0.3])
    with pytest.raises(ValueError, match="Unknown method"):
        root(f, [2, 0.3], method="guess")


@slow
def test_tolerances_mean_what_they_do_in_scipy():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ftol"):
        far = root(
            lambda v: [np.exp(v[0]) - 2, v[1] - 1], [30, 0], method="lm", options={"ftol": 1e-8}
        )
    np.testing.assert_allclose(far.x, [np.log(2), 1])
    for method in ("auto", "lm", "krylov", "df-sane"):
        assert root(lambda x: 1e-12 * (x**2 - 4), 1, tol=1e-8, method=method).x == pytest.approx(2)
        large = root(lambda x: 1e9 * np.array(f(x)), [2, 0.3], tol=1e-10, method=method)
        assert large.success and np.linalg.norm(large.fun) < 1e-5
    for tol in np.geomspace(1e-12, 0.1, 12):
        sol = root(lambda x: 1e3 * np.array(f(x)), [2, 0.3], tol=tol)
        assert sol.success and np.linalg.norm(sol.fun) <= tol
        assert np.linalg.norm(sol.x - ROOT) <= max(tol, 1e-15)


def test_the_options_of_the_inexact_newton_methods_must_all_hold(capsys):
    def solve(**options):
        return root(f, [2, 0.3], method="anderson", options=options)

    loose = solve(fatol=1e-2)
    assert 1e-6 < np.abs(loose.fun).max() <= 1e-2
    for stricter in (
        {"ftol": 1e-7},
        {"xtol": 1e-5},
        {"xatol": 1e-5},
        {"tol_norm": lambda v: 1e6 * abs(v).sum()},
    ):
        assert np.abs(solve(fatol=1e-2, **stricter).fun).max() < 1e-6
    fixed = solve(nit=2, disp=True)
    assert (fixed.nit, fixed.status, len(capsys.readouterr().out.splitlines())) == (2, 2, 2)
    assert not root(lambda x: x**2 - 2, 1, method="krylov", options={"fatol": 1e-30}).success
    with pytest.warns(scipy.optimize.OptimizeWarning, match="jac_options"):
        solve(jac_options={"M": 3})
    sane = root(f, [2, 0.3], method="df-sane", options={"fatol": 1e-2, "ftol": 0})
    assert sane.success and 1e-6 < np.linalg.norm(sane.fun) <= 1e-2


@pytest.mark.parametrize("method", ["hybr", "lm", "broyden1", "df-sane"])
@pytest.mark.parametrize("x0", [3, [[2.0], [3.0]]])
def test_fields_and_shapes_are_scipys(method, x0):
    def g(x):
        shapes.add(x.shape)
        return x + np.tanh(x) / 2 - 2

    shapes = set()
    ours, theirs = (find(g, x0, method=method) for find in (root, scipy.optimize.root))
    assert len(shapes) == 1 and ours.method == method
    for name, value in theirs.items():
        assert np.shape(ours[name]) == np.shape(value), name
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-4)
    assert root(g, x0).x.shape == (np.size(x0),)


def test_the_factors_and_the_covariance_describe_the_jacobian():
    x, info, _, _ = fsolve(f, [2, 0.3], fprime=jac, full_output=True)
    upper = np.zeros((2, 2))
    upper[np.triu_indices(2)] = info["r"]
    np.testing.assert_allclose(info["fjac"].T @ upper, jac(x), atol=0.2)
    ours, theirs = (find(f, [2, 0.3], method="lm") for find in (root, scipy.optimize.root))
    np.testing.assert_allclose(ours.cov_x, theirs.cov_x, rtol=1e-5)
    np.testing.assert_array_equal(ours.ipvt, theirs.ipvt)
    np.testing.assert_allclose(abs(np.tril(ours.fjac)), abs(np.tril(theirs.fjac)), rtol=1e-5)


@slow
def test_minpacks_options():
    matrix = np.array([[2.0, 5.0], [0.0, 1.0]])
    for given, columns in ((matrix.T, 1), (scipy.sparse.csr_array(matrix), 0)):
        options = {"col_deriv": columns, "atol": 1e-12}
        assert (
            root(lambda x: matrix @ x - 1, [1, 1], jac=lambda x, m=given: m, options=options).nfev
            == 2
        )
    assert root(f, [2, 0.3], method="lm", options={"maxiter": 0}).success
    spent = root(f, [2, 0.3], method="lm", options={"maxiter": 3})
    assert (spent.status, spent.nfev) == (5, 3) and "maxiter" in spent.message
    fit = root(lambda x: [x[0] - 1, x[0] - 2], [0], method="lm")
    assert fit.x == pytest.approx(1.5)
    system = bratu_1d(300)
    x, info, code, _ = fsolve(system.f, system.x0, band=(1, 1), full_output=True)
    assert code == 1 and info["nfev"] < 60 and x.max() == pytest.approx(0.6401, rel=1e-3)


def test_fsolve_warns_of_a_failure_or_returns_it():
    with pytest.warns(RuntimeWarning, match="stalled") as caught:
        assert fsolve(lambda x: x**2 + 1, 1) == pytest.approx(0, abs=1e-3)
    assert caught[0].filename == __file__
    x, info, code, message = fsolve(f, [2, 0.3], maxfev=3, full_output=True)
    assert (code, info["nfev"], list(info["fvec"])) == (2, 3, f(x)) and "maxfev" in message
    assert info.keys() == scipy.optimize.fsolve(f, [2, 0.3], full_output=True)[1].keys()
    with pytest.warns(scipy.optimize.OptimizeWarning, match="epsfcn, factor, diag") as caught:
        fsolve(f, [2, 0.3], epsfcn=1e-4, factor=1, diag=[1, 2])
    assert caught[0].filename == __file__
    assert 1e-12 < np.linalg.norm(fsolve(f, [2, 0.3], xtol=1e-2) - ROOT) < 1e-2


def test_a_result_of_the_wrong_size_is_named_in_the_callers_terms(capfd, caplog):
    with pytest.raises(TypeError, match=r"func returned 3 value\(s\) for 2 unknown"):
        fsolve(lambda x: [1, 2, 3], [2, 0.3])
    assert not capfd.readouterr().err and not caplog.records


def test_threads_are_independent():
    def call(k):
        def g(x):
            if k % 2 and x[0] != 2:
                raise KeyError(k)
            return f(x, 2 + k / 100)

        try:
            return root(g, [2, 0.3]).x @ root(g, [2, 0.3]).x
        except KeyError as error:
            return error.args[0]

    root(f, [2, 0.3])
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(call, range(200)))
    assert results == pytest.approx([k if k % 2 else (2 + k / 100) ** 2 for k in range(200)])
    assert warnings.filters == filters


def test_the_function_runs_in_the_users_own_precision():
    key = jax.random.key(0)

    def drawn(x):
        total = jax.lax.scan(lambda c, v: (c + v, None), np.float32(0), jax.numpy.ones(3))[0]
        return x - float(jax.random.normal(key)) - float(total)

    assert fsolve(drawn, 0.0)[0] == pytest.approx(float(jax.random.normal(key)) + 3, rel=1e-12)
