"""Fits from a start of ones find the minimum, and take no plateau or saddle for one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import DTYPES, RECORDER, quiet, slow, slow_except

from jaxqn import Status, least_squares
from jaxqn.benchmarks import _curves


def offset_decay(xp, t, a, tau, c):
    return a * xp.exp(-t / tau) + c


def two_decays(xp, t, a, k, b, q):
    return a * xp.exp(-k * t) + b * xp.exp(-q * t)


FALLING, TIMES = [36, 28, 24, 22, 21], np.linspace(0, 3, 20)
LATE = np.linspace(400, 800, 21)
# The model, t, y and the minimum.
CASES = {
    "dead term": (offset_decay, np.arange(800, 1601, 200), FALLING, [256, 288.539, 20]),
    "dead peak": (
        lambda xp, t, a, mid, w, c: a * xp.exp(-(((t - mid) / w) ** 2)) + c,
        LATE,
        5 * np.exp(-(((LATE - 600) / 80) ** 2)) + 1,
        [5, 600, 80, 1],
    ),
    "one point": (
        lambda xp, t, a, tau, c: (a - c) * xp.exp(-t / tau) + c,
        np.arange(10, 211, 50),
        [17, 9, 5, 3, 2],
        [19.379, 72.135, 1],
    ),
    "saddle": (two_decays, TIMES, two_decays(np, TIMES, 2, 0.5, 3, 4), [2, 0.5, 3, 4]),
    "never moves": (offset_decay, np.arange(40, 81, 10), FALLING, [256, 14.427, 20]),
    "fast decay": (
        lambda xp, t, a, b, k: a + b * xp.exp(-k * t),
        np.arange(6) / 10,
        [12, 11.21, 10.74, 10.45, 10.27, 10.16],
        [9.9943, 2.0042, 4.9594],
    ),
    "power": (
        lambda xp, t, b, p, c: b * t**p + c,
        np.arange(1, 7),
        [57, 39.43, 31.64, 27, 23.83, 21.49],
        [60.055, -0.4994, -3.055],
    ),
    "quotient": (
        lambda xp, t, k, h: xp.exp(k * t) / h,
        np.arange(2, 13, 2),
        [12.2, 14.9, 18.2, 22.3, 27.2, 33.2],
        [0.10011, 0.10008],
    ),
    "pole": (
        lambda xp, t, a, b, c: a / (1 + b * t**c),
        np.arange(6),
        [20, 31.8, 36.8, 41.2, 45.6, 50],
        [20.002, -0.3709, 0.2989],
    ),
    "huge start": (
        lambda xp, t, a, k: a * xp.exp(k * t),
        np.linspace(200, 300, 11),
        3 * np.exp(0.01 * np.linspace(200, 300, 11)),
        [3, 0.01],
    ),
}


def misfit(case, dtype, xp=jnp):
    model, t, y, _ = CASES[case]
    return lambda p: model(xp, np.asarray(t, dtype), *p) - np.asarray(y, dtype)


def is_at_minimum(case, fit):
    """Up to the signs and the order of the parameters, which the model may leave open."""
    return np.allclose(np.sort(np.abs(fit.x)), np.sort(np.abs(CASES[case][3])), rtol=3e-3)


@slow_except("saddle-float32")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", CASES)
def test_a_fit_from_ones(case, dtype):
    ones = np.ones(len(CASES[case][3]), dtype)
    fit = functools.partial(quiet, least_squares, misfit(case, dtype), ones)
    again, once = fit(), fit(restarts=0)
    assert again.success or (case, dtype) == ("dead peak", np.float32)
    assert all(is_at_minimum(case, each) or not each.success for each in (again, once))


@slow_except("dead term")
@pytest.mark.parametrize("case", CASES)
def test_a_black_box_from_ones(case):
    f, ones = misfit(case, np.float64, np), np.ones(len(CASES[case][3]))
    fit = least_squares(RECORDER.use(f), ones)
    assert fit.success and fit.num_evals == len(RECORDER.points)
    # A peak has other local minima. At those J is regular, and SciPy gains nothing more.
    assert is_at_minimum(case, fit) or case == "dead peak"
    assert np.isfinite(fit.stderr).all()
    assert fit.cost <= 1.0001 * scipy.optimize.least_squares(f, np.array(fit.x)).cost + 1e-18


def test_restarts_keep_to_the_bounds_and_the_budget():
    f, bounds = misfit("dead term", np.float64, np), ([0, 0.5, 0], [300, 400, 30])
    fit = least_squares(RECORDER.use(f), np.ones(3), bounds=bounds)
    points = np.array(RECORDER.points)
    assert fit.success and is_at_minimum("dead term", fit)
    assert np.all((points >= bounds[0]) & (points <= bounds[1]))
    for budget in range(5, int(fit.num_evals), 7):
        short = quiet(least_squares, RECORDER.use(f), np.ones(3), bounds=bounds, max_evals=budget)
        assert len(RECORDER.points) == short.num_evals <= budget
        assert is_at_minimum("dead term", short) or not short.success


def test_a_sound_fit_pays_nothing_for_restarts():
    box, x0 = RECORDER.use(misfit("dead term", np.float64, np)), np.array([200, 300, 15.0])
    assert least_squares(box, x0).num_evals == least_squares(box, x0, restarts=0).num_evals


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("dtype, least", [(np.float64, 0.88), (np.float32, 0.83)])
def test_everyday_curves(dtype, least):
    counts = 0
    for curve in _curves.CURVES.values():
        data = _curves.draw(curve, 56, seed=7)
        counts += np.array(_curves.count_results(_curves.fit_all(curve, data, dtype), data))
    assert counts[0] >= least * 56 * len(_curves.CURVES) and counts[2] == 0


@slow_except("float32")
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_direction_that_rounding_hides_is_no_minimum(dtype):
    def f(v, weight):
        return jnp.stack([weight * (v[0] + v[1] - 3), v[0] - v[1] - 1, 2 * (v[0] - v[1] - 1)])

    weights = np.logspace(0, 18, 19, dtype=dtype)
    fits = jax.vmap(lambda w: least_squares(f, np.zeros(2, dtype), w))(weights)
    assert fits.success[:4].all()
    np.testing.assert_allclose(fits.x[fits.success] / np.array([2, 1]), 1, rtol=1e-4)


@slow
def test_a_cubic_in_calendar_years_is_right_or_fails():
    years, s = np.arange(1950, 2021, 5.0), np.linspace(-1, 1, 15)
    y = 3 + s + s**2 - 2 * s**3 + 0.01 * np.random.default_rng(0).normal(size=15)
    least = np.sum((np.polyval(np.polyfit(s, y, 3), s) - y) ** 2) / 2

    def fit(dtype):
        t, data = years.astype(dtype), y.astype(dtype)
        return quiet(least_squares, lambda p: jnp.polyval(p, t) - data, np.ones(4, dtype))

    single, double = fit(np.float32), fit(np.float64)
    assert double.success and double.cost == pytest.approx(least, rel=1e-4)
    assert not single.success or single.cost < 1.1 * least


@slow_except("float64")
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_jacobian_with_a_column_that_is_wrongly_zero_fails(dtype):
    t = TIMES.astype(dtype)
    fit = quiet(
        least_squares,
        lambda p: p[0] * t + p[1] - 2 * t - 5,
        np.ones(2, dtype),
        jacobian=lambda p: jnp.stack([t, 0 * t], 1),
    )
    assert not fit.success or np.allclose(fit.x, [2, 5], rtol=1e-3)


@slow
def test_small_units_in_float32():
    t, y = np.float32([1, 2, 3, 4]), np.float32([0.52, 0.98, 1.53, 1.99])
    fit = least_squares(lambda p: 1e-30 * (p[0] * t + p[1] - y), np.ones(2, np.float32))
    assert fit.success
    np.testing.assert_allclose(fit.x, np.polyfit(t, y, 1), atol=1e-5)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("jacobian", ["autodiff", "finite-difference"])
def test_a_slow_asymptote_on_a_large_offset_is_no_minimum(dtype, jacobian):
    """A saturating curve fits convex data best as it tends to a straight line."""
    t, random = np.linspace(0.3, 1.1, 8, dtype=dtype), np.random.default_rng(0)

    def fit(x0, offset, slope):
        def f(x):
            return offset + x[0] ** 2 * t / (x[1] ** 2 + t) - (offset + slope * t + t**2)

        return least_squares(f, x0, jacobian=jacobian)

    starts, slopes = random.uniform(0.3, 3, (224, 2)), random.uniform(0.3, 3, 224)
    offsets = 10 ** random.uniform(0, 4, 224)
    fits = jax.vmap(fit)(*(a.astype(dtype) for a in (starts, offsets, slopes)))
    assert not fits.success.any()


@slow_except("float64")
@pytest.mark.parametrize("dtype", DTYPES)
def test_roots_at_zero_of_any_multiplicity_are_reached(dtype):
    def fit(power):
        return least_squares(lambda x: jnp.stack([x**power, 2 * x**power]), dtype(0.7))

    fits = jax.vmap(fit)(np.array([1, 2], dtype))
    assert fits.success.all() and np.abs(fits.x).max() < 1e-9


def test_a_start_that_stays_nan_says_so():
    fit = quiet(least_squares, RECORDER.use(lambda x: x * np.nan), np.ones(3))
    assert fit.status == Status.NONFINITE_START and fit.x.tolist() == [1, 1, 1]
