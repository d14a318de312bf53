"""Systems whose Jacobian degenerates, has kinks, or has a structure that is needed."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from support import DTYPES, RECORDER, slow

import jaxqn


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [100, 200, 300, 1025, 1500, 2000])
def test_a_diffusion_whose_jacobian_vanishes_at_the_start(n, dtype):
    h = 1 / (n + 1)
    sol = jaxqn.solve(
        lambda u: jnp.diff((jnp.diff(jnp.pad(u, 1)) / h) ** 3) / h - 1, np.zeros(n, dtype)
    )
    exact = h * np.cumsum(np.cbrt(h * (np.arange(n) - n / 2)))
    np.testing.assert_allclose(sol.x, exact, atol=1e-4 if dtype == np.float32 else 1e-7)


def obstacle(n):
    """A loaded string over a bump."""
    floor = 0.3 - 4 * (np.arange(1, n + 1) / (n + 1) - 0.5) ** 2
    return [-1, 2, -1], -np.ones(n) / (n + 1) ** 2, floor


def option(n):
    """One long implicit step for an American put, in the logarithm of the price."""
    payoff, spread = np.maximum(1 - np.exp(np.linspace(-1, 1, n)), 0), 0.005 * n**2
    source = payoff + spread * payoff[0] * np.eye(1, n)[0]
    # Beyond that size, the rounding of such terms in float32 decides which condition is smaller.
    weight = 1 if n <= 500 else 1 / spread
    return weight * np.array([-spread, 2 * spread + 1.05, -spread]), weight * source, payoff


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [100, 500, 2000])
@pytest.mark.parametrize("build", [obstacle, option])
def test_a_minimum_of_two_conditions(build, n, dtype):
    stencil, source, floor = build(n)
    left, middle, right = map(float, stencil)

    def f(u):
        p = jnp.pad(u, 1)
        free = left * p[:-2] + middle * u + right * p[2:] - source.astype(dtype)
        return jnp.minimum(u - floor.astype(dtype), free)

    matrix = scipy.sparse.diags_array(
        [left, middle, right], offsets=[-1, 0, 1], shape=(n, n), dtype=float
    )
    exact = floor
    for _ in range(n):  # Policy iteration ends within so many steps.
        held = exact - floor < matrix @ exact - source
        rows = scipy.sparse.diags_array(1.0 * ~held) @ matrix + scipy.sparse.diags_array(1.0 * held)
        exact, last = (
            scipy.sparse.linalg.spsolve(rows.tocsc(), np.where(held, floor, source)),
            exact,
        )
        if np.array_equal(exact, last):
            break
    x = jaxqn.solve(f, np.zeros(n, dtype)).x
    np.testing.assert_allclose(x, exact, atol=n**2 * np.finfo(dtype).eps / 50 + 1e-9)


@slow
def test_a_small_system_that_is_stuck_solves_independent_equations_each_by_itself():
    v = np.linspace(0, 5, 101, dtype=np.float32)

    def f(x):
        return 0.84 + 0.026 * jnp.log(1.4e-17 * x) + 1.4e-11 * x - v

    sol = jaxqn.solve(f, np.ones(101, np.float32))
    assert sol.x[0] == pytest.approx(665, rel=1e-3) and np.abs(f(sol.x)).max() < 1e-4


@slow
def test_an_unknown_that_must_fall_by_six_orders():
    a, b, c = 382.7586206896552, 1967, 2.8831543334540384

    def f(v):
        i, q, p = v
        return [
            jnp.hypot(3.47 - jnp.log10(q), np.log10(c) + 1.22) - i,
            a / 101.32 * (101.32 / b) ** p - q,
            0.381 * i + 0.05 * b / 101.32 - 0.15 - p,
        ]

    sol = jaxqn.solve(f, [2.6, 20.2, 0.92])
    np.testing.assert_allclose(sol.x, [8.102348, 3.497112e-5, 3.907681], rtol=1e-6)
    assert sol.num_evals < 500


@slow
def test_the_pattern_of_an_earlier_solve_is_not_taken_for_this_one():
    n = 3000
    far = (7 * np.arange(n) + 1501) % n

    def f(u, w):
        return 0.01 * u**3 - 1e4 * jnp.diff(jnp.pad(u, 1), 2) + w * (u - u[far]) - 1

    w = jnp.zeros(n)
    assert jaxqn.solve(f, np.zeros(n), w).success
    assert jaxqn.solve(f, np.zeros(n), w.at[np.array([256, 538, 2434])].set(1e4)).num_evals < 60


def test_a_solve_that_stands_on_a_root_when_its_budget_ends_says_so():
    def f(v):
        return np.array([v[0] - 1, v[1] - 0.2 + 1e-15 * v[0]])

    # With this B the next step is long, so nothing but the end of the budget brings the test.
    sol = jaxqn.solve(RECORDER.use(f), [0, 0.2], jacobian=np.diag([1, 1e-12]), max_steps=1)
    assert sol.success and sol.num_steps == 1 and sol.residual[1] != 0
