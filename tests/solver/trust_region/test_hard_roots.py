"""The root that the user meant, and roots that descent does not lead to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr
from support import DTYPES, RECORDER, quiet, slow

import jaxqn
from jaxqn.benchmarks import _near_root
from jaxqn.benchmarks._workloads import robertson_step


def merton(v):
    (value, volatility), equity, debt = v, 21623379, 5e8
    d = (np.log(value / debt) + 0.04 + volatility**2 / 2) / volatility
    owed = debt * 0.9607894391523232 * ndtr(d - volatility)
    return np.array(
        [equity - value * ndtr(d) + owed, 0.526177 * equity - volatility * value * ndtr(d)]
    )


def saturated(v):
    return np.tanh([v[0] + 2 * v[1] - 1, v[0] - v[1] - 1]).astype(v.dtype)


def acid(constant):
    return lambda x: x * x / (0.01 - x) - constant


# F, the start, the root, and the most evaluations.
CASES = {
    "pole": (acid(10**-0.8), [0.008], [0.00943797], 40),
    "pole, from further": (acid(10**-0.8), [0.005], [0.00943797], 40),
    "pole, nearer the root": (acid(1), [0.009], [0.00990195], 40),
    "tangent": (lambda x: np.tan(x) - 20, [1.2], [np.arctan(20)], 40),
    "asymptote": (lambda x: 2**x + 3**x - 5**x, [0], [1], 200),
    "over a hump": (lambda x: (x - 1) * np.exp(-x), [3], [1], 200),
    "asymptotes on both sides": (lambda x: (x - 1) / (1 + x * x), [5], [1], 200),
    "plateau": (merton, [21623379, 0.526177], [5.01882e8, 0.0233654], 600),
    "saturation": (saturated, [60, 25], [1, 0], 600),
    "15 orders up": (lambda x: 1 / x - 1e-15, [1], [1e15], 60),
    "12 orders down": (lambda x: x * np.abs(x) - 1e-24, [1], [1e-12], 60),
    "17 orders down a logarithm": (lambda x: np.log(x) + 40, [1], [np.exp(-40)], 60),
    "a cubic from far": (lambda x: x**3 + x - 2, [1e10], [1], 60),
    "an exponential from far": (lambda x: np.exp(x) - 2, [80], [np.log(2)], 60),
    "two unknowns down": (
        lambda v: np.array([v[0] * abs(v[1]) - 2e-24, v[0] - 2 * v[1]]),
        [1, 1],
        [2e-12, 1e-12],
        70,
    ),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", CASES)
def test_the_root_is_found_without_crawling(case, dtype):
    f, x0, root, most = CASES[case]
    sol = jaxqn.solve(RECORDER.use(f), np.array(x0, dtype))
    # Merton's equity is a 23rd of its terms, which magnifies the backward error of 1.3e-5.
    rtol = 3e-4 if (case, dtype) == ("plateau", np.float32) else 1e-4
    np.testing.assert_allclose(sol.x, root, rtol=rtol, atol=0 if all(root) else 1e-6)
    assert sol.num_evals <= most


def test_a_tiny_root_is_not_taken_for_zero():
    f, _, root, _ = CASES["two unknowns down"]
    ends = solves(f, np.random.default_rng(0).uniform(0.5, 2, (24, 2)).astype(np.float32))
    found = [sol.x for sol in ends if sol.success]
    assert len(found) >= 20
    np.testing.assert_allclose(found, np.broadcast_to(root, np.shape(found)), rtol=1e-4)


def humps(v):
    x = v[0]
    return np.array(
        [np.tanh(x - 6) + 0.5 * np.exp(-x * x) + 0.2 * np.exp(-((x - 2) ** 2)), v[1] - 1]
    )


def solves(f, starts):
    return [quiet(jaxqn.solve, RECORDER.use(f), x0) for x0 in starts]


def test_the_first_step_from_a_shrunk_start_stays_off_the_plateau():
    starts = 100 * np.random.default_rng(0).normal(size=(30, 2))
    assert sum(sol.success for sol in solves(saturated, starts)) >= 27


def test_a_leap_over_a_root_is_bisected():
    starts = np.random.default_rng(0).uniform(0.5, 1.5, (20, 2))
    assert sum(sol.success for sol in solves(humps, starts)) >= 18


def test_a_failed_root_test_is_repeated_less_and_less_often():
    starts = [1e8, 1e-5] * np.random.default_rng(0).uniform(1, 2, (10, 2))
    ends = solves(lambda v: np.array([v[0] - 1e8, v[1] ** 3 - 1e-24]), starts)
    assert all(sol.success for sol in ends) and np.mean([sol.num_evals for sol in ends]) < 100


def test_a_stall_with_a_long_newton_step_gets_no_root_test():
    starts = np.random.default_rng(0).uniform(2, 3, (10, 2))
    ends = solves(lambda v: np.array([v[0] ** 2 + 1, v[1] - v[0]]), starts)
    assert not any(sol.success for sol in ends) and np.mean([sol.num_evals for sol in ends]) < 400


def test_no_step_crosses_a_known_change_of_sign():
    bracketed = 0
    for x0 in np.linspace(0.002, 0.0093, 40):
        sol = jaxqn.solve(RECORDER.use(acid(10**-0.8)), [x0], atol=1e-10)
        points, values = np.ravel(RECORDER.points), np.ravel(RECORDER.values)
        known = np.flatnonzero((values > 0) & (points > 0))
        if len(known):
            bracketed += 1
            assert points[known[0] :].max() < 0.01 and sol.x == pytest.approx(0.00943797)
    assert bracketed > 20


@slow
@pytest.mark.optimised
def test_the_near_root_is_kept_more_often_than_by_hybr():
    suite = _near_root.draw(4, 2500)
    ours, hybr = (_near_root.strays(s, *suite).mean(1) for s in (_near_root.ours, _near_root.hybr))
    assert 0.005 < hybr[0] < 0.03 and ours[0] < hybr[0]


@slow
def test_each_attempt_of_the_fallback_solves_systems_that_the_earlier_ones_do_not():
    def attempt(x0, matrix, waves, weights):
        def f(x):
            return weights * (matrix @ x + jnp.tanh(4 * x[::-1]) + 2 * jnp.sin(waves @ x) - 3)

        def told(state):
            return jaxqn.tell(state, f(jaxqn.ask(state)))

        end = jax.lax.while_loop(
            lambda state: ~state.done,
            told,
            jaxqn.begin(x0, atol=1e-9, method=jaxqn.GaySchnabel(0.3)),
        )
        return jnp.where(end.success, end._solver.fallback.restarts.number, 8)

    random = np.random.default_rng(0)
    x0, orders = random.normal(size=(2, 2000, 3))
    matrix, waves = random.normal(size=(2, 2000, 3, 3))
    counts = np.bincount(jax.jit(jax.vmap(attempt))(3 * x0, matrix, waves, 3**orders) + 1)
    assert len(counts) == 10 and counts.min() >= 10


def test_a_step_that_overshoots_a_trace_species_shrinks_the_region_at_once():
    """Backward Euler steps for Robertson's reactions. Newton's first step raises ‖F‖ 50-fold."""
    for old in np.random.default_rng(0).uniform([0.93, 1e-6, 0.04], [1, 2e-6, 0.06], (20, 3)):
        sol = jaxqn.solve(
            RECORDER.use(robertson_step), old, (old, 1.0), strategy=jaxqn.TrustRegion()
        )
        assert sol.success and sol.x.min() > 0
