"""`steady_state` at the limits of float32, with `stable=False`, and where laws depend on rates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kinetics import cascade, oscillator
from support import DTYPES, RECORDER, quiet, slow

from jaxqn import Status, steady_state


@slow
@pytest.mark.optimised
def test_the_total_of_a_trace_enzyme_holds_in_float32():
    constants = [150, 1000, 150] * np.exp(0.7 * np.random.default_rng(5).normal(size=(112, 10, 3)))
    sol = jax.vmap(lambda k: steady_state(cascade.rates, cascade.START, k, max_steps=1000))(
        constants.astype(np.float32)
    )
    drift = np.abs(sol.x @ cascade.LAWS / (cascade.START @ cascade.LAWS) - 1)[sol.success]
    assert sol.success.mean() > 0.9 and drift[:, :2].max() < 1e-4 and drift.max() < 3e-3


def test_a_steady_state_far_from_the_start_is_accepted_in_float32():
    def fed(x):
        exchange = 30 * x[0] - x[1]
        return np.array([1 - x[0] / 100 - exchange, exchange], x.dtype)

    sol = steady_state(RECORDER.use(fed), np.ones(2, np.float32))
    np.testing.assert_allclose(sol.x, [100, 3000], rtol=1e-3)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_state_that_repels_has_the_totals_of_the_start_and_derivatives(dtype):
    def rest(x0):
        sol = steady_state(oscillator.rates, x0, stable=False)
        return sol.x, sol

    x0 = oscillator.START.astype(dtype)
    slopes, sol = jax.jit(jax.jacrev(rest, has_aux=True))(x0)
    laws, jacobian = oscillator.LAWS.T, jax.jacfwd(oscillator.rates)(np.asarray(sol.x, float))
    assert sol.success and np.linalg.eigvals(jacobian).real.max() > 1e-4
    tolerance = 1e4 * np.finfo(dtype).eps
    np.testing.assert_allclose(laws @ sol.x, laws @ x0, rtol=tolerance)
    expected = np.linalg.lstsq(np.vstack([jacobian, laws]), np.vstack([0 * jacobian, laws]))[0]
    np.testing.assert_allclose(slopes, expected, atol=100 * tolerance)


# The rates, the start, and the steady state or None.
REPELLERS = {
    "blow-up": (lambda x: x * x - 1, [2, 3], [1, 1]),
    "beyond zero": (lambda x: x + 1, [1, 2], [-1, -1]),
    "ridge": (lambda x: x * (x - 1) * (2 - x), [1.1, 0.9], [1, 1]),
    "cycle": (lambda x: np.array([x[1], 5 * (1 - x[0] ** 2) * x[1] - x[0]]), [2, 0], [0, 0]),
    "centre": (lambda x: np.array([x[0] * (1 - x[1]), x[1] * (x[0] - 1)]), [2, 1], [1, 1]),
    "decay": (lambda x: np.array([-x[0], x[0]]), [1, 0], [0, 1]),
    "none": (lambda x: x * x + 1, [2, 3], None),
    "drift": (lambda x: np.array([1 + x[1] - x[0], x[0] - x[1]]), [1, 2], None),
}


@slow
@pytest.mark.parametrize("case", REPELLERS)
def test_any_steady_state_will_do_if_it_need_not_be_stable(case):
    f, x0, rest = REPELLERS[case]
    sol = quiet(steady_state, RECORDER.use(f), x0, stable=False, max_steps=1500)
    assert sol.status == (Status.NO_REST if rest is None else Status.SUCCESS)
    assert "stable=False" in sol.message if rest is None else np.allclose(sol.x, rest, atol=1e-9)


@slow
def test_a_rate_of_zero_that_would_break_a_law_has_no_derivative_and_the_others_have():
    def end(k):
        def rates(x):
            first, second = k[0] * x[0], k[1] * x[0] ** 2
            return jnp.array([-first - second, first, second])

        return steady_state(rates, jnp.array([1.0, 0, 0])).x[2]

    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(end))(np.array([1.0, 0])), [0, np.nan], atol=1e-12)


@slow
def test_a_stiff_chain_has_derivatives_in_float32():
    def end(k):
        def chain(x):
            flux = k[0] * x[:-1] - k[1] * x[1:]
            return jnp.pad(flux, (1, 0)) - jnp.pad(flux, (0, 1))

        return steady_state(chain, np.float32([1, 0, 0, 0])).x

    def exact(k):
        weights = jnp.append(1, jnp.cumprod(k[0] / k[1]))
        return weights / weights.sum()

    rates = 10 ** np.random.default_rng(0).uniform(-2, 2, (200, 2, 3))
    slopes = jax.vmap(jax.jacfwd(end))(rates.astype(np.float32))
    errors = np.abs((slopes - jax.vmap(jax.jacfwd(exact))(rates)) * rates[:, None]).max((1, 2, 3))
    # In about one chain in 6000, rounding leaves no step that can be trusted, which gives NaN.
    assert np.isnan(errors).sum() <= 1 and np.nanmax(errors) <= 5e-3


@slow
def test_a_decay_to_a_minute_state_does_not_end_at_a_zero_that_repels():
    levels = np.float32([1e-8, 1e-16, 1e-30, 0, -1e-16])
    sol = jax.vmap(lambda a: steady_state(lambda x: x * (a - x), np.float32(1)))(levels)
    assert sol.success.tolist() == [True, False, False, True, True]
    np.testing.assert_allclose(sol.x[sol.success], [1e-8, 0, 0], rtol=1e-5)


@slow
def test_a_law_that_holds_only_on_this_path_gives_no_derivative_by_the_start():
    def end(x0, rate):
        return steady_state(lambda v: jnp.stack([-rate * v[0], v[0] * (v[1] - 1)]), x0).x[1]

    by_start, by_rate = jax.grad(end, (0, 1))(jnp.ones(2), 1.0)
    assert np.isnan(by_start[1]) and by_rate == 0
