"""Success is never wrong, and a real root is recognised."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import RECORDER, STRATEGIES, bratu, quiet, tridiagonal, type_name

import jaxqn
from jaxqn import Status

N, SYSTEMS = 4, 400
DTYPES = [np.float64, np.float32]


def random_systems(seed, dtype):
    random = np.random.default_rng(seed)
    # A much smaller gap is lost in the rounding of terms of size 100.
    least_gap = 100 * np.finfo(dtype).eps ** 0.5
    spread = random.choice([0, 1, 3], (SYSTEMS, 1))
    systems = {
        "matrix": random.normal(size=(SYSTEMS, N, N)),
        "root": random.normal(size=(SYSTEMS, N)),
        "rows": 10
        ** (spread * random.uniform(-1, 1, (SYSTEMS, N)) + random.uniform(-8, 8, (SYSTEMS, 1))),
        "units": 10
        ** (spread * random.uniform(-1, 1, (SYSTEMS, N)) + random.uniform(-4, 4, (SYSTEMS, 1))),
        "gap": 10 ** random.uniform(np.log10(least_gap), 1, SYSTEMS),
        "kind": np.arange(SYSTEMS) % 8,
        "edge": random.choice([3.0, np.inf], SYSTEMS),
    }
    x0 = (systems["root"] + random.uniform(-1.5, 1.5, (SYSTEMS, N))) * systems["units"]
    return x0.astype(dtype), jax.tree.map(lambda a: a.astype(dtype), systems)


def unscaled(z, p):
    """Kinds 0 to 2 have a root. In the others the last equation cannot be met."""
    d = z - p["root"]
    value = p["matrix"] @ d + 0.3 * d**3
    last = value[-1]
    rootless = [last**2 + p["gap"], jnp.exp(-(last**2)), jnp.sin(last) + 1 + p["gap"]]
    rootless += [value[0] + p["gap"], jnp.sign(last) * p["gap"] + (last == 0) + last]
    last = jnp.stack([last, last, jnp.tanh(last), *rootless])[p["kind"].astype(jnp.int32)]
    return jnp.where(jnp.max(jnp.abs(d)) < p["edge"], jnp.append(value[:-1], last), jnp.nan)


def scaled(x, p):
    return p["rows"] * unscaled(x / p["units"], p)


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("strategy", STRATEGIES, ids=type_name)
def test_no_false_success_on_random_systems(strategy, dtype):
    solve = jax.jit(jax.vmap(functools.partial(jaxqn.solve, scaled, strategy=strategy)))
    for seed in range(3):
        x0, p = random_systems(seed, dtype)
        sol = solve(x0, p)
        success, solvable = np.asarray(sol.success), p["kind"] < 3
        assert not success[~solvable].any()
        residuals = np.abs(jax.vmap(unscaled)(sol.x / p["units"], p))
        assert residuals[success].max(initial=0) < 30 * np.finfo(dtype).eps ** 0.5
        assert np.all(np.isfinite(sol.x)) and np.all(sol.status != Status.RUNNING)
        if strategy == jaxqn.Auto():
            assert success[solvable].mean() > 0.85


def test_with_a_tolerance_success_is_exactly_that_tolerance():
    x0, p = random_systems(0, np.float64)
    first = np.linalg.norm(jax.vmap(scaled)(x0, p), axis=1)
    random = np.random.default_rng(0)
    atol, rtol = (
        first * 10 ** random.uniform(-20, 0, SYSTEMS),
        10 ** random.uniform(-20, 0, SYSTEMS),
    )
    sol = jax.vmap(lambda x, p, a, r: jaxqn.solve(scaled, x, p, atol=a, rtol=r))(x0, p, atol, rtol)
    met = np.linalg.norm(sol.residual, axis=1) <= np.maximum(atol, rtol * first)
    np.testing.assert_array_equal(sol.success, met)
    assert 0.2 < met.mean() < 0.9
    misfit = np.linalg.norm(sol.residual - jax.vmap(scaled)(sol.x, p), axis=1)
    assert np.all(misfit <= 1e-9 * np.linalg.norm(p["rows"], axis=1))


ROOTLESS = {
    "underflow": (lambda x: np.exp(-x), 0.0),
    "saturation": (lambda x: 1 - np.tanh(x), 0.5),
    "slow decay": (lambda x: 1 / x, 1.0),
    "pole": (lambda x: 1 / (x - 1), 1.001),
    "jump": (lambda x: np.where(x > 1, x, x - 2), 3.0),
    "far start": (lambda x: x**2 + 1, 1e8),
    "kink": (lambda x: np.abs(x) + 1, 1e7),
    "near miss": (lambda x: (x - 1000) ** 2 + 1, 0.0),
    "tiny gap": (lambda x: x**2 + 1e-12, 1.0),
    "oscillation": (lambda x: np.sin(x) + 2, 1e7),
    "constant": (lambda x: 0 * x + 1e-30, 1.0),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", ROOTLESS)
def test_things_that_look_like_roots(case, dtype):
    f, x0 = ROOTLESS[case]
    assert not quiet(jaxqn.solve, RECORDER.use(f), np.array([x0], dtype)).success


def test_underflow_has_its_own_status():
    assert quiet(jaxqn.solve, lambda x: 1 - jnp.tanh(x), 0.5).status == Status.PLATEAU


SOLVABLE = {
    "tiny start": (lambda x: x**3 + x - 2, 1e-14, 1),
    "far root": (lambda x: x - 1e9, 1.0, 1e9),
    "small root, far start": (lambda x: x - 1e-3, 1e5, 1e-3),
    "noise at zero": (lambda x: np.sin(x + x.dtype.type(np.pi)), 0.5, 0),
    "cancellation": (lambda x: (x + 300) - 300 - x.dtype.type(0.3), 1.0, 0.3),
    "edge of the domain": (lambda x: np.sqrt(1 - x) - 0.01, 0.0, 0.9999),
    "steep": (lambda x: np.exp(x) - 2, 30.0, np.log(2)),
    "flat": (lambda x: np.exp(x) - 2, -10.0, np.log(2)),
    "sigmoid": (lambda x: np.arctan(x - 1), 30.0, 1),
    "irrational double root": (lambda x: (x * x - 2) ** 2, 1.0, 2**0.5),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", SOLVABLE)
def test_awkward_roots(case, dtype):
    f, x0, root = SOLVABLE[case]
    x = jaxqn.solve(RECORDER.use(f), np.array([x0], dtype)).x
    tolerance = 1e-4 if dtype == np.float32 else 1e-10
    np.testing.assert_allclose(x, root, rtol=tolerance, atol=0 if root else tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_very_near_the_root_is_cheap(dtype):
    root = jaxqn.solve(tridiagonal, -np.ones(10, dtype)).x
    for distance in (0, 1, 10):
        sol = jaxqn.solve(tridiagonal, root * (1 + distance * np.finfo(dtype).eps))
        assert sol.num_evals <= 12


def test_a_noisy_function_is_solved_to_its_noise():
    f = RECORDER.use(lambda x: tridiagonal(x) + 1e-10 * np.sin(1e13 * x))
    assert np.linalg.norm(tridiagonal(jaxqn.solve(f, -np.ones(10)).x)) < 1e-8


def test_roots_that_are_not_isolated():
    f = RECORDER.use(lambda v: np.array([1, 3.3]) * (v @ v - 2))
    for strategy in STRATEGIES[:2]:
        x = jaxqn.solve(f, [3.0, 0.7], strategy=strategy).x
        assert x @ x == pytest.approx(2, rel=1e-10)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [50, 200])
def test_small_residuals_beyond_a_fold_are_no_root(n, dtype):
    # Bratu's problem has roots up to a load of 3.51.
    below, beyond = (quiet(jaxqn.solve, bratu, np.zeros(n, dtype), load) for load in (3.0, 3.8))
    assert below.success and not beyond.success
    assert below.x.max() == pytest.approx(0.6401, rel=5e-3)
