"""Success is never wrong, and a real root is recognised."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from scipy.interpolate import interp1d
from support import DTYPES, RECORDER, STRATEGIES, bratu, quiet, slow, slow_except, tridiagonal

import jaxqn
from jaxqn import Status

ROOTLESS = {
    "underflow": (lambda x: np.exp(-x), 0.0),
    "saturation": (lambda x: 1 - np.tanh(x), 0.5),
    "slow decay": (lambda x: 1 / x, 1.0),
    "pole": (lambda x: 1 / (x - 1), 1.001),
    "jump": (lambda x: np.where(x > 1, x, x - 2), 3.0),
    "far start": (lambda x: x**2 + 1, 1e8),
    "kink": (lambda x: np.abs(x) + 1, 1e7),
    "near miss": (lambda x: (x - 1000) ** 2 + 1, 0.0),
    "jump from far": (lambda x: np.where(x > 1, x, x - 2), 1e6),
    "tiny gap": (lambda x: x**2 + 1e-12, 1.0),
    "oscillation": (lambda x: np.sin(x) + 2, 1e7),
    "constant": (lambda x: 0 * x + 1e-30, 1.0),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", ROOTLESS)
def test_things_that_look_like_roots(case, dtype):
    f, x0 = ROOTLESS[case]
    sol = quiet(jaxqn.solve, RECORDER.use(f), np.array([x0], dtype))
    assert sol.status in ([Status.JUMP] if "jump" in case else [Status.STALLED, Status.PLATEAU])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", ["underflow", "saturation", "slow decay"])
def test_a_run_towards_an_asymptote_ends_early_and_says_so(case, dtype):
    f, x0 = ROOTLESS[case]
    sol = quiet(jaxqn.solve, RECORDER.use(f), np.array([x0], dtype))
    assert sol.status == Status.PLATEAU and "asymptote" in sol.message
    assert sol.num_evals < 200


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_an_inconsistent_system_is_no_root_however_far_out(dtype):
    f = RECORDER.use(lambda v: v.sum() - np.array([1, 2], dtype))
    for x0 in ([0, 0], [3, 1], [1e3, -1e3]):
        assert quiet(jaxqn.solve, f, np.array(x0, dtype)).status in (Status.STALLED, Status.PLATEAU)


def tied(v, kind, weight, far, unit):
    """With `far` = 0 the first two equations contradict each other. The third is always sound."""
    x, y, z = v
    g = jnp.select([kind == 0, kind == 1], [x + 0.7 * y, x**3 + 0.7 * y**3], x**2 - y**2)
    return jnp.stack([g - 1, weight * jnp.where(far == 0, g - 2, x / far - 1), z / unit - 1])


@slow
@pytest.mark.parametrize(
    "dtype, options, least_solved",
    [
        (np.float32, {}, 0.97),
        (np.float64, {}, 0.97),
        (np.float64, {"jacobian": "finite-difference"}, 0.97),
        (np.float32, {"jacobian": "finite-difference"}, 0.93),
        (np.float32, {"limited_memory": True}, 0.3),
        (np.float64, {"limited_memory": True}, 0.5),
    ],
)
def test_a_sound_equation_does_not_excuse_a_runaway(dtype, options, least_solved):
    random, size = np.random.default_rng(0), 360
    far = np.where(np.arange(size) % 2, 10 ** random.uniform(2, 6, size), 0)
    weight, unit = random.choice([1, 0.37, 3.1], size), 10.0 ** random.choice([0, 4, 8, 12], size)
    x0 = np.column_stack([2 * random.normal(size=(size, 2)), 1.5 * unit])
    x0[::5, :2] = 0
    # From here |F| grows with x, while the unit of z hides how far out x is.
    x0[4], weight[4], unit[4] = [-0.50642014, 2.0822253, 1.5e4], 3.1, 1e4
    numbers = [a.astype(dtype) for a in (x0, np.arange(size) % 3, weight, far, unit)]
    sol = jax.vmap(lambda x, *args: jaxqn.solve(tied, x, args, **options))(*numbers)
    assert not sol.success[far == 0].any()
    assert sol.success[far > 0].mean() > least_solved


@slow
@pytest.mark.parametrize(
    "dtype, options, size, orders",
    [
        (np.float64, {"limited_memory": True}, 600, 8),
        (np.float32, {"limited_memory": True}, 600, 2),
        (np.float64, {"jacobian": "finite-difference"}, 600, 8),
        (np.float64, {"sparsity": (1, 1)}, 90, 8),
        (np.float32, {"sparsity": (1, 1)}, 90, 4),
    ],
)
def test_the_fall_of_one_large_residual_does_not_excuse_a_runaway(dtype, options, size, orders):
    def f(v, kind, weight, unit, scale):
        return tied(v, kind, weight, 0, unit).at[2].multiply(scale)

    random = np.random.default_rng(1)
    weight, unit = random.choice([1, 0.37, 3.1], size), 10.0 ** random.choice([0, 4, 8, 12], size)
    x0 = np.column_stack([2 * random.normal(size=(size, 2)), 1.5 * unit])
    x0[::2, :2] = 0
    scale = 10 ** random.uniform(0, orders, size)
    numbers = [a.astype(dtype) for a in (x0, np.arange(size) % 3, weight, unit, scale)]
    sol = jax.vmap(lambda x, *args: jaxqn.solve(f, x, args, max_evals=800, **options))(*numbers)
    assert not sol.success.any()


@slow
def test_the_rounding_errors_of_a_drifting_iteration_do_not_pass_for_its_peak():
    def solve(x0, weight, far, rate):
        def f(v):
            return tied(v, 0, weight, far, 1).at[2].multiply(rate)

        return jaxqn.solve(f, x0, strategy=jaxqn.Iteration(), max_evals=800)

    random, size = np.random.default_rng(0), 2000
    x0 = np.column_stack([2 * random.normal(size=(size, 2)), np.full(size, 1.5)])
    far = np.where(np.arange(size) % 4, 0, 10 ** random.uniform(0, 6, size))
    sol = jax.vmap(solve)(x0, random.choice([1, 0.37], size), far, random.uniform(0.1, 1.9, size))
    assert not sol.success[far == 0].any()
    assert sol.success[far > 0].mean() > 0.99


@slow
def test_a_zero_that_flickers_at_the_edge_of_underflow_is_no_root():
    def f(x):
        # Beyond 2 it has faded to the least numbers, and is flushed to zero in some places.
        flickers = 2e-38 * (x.view(np.int32) % 3)
        return np.where(x < 2, 2 - x, flickers).astype(np.float32)

    for x0 in np.linspace(0, 1, 12, dtype=np.float32):
        sol = quiet(jaxqn.solve, RECORDER.use(f), [x0], jacobian=-np.eye(1) / 2)
        assert not (sol.success and sol.x > 2.001)


def test_remedies_are_those_that_can_help():
    def message(dtype):
        f = RECORDER.use(lambda x: x**2 - 2)
        sol = quiet(jaxqn.solve, f, np.ones(1, dtype), atol=1e-30)
        assert sol.status == Status.PRECISION_LIMIT
        return sol.message

    assert "float64" in message(np.float32) and "float64" not in message(np.float64)
    stalled = quiet(jaxqn.solve, RECORDER.use(lambda x: x**2 + 1), np.ones(1))
    assert "another start" in stalled.message and "precondition" not in stalled.message


@pytest.mark.parametrize("dtype, sizes", [(np.float32, (5, 10, 25)), (np.float64, (10, 26, 120))])
def test_a_tiny_unknown_is_not_judged_by_a_large_one(dtype, sizes):
    for a in (10.0**-size for size in sizes):
        f = RECORDER.use(lambda v, a=a: np.array([v[0] - a, v[0] * v[1] - 2 * a]))
        sol = jaxqn.solve(f, np.array([a / 10, 100], dtype))
        np.testing.assert_allclose(sol.x, [a, 2], rtol=100 * np.finfo(dtype).eps)


def symmetric_zeros(n, dtype, seed=0):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0].astype(dtype)
    return lambda x: x - rotation.T @ (rotation @ ((np.arange(n) < n // 2) * np.cos(x)))


def spectral(n, dtype):
    """Its coefficients fall through every order of magnitude, down to the noise of a transform."""
    source = (0.5 ** np.arange(n)).astype(dtype)
    return lambda c: c + scipy.fft.dct(np.tanh(scipy.fft.idct(c) * n) ** 2) / (5 * n) - source


def self_consistent_field(n, dtype):
    sites = math.isqrt(n)
    bonds = np.eye(sites, k=1, dtype=dtype) + np.eye(sites, k=-1, dtype=dtype)

    def f(density):
        matrix = density.reshape(sites, sites)
        field = 2 * np.diag(np.diag(matrix)) - bonds * (1 + (matrix + matrix.T) / 4)
        orbitals = np.linalg.eigh(field)[1][:, : sites // 2]
        return density - (orbitals @ orbitals.T).ravel()

    return f


def evaluations_after_rounding_is_reached(f, x0):
    sol = jaxqn.solve(RECORDER.use(f), x0)
    level = np.finfo(x0.dtype).eps * np.linalg.norm(sol.x)
    norms = np.linalg.norm(RECORDER.values, axis=1)
    assert np.linalg.norm(sol.residual) < 1e4 * level
    return len(norms) - np.argmax(norms <= max(level, 2 * norms.min()))


@slow_except("*-64-*")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [64, 1296])
@pytest.mark.parametrize("build", [symmetric_zeros, spectral, self_consistent_field])
def test_a_root_is_accepted_promptly_at_the_level_of_rounding(build, n, dtype):
    f = build(n, dtype)
    if (build, n, dtype) == (self_consistent_field, 1296, np.float32):
        # Hundreds of entries are near the noise, and the count changes with each rounding. As a
        # rule it stays far below the n evaluations of a Jacobian.
        starts = (np.full(n, 1e-4 * k, dtype) for k in range(9))
        assert np.median([evaluations_after_rounding_is_reached(f, x0) for x0 in starts]) <= 40
        return
    for start in (0, 1) if build is symmetric_zeros else (0,):
        assert evaluations_after_rounding_is_reached(f, np.full(n, start, dtype)) <= 11


def test_noise_that_looks_settled_by_chance_does_not_delay_the_verdict():
    systems = (symmetric_zeros(64, np.float64, seed) for seed in range(40))
    assert np.mean([jaxqn.solve(RECORDER.use(f), np.zeros(64)).num_evals for f in systems]) < 18.5


@slow
def test_noise_elsewhere_does_not_excuse_a_tiny_unknown():
    noisy = symmetric_zeros(63, np.float64)
    for last, solvable in [(lambda y: y * y - 4e-52, True), (lambda y: y * y + 1e-52, False)]:
        f = RECORDER.use(lambda x, last=last: np.append(noisy(x[:-1]), last(x[-1])))
        sol = quiet(jaxqn.solve, f, np.append(np.ones(63), 1e-25), max_evals=1500)
        assert sol.success == solvable
        assert not solvable or abs(sol.x[-1]) == pytest.approx(2e-26, rel=1e-9, abs=0)


def test_float32_arithmetic_inside_a_float64_function():
    def f(x):
        x = x.astype(np.float32)
        return x - np.cos(x[::-1]) / 2 - np.arange(64, dtype=np.float32) / 10

    sol = jaxqn.solve(RECORDER.use(f), np.ones(64))
    assert np.abs(sol.residual).max() < 2e-6


TABLE = interp1d([0, 1, 2, 3, 4], [0, 1, 4, 9, 16])


@slow
@pytest.mark.parametrize("x0, root", [(3.5, 4), (0.5, 0)])
def test_a_root_at_the_end_of_the_domain_is_probed_from_inside(x0, root):
    state = jaxqn.begin([x0])
    while not state.done:
        state = jaxqn.tell(state, TABLE(jaxqn.ask(state)) - root**2)
    assert state.success and state.x == pytest.approx(root, abs=1e-12)


def test_a_probe_beyond_the_domain_may_raise():
    refused = []

    def f(x):
        if x[0] > 1:
            refused.append(x)
            raise ValueError("outside")
        return np.array([1 - x[0] if x[0] < 0.5 else 8 * (1 - x[0]) ** 4, x[1] - 1])

    # The first step lands on 1, beside which F is all but flat, so the test looks on both sides.
    sol = jaxqn.solve(RECORDER.use(f), [0.0, 1.0], jacobian=np.diag([-1.0, 1.0]))
    assert sol.x[0] == 1 and refused
    with pytest.raises(ValueError, match="outside"):
        jaxqn.solve(RECORDER.use(f), [0.0, 1.0], jacobian=np.diag([-0.5, 1.0]))


@slow
def test_a_constant_start_is_like_any_other():
    u = jnp.asarray(np.random.default_rng(0).normal(size=4096), jnp.float32)

    def solve(z):
        return jaxqn.fixed_point(lambda z: jnp.tanh(0.9 * z[::-1] + u), z, atol=1e-4)

    constant, passed = jax.jit(lambda: solve(jnp.zeros_like(u)))(), solve(jnp.zeros_like(u))
    assert constant.success and constant.num_evals == passed.num_evals < 40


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


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_very_near_the_root_is_cheap(dtype):
    root = jaxqn.solve(tridiagonal, -np.ones(10, dtype)).x
    for distance in (0, 1, 10):
        sol = jaxqn.solve(tridiagonal, root * (1 + distance * np.finfo(dtype).eps))
        assert sol.num_evals <= 12


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_entry_may_leave_zero_when_the_start_is_all_but_a_root(dtype):
    f = RECORDER.use(lambda v: np.array([v[0] - 1, v[1] + (v[0] - 1) - 1e-12]))
    assert jaxqn.solve(f, np.array([1, 0], dtype)).success


def test_a_noisy_function_is_solved_to_its_noise():
    f = RECORDER.use(lambda x: tridiagonal(x) + 1e-10 * np.sin(1e13 * x))
    assert np.linalg.norm(tridiagonal(jaxqn.solve(f, -np.ones(10)).x)) < 1e-8


def test_a_double_root_in_noise_is_a_root_but_the_dip_between_two_roots_is_none():
    def solve(f, x0):
        return quiet(jaxqn.solve, RECORDER.use(f), [x0], strategy=jaxqn.TrustRegion())

    def noisy(x):
        return (x - 1) ** 2 + 1e-16 * (np.sin(1e15 * x) - 0.5)

    assert sum(solve(noisy, x0).success for x0 in np.linspace(1.1, 2, 10)) >= 5
    for x0 in 1 + 1e-6 * np.linspace(0.2, 0.8, 20):
        sol = solve(lambda x: (x - 1) * (x - 1 - 1e-6), x0)
        assert not sol.success or abs(abs(sol.x - 1 - 5e-7) - 5e-7) < 1e-8


def test_roots_that_are_not_isolated():
    f = RECORDER.use(lambda v: np.array([1, 3.3]) * (v @ v - 2))
    for strategy in STRATEGIES[:2]:
        x = jaxqn.solve(f, [3.0, 0.7], strategy=strategy).x
        assert x @ x == pytest.approx(2, rel=1e-10)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [50, 200])
def test_small_residuals_beyond_a_fold_are_no_root(n, dtype):
    # Bratu's problem has roots up to a load of 3.51.
    below, beyond = (quiet(jaxqn.solve, bratu, np.zeros(n, dtype), load) for load in (3.0, 3.8))
    assert below.success and not beyond.success
    assert below.x.max() == pytest.approx(0.6401, rel=5e-3)


@pytest.mark.parametrize("dtype, orders", [(np.float32, 30), (np.float64, 280)])
@pytest.mark.parametrize("radius, solvable", [(2, True), (1, False)])
def test_no_unit_of_an_unknown_or_equation_changes_the_verdict(radius, solvable, dtype, orders):
    def plain(v):
        return np.array([v @ v - radius**2, v[0] * v[1] - 1], dtype)

    for place, power in itertools.product(range(4), np.linspace(-orders, orders, 6)):
        units = np.where(np.arange(4) == place, 10**power, 1).astype(dtype)
        f = RECORDER.use(lambda x, units=units: units[2:] * plain(x / units[:2]))
        sol = quiet(jaxqn.solve, f, np.array([2, 0.3], dtype) * units[:2])
        assert sol.success == solvable and sol.status != Status.PRECISION_LIMIT
        assert not solvable or np.abs(plain(sol.x / units[:2])).max() < 1e3 * np.finfo(dtype).eps
