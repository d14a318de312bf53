"""Standard errors, covariances, fixed unknowns and the derivatives of a fit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import DTYPES, slow, slow_except

from jaxqn import least_squares

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=20)
START = {"size": 1.0, "rate": 1.0, "base": 0.4}


def misfit(x, y=Y):
    return x["size"] * jnp.exp(-x["rate"] * T) + x["base"] - y


def by_scipy(**options):
    def model(t, size, rate, base):
        return size * np.exp(-rate * t) + base

    return scipy.optimize.curve_fit(model, T, Y, list(START.values()), **options)


def test_errors_go_by_name_and_a_covariance_needs_its_order():
    fit, (_, covariance) = least_squares(misfit, START), by_scipy()
    assert list(fit.stderr) == list(START)
    np.testing.assert_allclose([*fit.stderr.values()], np.diag(covariance) ** 0.5, rtol=1e-4)
    for each in (fit, jax.jit(lambda fit: fit)(fit), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(each.covariance(order="given"), covariance, rtol=1e-4)
        np.testing.assert_allclose(each.covariance("leaves"), covariance[::-1, ::-1], rtol=1e-4)
        with pytest.raises(ValueError, match="stderr.*order"):
            each.covariance()
    with pytest.raises(ValueError, match="Unknown order"):
        fit.covariance("sorted")


def test_a_printed_fit_lists_values_and_errors():
    fit = least_squares(misfit, START, fixed={"base": True})
    text = " ".join(str(fit).split())
    assert f"rate = {fit.x['rate']:.6g} ± {fit.stderr['rate']:.2g}" in text
    assert "base = 0.4 (held)" in text and text.index("size") < text.index("rate")
    assert f"{fit.cost:.6g}, with 18 degrees of freedom" in text


@slow
def test_known_errors():
    fit = least_squares(lambda x: misfit(x) / (0.05 + T / 10), START, absolute_sigma=True)
    _, covariance = by_scipy(sigma=0.05 + T / 10, absolute_sigma=True)
    np.testing.assert_allclose(fit.covariance("given"), covariance, rtol=1e-4)


def test_fixed_and_bounds_may_name_only_some_keys():
    fixed = least_squares(misfit, START, fixed={"rate": True})
    held = least_squares(misfit, START, bounds=(None, {"rate": 1.0}))
    line = np.polyfit(np.exp(-T), Y, 1)
    for fit in (fixed, held):
        assert fit.success and fit.x["rate"] == 1 and fit.stderr["rate"] == 0
        np.testing.assert_allclose([fit.x["size"], fit.x["base"]], line, rtol=1e-7)


@slow
def test_flags_may_be_traced_and_a_fixed_value_has_a_derivative():
    def size(rate, is_fixed):
        return least_squares(misfit, START | {"rate": rate}, fixed={"rate": is_fixed}).x["size"]

    slopes = jax.vmap(jax.grad(size), (None, 0))(1.1, np.array([True, False]))
    expected = (size(1.1001, True) - size(1.0999, True)) / 2e-4
    np.testing.assert_allclose(slopes, [expected, 0], rtol=1e-5)


@pytest.mark.parametrize(
    "options, match",
    [
        ({"fixed": {"speed": True}}, "speed"),
        ({"fixed": {"rate": 0.5}}, "fixed"),
        ({"bounds": ({"speed": 0}, None)}, "speed"),
        ({"restarts": -1}, "restarts must be"),
        ({"absolute_sigma": "yes"}, "absolute_sigma"),
        ({"los": "huber"}, "bounds.*loss"),
    ],
)
def test_bad_input_names_its_cause(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        least_squares(misfit, START, **options)


@slow_except("soft_l1")
@pytest.mark.parametrize("loss", ["soft_l1", "arctan"])
def test_the_bounds_and_losses_of_scipy(loss):
    def f(x):
        return misfit(dict(zip(START, x, strict=True)), Y + 3 * (np.arange(20) == 7))

    options = {"bounds": scipy.optimize.Bounds(0, [9, 1.2, 9]), "loss": loss, "f_scale": 0.1}
    ours = least_squares(f, np.array([2, 1, 0.5]), **options)
    theirs = scipy.optimize.least_squares(f, [2, 1, 0.5], ftol=1e-15, xtol=1e-15, **options)
    np.testing.assert_allclose([*ours.x, ours.cost], [*theirs.x, theirs.cost], rtol=1e-5)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_bound_that_does_not_press_leaves_an_unknown_undetermined(dtype):
    t, y = np.arange(1, 5, dtype=dtype), np.array([0.5, 1, 1.52, 2], dtype)
    fit = least_squares(lambda p: p[0] / p[1] * t - y, np.ones(2, dtype), bounds=([1, 0.1], 10))
    assert fit.success and np.isinf(fit.stderr).all()


@slow
def test_a_small_part_in_a_null_vector_counts():
    u, v, y = np.random.default_rng(0).normal(size=(3, 30)).astype(np.float32)
    columns = np.stack([u, 1000 * v, u + 1000 * v], 1)
    fit = least_squares(lambda p: columns @ p - y, np.ones(3, np.float32))
    assert fit.success and np.isinf(fit.stderr).all()


@slow
def test_no_derivative_is_silently_zero():
    def error(y):
        fit = least_squares(misfit, START, y)
        return fit.covariance("given")[0, 0] + fit.stderr["rate"]

    assert np.isnan(jax.grad(error)(Y)).any() and np.isnan(jax.jvp(error, (Y,), (T,))[1])
    by_start = jax.grad(lambda x0: least_squares(lambda x: x.sum() - 1, x0).x[0])(np.zeros(2))
    assert np.isnan(by_start).any()
    assert np.isfinite(jax.grad(lambda y: least_squares(misfit, START, y).x["rate"])(Y)).all()


@slow
def test_derivatives_with_a_narrow_loss_are_right_or_nan():
    data = (1 + 2 * T + np.random.default_rng(0).normal(size=(224, 20))).astype(np.float32)

    def gradients(dtype):
        def slope(y):
            def f(x):
                return x[0] + x[1] * T.astype(np.float32).astype(dtype) - y

            return least_squares(f, np.ones(2, dtype), loss="huber", f_scale=0.01).x[1]

        return jax.vmap(jax.grad(slope))(data.astype(dtype))

    single, double = gradients(np.float32), gradients(np.float64)
    errors = np.linalg.norm(single - double, axis=1) / np.linalg.norm(double, axis=1)
    assert np.isfinite(errors).mean() > 0.5 and np.nanmax(errors) < 0.1
