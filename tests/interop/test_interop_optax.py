import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import freudenstein, slow, slow_except, tridiagonal

import jaxqn
from jaxqn.interop.optax import quasi_newton


def drive(optimiser, f, params, updates):
    def advance(carry, k):
        params, state = carry
        change, state = optimiser.update(f(params, k), state, params, value=0.0)
        return (optax.apply_updates(params, change), state), None

    return jax.lax.scan(advance, (params, optimiser.init(params)), jnp.arange(updates))[0]


def test_a_plain_loop_gets_the_fallbacks_too():
    optimiser, x = quasi_newton(), jnp.array([0.5, -2.0])
    assert isinstance(optimiser, optax.GradientTransformationExtraArgs)
    state = optimiser.init(x)
    for _ in range(400):
        change, state = optimiser.update(freudenstein(x), state, x)
        x = optax.apply_updates(x, change)
    assert state.done
    np.testing.assert_allclose(x, [5, 4], rtol=1e-12)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimiser.update(x, state)
    with pytest.raises(ValueError, match="1 entries for 2"):
        optimiser.update(x[0], state, x)


def test_pytrees_clipping_and_a_target_that_moves():
    def f(params, k):
        return jax.tree.map(lambda a: a**3 - jnp.where(k < 150, 8, 27), params)

    optimiser = optax.chain(quasi_newton("interpolation"), optax.clip_by_global_norm(0.2))
    params, _ = drive(optimiser, f, {"a": jnp.ones(2, jnp.float32), "b": jnp.float32(1.5)}, 300)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(params)), 3, rtol=1e-5)


def test_many_parameters():
    x, state = drive(quasi_newton(atol=1e-9), lambda x, k: tridiagonal(x), -jnp.ones(3000), 60)
    assert state.done and np.linalg.norm(tridiagonal(x)) < 2e-9


@slow
def test_adam_fits_parameters_through_a_solve():
    outputs = jnp.linspace(0.7, 2, 8)
    inputs = (outputs + 0.5 * outputs**3) / 2

    def predict(p):
        return jax.vmap(lambda u: jaxqn.solve(lambda x: x + p[0] * x**3 - p[1] * u, 0.0).x)(inputs)

    def gradient(p, k):
        return jax.grad(lambda p: jnp.mean((predict(p) - outputs) ** 2))(p)

    fitted, _ = drive(optax.adam(0.03), gradient, jnp.array([1.0, 1.0]), 4000)
    np.testing.assert_allclose(fitted, [0.5, 2.0], rtol=1e-2)


@slow_except("130")
@pytest.mark.parametrize("n", [130, 1030])
def test_there_is_a_fallback_at_every_size(n):
    def rosenbrock(x):
        return np.stack([1 - x[::2], 10 * (x[1::2] - x[::2] ** 2)], axis=1).ravel()

    x, optimiser = np.tile([-1.2, 1.0], n // 2), quasi_newton(atol=1e-9)
    state = optimiser.init(x)
    while not state.done:
        change, state = optimiser.update(rosenbrock(np.asarray(x)), state, x)
        x = optax.apply_updates(x, change)
    assert state.done and (state.internal.state.num_jacobians > 0) == (n == 130)
    np.testing.assert_allclose(x, 1)


def test_injected_tolerances_take_effect():
    optimiser, x = optax.inject_hyperparams(quasi_newton)(atol=1e-2), jnp.array([6.0, 3.9])
    state = optimiser.init(x)
    for atol in (1e-2, 1e-10):
        state.hyperparams["atol"] = jnp.asarray(atol)
        for _ in range(25):
            change, state = optimiser.update(freudenstein(x), state, x)
            x = optax.apply_updates(x, change)
        assert atol * 1e-6 < np.linalg.norm(freudenstein(x)) + 1e-15 <= atol


def test_a_state_can_be_donated_mapped_and_masked():
    optimiser = quasi_newton(atol=1e-10)

    def advance(x, state):
        change, state = optimiser.update(freudenstein(x), state, x)
        return optax.apply_updates(x, change), state

    advance, x = jax.jit(advance, donate_argnums=(0, 1)), jnp.array([6.0, 3.9])
    state = optimiser.init(x)
    while not state.done:
        x, state = advance(x, optax.tree.map_params(optimiser, jnp.zeros_like, state))
    np.testing.assert_allclose(x, [5, 4])
    masked = optax.masked(optimiser, False)
    np.testing.assert_array_equal(masked.update(x, masked.init(x), x)[0], x)


def test_a_finished_solve_follows_a_small_change_of_its_target_in_float32():
    def f(p, k):
        return p**3 - jnp.where(k < 100, 8, 10).astype(p.dtype)

    p, state = drive(quasi_newton(atol=1e-4), f, jnp.float32(20), 200)
    assert state.done and p == pytest.approx(10 ** (1 / 3), rel=1e-5)
