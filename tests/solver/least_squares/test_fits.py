"""`least_squares`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import METHODS, RECORDER, cube, doubled_thrice, quiet, slow, slow_except

import jaxqn
from jaxqn import Status, least_squares, problems
from jaxqn._linalg import rectangular
from jaxqn.benchmarks import _fitting

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=20)
START = np.array([1.0, 1.0, 0.0])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(x, y):
    return x[0] * x.__array_namespace__().exp(-x[1] * T) + x[2] - y


@pytest.mark.parametrize("unit", [1, 1e-11, 1e100])
def test_the_minimum_and_its_covariance_are_those_of_scipy_in_any_unit(unit):
    fit = least_squares(lambda x: unit * 1.0 * decay(x, Y), START)
    x, covariance = scipy.optimize.curve_fit(lambda _, *x: decay(np.array(x), 0), T, Y, START)
    assert fit.success and fit.message == "A minimum was found."
    np.testing.assert_allclose(fit.x, x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance(), covariance, rtol=1e-4)
    np.testing.assert_allclose(fit.cost, np.sum(fit.residual**2) / 2)


@slow_except("huber")
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_loss_and_its_derivative(loss):
    y = Y + 3 * (np.arange(20) == 7)

    def theirs(y):
        return scipy.optimize.least_squares(
            decay, START, args=(y,), loss=loss, f_scale=0.03, **TIGHT
        )

    def ours(y):
        fit = least_squares(decay, START, y, loss=loss, f_scale=0.03)
        return fit.x, fit.cost

    (x, cost), (slope, _) = jax.jvp(ours, (y,), (T,))
    np.testing.assert_allclose([*x, cost], [*theirs(y).x, theirs(y).cost], rtol=1e-6)
    np.testing.assert_allclose(
        slope, (theirs(y + 1e-4 * T).x - theirs(y - 1e-4 * T).x) / 2e-4, rtol=2e-3
    )


@slow
def test_bounds_hold_or_fix_an_unknown_and_have_derivatives():
    def fit(rate, y):
        return least_squares(decay, START, y, bounds=([0, 0, 0.4], [9, rate, 0.4]))

    def exact(rate, y):
        shape = jnp.exp(-rate * T)
        x = jnp.array([shape @ (y - 0.4) / (shape @ shape), rate, 0.4])
        return x, jnp.sum(decay(x, y) ** 2) / 2

    result = fit(0.7, Y)
    assert result.success and result.x[1:].tolist() == [0.7, 0.4]
    assert np.count_nonzero(result.covariance()) == 1
    ours = jax.jacrev(lambda *a: (fit(*a).x, fit(*a).cost), (0, 1))(0.7, Y)
    for a, b in zip(*map(jax.tree.leaves, (ours, jax.jacrev(exact, (0, 1))(0.7, Y))), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-10)


@slow
@pytest.mark.parametrize("g", [jnp.sinh, cube, doubled_thrice], ids=["both", "reverse", "forward"])
def test_derivatives_use_the_full_hessian_in_either_mode(g):
    def minimum(a):
        return least_squares(lambda x: jnp.stack([g(x) - a, x**2 + 1, x]), 1.0).x

    slope = (minimum(3.001) - minimum(2.999)) / 0.002
    np.testing.assert_allclose(jax.jacfwd(minimum)(3.0), slope, rtol=1e-4)


def test_with_few_equations_it_ends_at_the_nearest_root():
    random = np.random.default_rng(0)
    matrix, x0 = random.normal(size=(2, 4)) * [1, 30, 0.1, 1], random.normal(size=4)
    fit = least_squares(lambda x: matrix @ x - 100, x0)
    np.testing.assert_allclose(fit.x, x0 + np.linalg.pinv(matrix) @ (100 - matrix @ x0), rtol=1e-9)
    assert fit.success and np.all(np.diag(fit.covariance()) == np.inf)


@slow_except("autodiff")
@pytest.mark.parametrize("jacobian", ["autodiff", "finite-difference"])
def test_an_unknown_that_the_data_do_not_determine_has_an_infinite_variance(jacobian):
    def f(x):
        return decay(jnp.stack([x[0] * x[1], x[2], x[3]]), Y)

    fit, full = least_squares(f, np.ones(5), jacobian=jacobian), least_squares(decay, START, Y)
    variances = np.diag(fit.covariance())
    assert fit.success and fit.x[4] == 1 and np.isinf(variances).tolist() == [1, 1, 0, 0, 1]
    np.testing.assert_allclose(variances[2:4], np.diag(full.covariance())[1:], rtol=1e-3)


def test_pytrees_complex_residuals_aux_and_a_trace(capsys):
    def f(x):
        return {"z": x["b"] * jnp.exp(1j * T * x["a"]) - 2 * jnp.exp(0.5j * T)}, x["a"] + 1

    fit = least_squares(f, {"b": 1.0, "a": 0.4}, has_aux=True, trace="iterates", progress=True)
    assert list(fit.x) == ["b", "a"] and (*fit.x.values(), fit.aux) == pytest.approx((2, 0.5, 1.5))
    assert fit.residual["z"].dtype == complex and fit.trace.x["a"][0] == 0.4
    jax.effects_barrier()
    assert "SUCCESS" in capsys.readouterr().err and "Fit" in repr(pickle.loads(pickle.dumps(fit)))


def test_atol_budgets_and_a_start_that_is_not_finite():
    def fit(atol, evals, steps, shift):
        return least_squares(decay, START + shift, Y, atol=atol, max_evals=evals, max_steps=steps)

    cases = [(0.5, 99, 99, 0), (1e-3, 99, 99, 0), (0, 3, 99, 0), (0, 99, 1, 0), (0, 9, 9, np.nan)]
    fits = jax.vmap(fit)(*np.array(cases).T)
    expected = ["SUCCESS", "STALLED", "MAX_EVALS", "MAX_STEPS", "NONFINITE_START"]
    assert [Status(int(code)).name for code in fits.status] == expected
    assert fits.num_evals[2] == 3 and fits.num_steps[3] == 1
    assert np.isnan(fits.covariance()).any((1, 2)).tolist() == [0, 1, 1, 1, 1]


@slow
def test_a_decay_that_tends_to_a_straight_line_is_no_minimum():
    """Fitted to mere noise, a exp(−b t) + c often does best as b → 0, with a and c unbounded."""
    noise = 1 + 0.01 * np.random.default_rng(0).normal(size=(224, 20))
    fit = jax.vmap(lambda y, more: least_squares(decay, np.ones(3), y, restarts=more), (0, None))
    for restarts, least in ((0, 20), (12, 0)):
        fits = fit(noise, restarts)
        is_straight = np.abs(fits.x[:, 1]) < 1e-4
        assert is_straight.sum() >= least and not fits.success[is_straight].any()
        assert fits.success.sum() > 50


@slow
def test_differences_seldom_take_a_valley_that_they_cannot_resolve_for_a_minimum():
    """A saturating curve fits convex data best as it tends to a straight line.

    Here 1 − exp(−b t) also cancels, so the differences are worse than the solver assumes.
    """
    t, random = np.linspace(0.3, 1.1, 4, dtype=np.float32), np.random.default_rng(0)

    def fit(x0, slope):
        def f(x):
            return x[0] ** 2 * (1 - jnp.exp(-(x[1] ** 2) * t)) - slope * t - t**2

        return least_squares(f, x0, jacobian="finite-difference").success

    starts = random.uniform(0.3, 3, (1000, 3)).astype(np.float32)
    assert jax.vmap(fit)(starts[:, :2], starts[:, 2]).sum() <= 3


def test_a_noisy_black_box_gets_longer_differences():
    exact, random = least_squares(decay, START, Y).x, np.random.default_rng(0)
    for _ in range(5):
        noisy = RECORDER.use(lambda x: decay(x, Y) + 3e-10 * random.normal(size=20))
        fit = least_squares(noisy, START)
        assert fit.success and fit.num_evals == len(RECORDER.points)
        np.testing.assert_allclose(fit.x, exact, rtol=1e-3)


@slow
def test_steps_that_converge_slowly_go_on_in_float32():
    """With this loss the cost stops showing a gain long before x has its digits."""
    data = Y + 0.2 * np.random.default_rng(1).normal(size=(56, 20))

    def fit(dtype):
        def f(x, y):
            return x[0] + x[1] * T.astype(dtype) - y

        options = {"loss": "cauchy", "f_scale": 0.1}
        return jax.vmap(lambda y: least_squares(f, np.ones(2, dtype), y, **options))(
            data.astype(dtype)
        )

    single, double = fit(np.float32), fit(np.float64)
    assert single.success.all() and np.percentile(np.abs(single.x - double.x), 90) < 1e-3


@slow
def test_a_start_at_a_maximum_and_a_derivative_that_is_nan():
    fit = quiet(least_squares, lambda x: jnp.stack([x**2 - 4, x]), 0.0)
    assert fit.success and abs(fit.x) == pytest.approx(3.5**0.5)
    fit = least_squares(lambda a: jnp.sqrt(a * T) - 2 * np.sqrt(T), 0.0, bounds=(0, None))
    assert fit.success and fit.x == pytest.approx(4)


@slow
def test_finite_derivatives_whose_sum_overflows_are_not_replaced():
    def fit(slope):
        return least_squares(lambda x: slope * (x - 1e-3) * jnp.ones(400, x.dtype), np.float32(0))

    plain, steep = fit(np.float32(1)), fit(np.float32(2.0**120))
    assert steep.success and (steep.x, steep.num_evals) == (plain.x, plain.num_evals)


@slow
def test_differences_that_replace_derivatives_keep_to_the_budget():
    def fit(evals):
        return least_squares(
            lambda x: jnp.sqrt(x @ x * T) - np.sqrt(T), np.zeros(5), max_evals=evals
        )

    fits = jax.vmap(fit)(np.array([4, 6, 7, 9999]))
    assert np.all(fits.num_evals[:3] <= np.array([4, 6, 7]))
    assert fits.status.tolist() == [Status.MAX_EVALS] * 3 + [Status.SUCCESS]


@slow_except("auto")
@pytest.mark.parametrize("method", ["auto", *METHODS[::3]])
def test_a_black_box_is_counted_and_stays_within_its_bounds(method):
    fit = least_squares(RECORDER.use(decay), START - 1, Y, bounds=(0.1, 5), method=method)
    assert fit.success and fit.num_evals == len(RECORDER.points) and np.min(RECORDER.points) >= 0.1
    np.testing.assert_allclose(fit.x, least_squares(decay, START, Y).x, rtol=1e-3)


@slow
def test_a_black_box_under_vmap_and_with_a_jacobian():
    box, x = jaxqn.blackbox(decay), least_squares(decay, START, Y).x
    fits = jax.jit(jax.vmap(lambda y: least_squares(box, START, y)))(np.array([Y, Y + 1]))
    np.testing.assert_allclose(fits.x, [x, x + np.eye(3)[2]], rtol=1e-3)
    for f, jacobian in ((box, jaxqn.blackbox(jax.jacfwd(decay))), (decay, jax.jacfwd(decay))):
        np.testing.assert_allclose(least_squares(f, START, Y, jacobian=jacobian).x, x, rtol=1e-7)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda y: least_squares(box, START, y).cost)(Y)


@pytest.mark.parametrize(
    "options, match",
    [
        ({"loss": "l1"}, "Unknown loss"),
        ({"f_scale": 0}, "f_scale must be positive"),
        ({"strategy": jaxqn.Auto()}, "Unknown option"),
        ({"jacobian": np.eye(3)}, "true Jacobians"),
        ({"atol": np.ones(20)}, "one atol"),
        ({"bounds": (1, 0)}, "lower <= upper"),
        ({"x0": np.ones(10_001)}, "at most 10,000 columns"),
    ],
)
def test_bad_input_names_its_cause(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        least_squares(decay, **({"x0": START, "args": Y} | options))


@pytest.mark.parametrize("m, n", [(9, 5), (2, 4), (3, 1)])
def test_the_decompositions_in_lanes_are_those_of_numpy(m, n):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(m, n, 3)), random.normal(size=(m, 3))
    found = jax.jit(lambda a, b: rectangular.decompose(*rectangular.triangularise(a, b)))(a, b)
    for values, right, components, matrix, side in zip(
        *(np.moveaxis(v, -1, 0) for v in (*found, a, b)), strict=True
    ):
        np.testing.assert_allclose(np.sort(values)[::-1], np.linalg.svd(matrix)[1], rtol=1e-12)
        np.testing.assert_allclose(right @ (components / values), np.linalg.pinv(matrix) @ side)


def test_the_classic_problems_have_their_published_minima():
    published = {
        "bard": 8.21487e-3,
        "kowalik_osborne": 3.07505e-4,
        "meyer": 87.9458,
        "watson_residuals": 2.28767e-3,
        "jennrich_sampson": 124.362,
        "brown_dennis": 85822.2,
        "osborne_1": 5.46489e-5,
        "osborne_2": 4.01377e-2,
    }
    suite = problems.least_squares53()
    assert len(suite) == 53
    for name, squares in published.items():
        problem = next(p for p in suite if p.name == name)
        assert _fitting.by_scipy("lm")(problem).norm ** 2 == pytest.approx(squares, rel=1e-5)


@slow
def test_black_boxes_take_fewer_calls_than_minpack():
    suite = [p for p in problems.least_squares53() if p.n in (2, 3, 4, 6)]
    ours, lm = _fitting.compare(suite, ["jaxqn, black box", "SciPy lm"]).values()
    assert np.isfinite(ours).sum() >= np.isfinite(lm).sum()
    assert _fitting.ratio_of_calls(ours, lm) <= 0.9
