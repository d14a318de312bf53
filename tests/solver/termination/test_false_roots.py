"""Points that look like roots to a few probes, and roots that do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kinetics import oscillator
from support import DTYPES, RECORDER, quiet, slow

import jaxqn


def test_a_kink_at_the_fixed_point_is_not_taken_for_noise():
    for seed in range(12):
        random = np.random.default_rng(seed)
        rotation, root = np.linalg.qr(random.normal(size=(6, 6)))[0], random.normal(size=6)
        matrix = rotation * (1 - 10 ** random.uniform(-4, 0, 6)) @ rotation.T
        g = RECORDER.use(lambda x, matrix, root: root + matrix @ np.maximum(x - root, 0))
        sol = jaxqn.fixed_point(g, 3 * random.normal(size=6), (matrix, root))
        assert np.linalg.norm(sol.residual) < 3e-11 * np.linalg.norm(sol.x)


def test_a_replaced_pivot_does_not_make_a_contradiction_look_regular():
    """The first equation and the last differ by a constant, far out and in uneven units."""
    matrix = np.array([[1, 0, 1e-5], [0, 1, 1], [1, 0, 1e-5]], np.float32)
    x0 = np.array([1, 1e5, 1e5], np.float32)
    options = {"strategy": jaxqn.TrustRegion(), "jacobian": lambda x: jnp.asarray(matrix)}
    state = jaxqn.tell(jaxqn.begin(x0, **options), np.float32([1, 1, 2]))
    assert state._solver.iterate.monitor.singular


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_an_unknown_that_appears_nowhere_is_not_thrown_out(dtype):
    """The last equation is absent, a sum of two others, or implied by them as in Walras' law."""

    def f(x, matrix, root, kind):
        d = (x - root).at[2].set(0)
        v = matrix @ d + 0.2 * jnp.roll(d, 1) ** 3
        return v.at[-1].set(jnp.array([0, v[0] + 2 * v[1], jnp.exp(0.3 * d[:-1]) @ v[:-1]])[kind])

    random = np.random.default_rng(1)
    data = (random.normal(size=shape).astype(dtype) for shape in [(56, 6, 6), (56, 6)])
    sol = jax.vmap(lambda *a: jaxqn.solve(f, np.ones(6, dtype), a))(*data, np.arange(56) % 3)
    assert sol.success.mean() > 0.95 and np.abs(sol.x[sol.success]).max() < 100


@slow
@pytest.mark.parametrize("size", [1, 6])
def test_a_step_that_rounds_away_is_no_fixed_point(size):
    g = RECORDER.use(lambda x, pace: x + pace * (np.float32(1.1) + np.sin(x)))
    starts = np.random.default_rng(0).normal(size=(20, size)).astype(np.float32)
    for x0, pace in zip(starts, np.geomspace(0.01, 1, 20, dtype=np.float32), strict=True):
        assert not quiet(jaxqn.fixed_point, g, x0, pace, max_evals=300).success


@slow
@pytest.mark.parametrize("jacobian", ["autodiff", "finite-difference"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_run_along_the_null_space_is_no_success(dtype, jacobian):
    starts = oscillator.START * np.random.default_rng(0).uniform(0.9, 1.1, (56, 8))
    sol = jax.vmap(lambda x0: jaxqn.solve(oscillator.rates, x0, jacobian=jacobian))(
        starts.astype(dtype)
    )
    assert sol.success.mean() > 0.1 and np.abs(sol.x[sol.success]).max() < 3e4


@slow
def test_a_root_that_is_not_isolated_may_be_as_far_as_the_equations_ask():
    f = RECORDER.use(lambda v: np.array([1, 3.3]) * (v @ v - 1e8))
    assert np.linalg.norm(
        jaxqn.solve(f, [3.0, 0.7], strategy=jaxqn.TrustRegion()).x
    ) == pytest.approx(1e4)


@slow
@pytest.mark.parametrize("function", ["solve", "fixed_point"])
def test_equations_that_hold_by_symmetry_do_not_block_a_root_with_an_entry_that_has_grown(function):
    """The odd half of x holds only the noise of two rotations, at the start as at the root."""
    random, half = np.random.default_rng(0), 40
    rotation = np.linalg.qr(random.normal(size=(2 * half, 2 * half)))[0]
    coupling = 1e-3 * random.normal(size=(half, half))

    def g(x):
        even = np.cos(x[:half]) / 2
        odd = coupling @ (x[: half // 2] - x[half // 2 : half]).repeat(2)
        return rotation.T @ (rotation @ np.r_[even, odd])

    x0 = np.r_[np.full(half, 0.01), np.zeros(half)]
    f = RECORDER.use(g if function == "fixed_point" else lambda x: x - g(x))
    sol = getattr(jaxqn, function)(f, x0, max_evals=200)
    residuals = [x - g(x) for x in RECORDER.points]
    assert sol.num_evals <= np.argmax(np.linalg.norm(residuals, axis=1) < 1e-13) + 11


@slow
def test_a_warm_start_that_has_learned_little_stays_on_its_branch():
    def reactor(v, rate):
        reaction = rate * (1 - v[0]) * jnp.exp(v[1])
        return jnp.array([reaction - v[0], 14 * reaction - 2 * v[1]])

    def second(x0):
        def sweep(last, rate):
            sol = jaxqn.solve(reactor, last.x, rate, warm_start=last)
            return sol, None

        rates = jnp.array([rate, rate + (0.057 - rate) / 3])
        return jax.lax.scan(sweep, jaxqn.solve(reactor, x0, rate), rates)[0].x[0]

    rate = 93 / 7 * np.exp(-6.51)
    errors = np.geomspace(1e-16, 1e-6, 56)[:, None] * np.random.default_rng(0).normal(size=(56, 2))
    starts = [0.93, 6.51] * (1 + errors)
    np.testing.assert_allclose(jax.vmap(second)(starts), 0.965085, rtol=1e-5)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_quotients_of_concentrations_reach_their_positive_root(dtype):
    def balance(v, first, second):
        h, w, a, b, c = v
        charge = w + b + 2 * c - h - 0.5
        return jnp.stack(
            [h * w - 1e-14, h * b / a - first, h * c / b - second, a + b + c - 0.1, charge]
        )

    constants = 10 ** np.random.default_rng(0).uniform([-7, -13], [-2, -8], (112, 2)).astype(dtype)
    sol = jax.vmap(lambda *k: jaxqn.solve(balance, np.ones(5, dtype), k, bounds=(0, None)))(
        *constants.T
    )
    assert sol.success.mean() > 0.98 and np.median(sol.num_evals) < 300
    np.testing.assert_allclose((sol.x[:, 0] * sol.x[:, 1])[sol.success], 1e-14, rtol=1e-4)
