"""`steady_state`, against tight integrations and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import DTYPES, RECORDER, quiet, slow

import jaxqn
from jaxqn import Status, steady_state
from jaxqn._solver.steady_state import rosenbrock
from jaxqn.benchmarks import _networks


def test_the_method_has_order_three_with_any_matrix():
    alpha, gamma, one = rosenbrock.ALPHA, rosenbrock.COUPLING, np.ones(4)
    trees = [one, alpha @ one, gamma @ one, (alpha @ one) ** 2, alpha @ alpha @ one]
    trees += [alpha @ gamma @ one, gamma @ alpha @ one, gamma @ gamma @ one]
    wanted = [1, 1 / 2, 0, 1 / 3, 1 / 6, 0, 0, 0]
    np.testing.assert_allclose(trees @ rosenbrock.WEIGHTS, wanted, atol=1e-14)
    np.testing.assert_allclose(trees[:3] @ rosenbrock.EMBEDDED, wanted[:3], atol=1e-14)


def toggle(x, speed):
    xp = x.__array_namespace__()
    return xp.stack([4 / (1 + x[1] ** 2) - x[0], speed * (3.6 / (1 + x[0] ** 2) - x[1])])


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_switch_ends_where_a_tight_integration_does_in_any_units(dtype):
    random, size = np.random.default_rng(0), 600
    x0, speed = random.uniform(0, 3, (size, 2)), random.choice([1e-3, 1, 1e4], size)
    units, clock = 10 ** random.uniform(-8, 8, (size, 2)), 10 ** random.uniform(-8, 8, size)

    def rest(x0, speed, units, clock):
        sol = steady_state(lambda x: clock * units * toggle(x / units, speed), x0 * units)
        return sol.x / units, sol.success

    x, success = jax.vmap(rest)(*(a.astype(dtype) for a in (x0, speed, units, clock)))
    settings = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
    ends = [
        solve_ivp(lambda t, x, k=k: toggle(x, k), (0, 1e5), start, **settings).y[:, -1]
        for start, k in zip(x0[:200], speed, strict=False)
    ]
    # The default test allows a relative error of 2 eps^(3/4), and the entries are up to 4.
    tolerance = max(1e-8, 8 * np.finfo(dtype).eps ** 0.75)
    right = np.abs(x[:200] - np.array(ends)).max(axis=1) < tolerance
    assert success.all() and right.mean() >= 0.99 and 0.2 < np.mean(x[:, 0] > 1.5) < 0.8


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_state_that_repels_is_left_unless_the_start_is_on_it(dtype):
    def rest(f, x0):
        return steady_state(RECORDER.use(f), np.array([x0], dtype))

    for x0 in (0.2, 1e-20, 1e6):
        assert rest(lambda x: x * (1 - x), x0).x == pytest.approx(1, rel=1e-6)
    hair = np.finfo(dtype).eps ** 0.5
    for x0, end in ((1 + hair, 2), (1 - hair, 0), (1, 1)):
        assert rest(lambda x: x * (x - 1) * (2 - x), x0).x == pytest.approx(end, abs=1e-6)
    assert rest(lambda x: 1e-9 * (4 - x**2), 0).x == pytest.approx(2)


def epidemic(x):
    s, e, i, _ = x
    return x.__array_namespace__().stack(
        [-s * i / 6, s * i / 6 - e / 5.2, e / 5.2 - i / 18, i / 18]
    )


@slow
def test_a_rest_that_depends_on_the_path_has_the_accuracy_asked_for_and_no_derivative():
    x0 = np.array([0.2, 0.4, 0.5, 0.1])
    exact = jaxqn.solve_scalar(lambda s: jnp.log(s / 0.2) + 3 * (1.1 - s), bracket=(1e-9, 0.2)).x
    for accuracy in (1e-3, 1e-7):
        sol = steady_state(epidemic, x0, accuracy=accuracy)
        assert float(sol.x[0]) == pytest.approx(float(exact), rel=5 * accuracy) and sol.x.min() >= 0
        assert sol.x.sum() == pytest.approx(1.2, rel=1e-13)
    assert np.isnan(jax.grad(lambda x0: steady_state(epidemic, x0).x[0])(x0)).all()


def binding(x, k, share=1.0):
    rate = x["a"] * x["b"] - k * x["c"]
    return {"a": -rate, "b": -rate, "c": share * rate}


@slow
def test_derivatives_follow_the_totals_in_both_modes_and_to_second_order():
    def bound(k, a0, share):
        return steady_state(binding, {"a": a0, "b": 2.0, "c": 0.0}, (k, share)).x["c"]

    def exact(k, a0, share):
        middle = (a0 + 2 + k * share) / 2
        return share * (middle - jnp.sqrt(middle**2 - 2 * a0))

    def derivatives(function):
        gradient = jax.grad(lambda p: function(*p))
        return jax.jit(lambda p: (function(*p), gradient(p), jax.jacfwd(gradient)(p)))(np.ones(3))

    c, gradient, hessian = derivatives(bound)
    np.testing.assert_allclose([c, *gradient[:2]], [2 - 2**0.5, -c / 8**0.5, (2 - c) / 8**0.5])
    np.testing.assert_allclose(gradient, derivatives(exact)[1], rtol=1e-10)
    np.testing.assert_allclose(hessian, derivatives(exact)[2], rtol=1e-8)


def test_a_lane_without_a_rest_does_not_spoil_a_gradient():
    def total(w, signs):
        sol = jax.vmap(lambda s: steady_state(lambda x: w + s * x**2, 0.0, max_steps=200))(signs)
        return jnp.where(sol.success, sol.x, 0).sum()

    assert jax.grad(total)(4.0, np.array([-1.0, 1.0])) == pytest.approx(1 / 4)


@slow
def test_stiff_networks_keep_their_totals_and_signs():
    rates, x0 = _networks.draw(40)
    sol = jax.vmap(lambda x, k: steady_state(_networks.network, x, k))(x0, rates)
    box = steady_state(RECORDER.use(_networks.network), x0[0], rates[0])
    assert sol.success.all() and sol.x.min() > 0 and box.num_evals == len(RECORDER.points)
    np.testing.assert_allclose(box.x, sol.x[0], rtol=1e-7)
    np.testing.assert_allclose(sol.x @ _networks.LAWS, x0 @ _networks.LAWS, rtol=1e-9)
    np.testing.assert_allclose(box.x @ _networks.LAWS, x0[0] @ _networks.LAWS, rtol=1e-9)
    assert box.num_jacobians < box.num_steps / 2


def robertson(y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return np.array([-slow, slow - fast, fast])


def chain(x):
    flux = np.array([1e5, 1e-2, 1e3], x.dtype) * x[:-1]
    return np.pad(flux, (1, 0)) - np.pad(flux, (0, 1))


def revival(x):
    """The first entry all but dies out while the second decays, and then takes over."""
    return np.array([x[0] * (1 - x[0] - 30 * x[1]), -x[1]])


# The rates, the start and the rest.
RESTS = {
    "Robertson": (robertson, [1, 0, 0], [0, 0, 1]),
    "chain": (chain, [1, 0, 0, 0], [0, 0, 0, 1]),
    "revival": (revival, [1, 2], [1, 0]),
    "square root": (lambda x: np.array([-x[0], np.sqrt(x[0]) - x[1] + 1]), [1, 0], [0, 1]),
    "spiral": (lambda x: np.array([x[1], 1 - x[0] - 0.1 * x[1]]), [0, 0], [1, 0]),
    "slow end": (lambda x: -(x**3), [1, -2], [0, 0]),
    "noise": (lambda x: 2 - x + 1e-10 * np.sin(1e13 * x), [0, 5], [2, 2]),
}


@slow
@pytest.mark.parametrize("case", RESTS)
def test_awkward_ways_to_rest(case):
    f, x0, rest = RESTS[case]
    sol = steady_state(RECORDER.use(f), x0)
    np.testing.assert_allclose(sol.x, rest, atol=1e-9)
    assert case in ("spiral", "slow end") or sol.x.min() >= 0


def test_what_rises_and_then_drains_away_ends_at_zero_promptly():
    sol = steady_state(RECORDER.use(lambda x: np.array([-x[0], x[0] - 0.3 * x[1]])), [1.0, 0])
    assert sol.num_steps < 300 and not sol.x.any()


@slow
@pytest.mark.parametrize("ends", ["wrap", "constant"])
def test_diffusion_comes_to_rest_at_zero_from_starts_of_both_signs(ends):
    angles, noise = np.arange(1, 42) * 2 * np.pi / 42, np.random.default_rng(0).normal(size=41)
    x0 = np.array([np.sin(angles), np.sin(2 * angles), angles - np.pi, noise - noise.mean()])
    sol = jax.vmap(lambda x: steady_state(lambda x: jnp.diff(jnp.pad(x, 1, ends), 2), x))(x0)
    assert sol.success.all() and sol.num_steps.max() < 800
    np.testing.assert_allclose(sol.x, 0, atol=1e-14)


@slow
@pytest.mark.parametrize("size", [100, 2000])
def test_a_front_fills_an_empty_rod_promptly(size):
    def heat(x):
        return jnp.diff(jnp.pad(x, 1, constant_values=(1, 0)), 2)

    sol = steady_state(heat, np.zeros(size))
    assert sol.success and sol.num_steps < 600
    np.testing.assert_allclose(sol.x, np.linspace(1, 0, size + 2)[1:-1], atol=1e-8)


@slow
def test_a_flow_stops_at_the_edge_of_a_region_without_motion():
    def rest(floor, **options):
        drain = RECORDER.use(lambda x: np.array([-np.sqrt(max(x[0] - floor, 0)), 1 - x[1]]))
        return quiet(steady_state, drain, [2.0, 0], **options)

    empty, plain, loose = rest(0), rest(1), rest(1, atol=1e-9)
    assert empty.success and loose.success and plain.status in (Status.SUCCESS, Status.PLATEAU)
    np.testing.assert_allclose([empty.x, plain.x, loose.x], [[0, 1], [1, 1], [1, 1]], atol=1e-3)


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.optimised
def test_species_that_die_out_stay_positive_and_absent_ones_stay_absent(dtype):
    def network(x, first, second, change, k):
        return (k * (first @ x) * (second @ x + (1 - second.sum(-1)))) @ change

    random, shape = np.random.default_rng(3), (1000, 6)
    # Reactions a + b -> c + d, in which b and the products may be missing.
    a, b, c, d = (np.eye(7, 6)[random.integers(n, size=shape)] for n in (6, 7, 7, 7))
    x0, k = random.random(shape) * (random.random(shape) < 0.7), 10 ** random.uniform(-2, 2, shape)
    change = c + d * b.sum(-1, keepdims=True) - a - b
    inputs = (v.astype(dtype) for v in (x0, a, b, change, k))
    options = {"trace": "iterates", "max_steps": 600}
    sol = jax.vmap(lambda x, *args: steady_state(network, x, args, **options))(*inputs)
    lowest = np.nanmin(sol.trace.x, axis=1)
    assert lowest[x0 > 0].min() >= 0 and lowest.min() > -1e-9 and sol.success.mean() > 0.85
    absent = (x0 == 0) & ((change <= 0) | (a + b > 0)).all(axis=1)
    assert absent.any() and not sol.x[absent].any()


def restless(v, kind):
    x, y = v
    cases = [
        (1 + x**2 * y - 4 * x, 3 * x - x**2 * y),
        (x * (1 - y), y * (x - 1)),
        (x**2, 1 - y),
        (1 + 1e6 * (y - x), 1e6 * (x - y)),
        (jnp.exp(-x), -y),
        (y, 1e3 * (1 - x**2) * y - x),
    ]
    return jnp.array(cases)[kind]


def test_oscillation_blow_up_and_drift_reach_no_rest():
    kinds = np.array([0, 0, 1, 1, 2, 3, 4, 5])
    x0 = np.array([[1, 1], [1, 3 + 1e-6], [2, 1], [1.01, 1], [1, 2], [1, 2], [1, 1], [2, 0]])
    sol = jax.vmap(lambda x, kind: steady_state(restless, x, kind))(x0, kinds)
    assert not sol.success.any() and np.all(sol.status[kinds != 4] == Status.NO_REST)
    assert "No rest" in sol.message


def phases(u, mass):
    """Two species diffuse and turn into each other. Only their sum is conserved."""
    padded, exchange = jnp.pad(u, ((0, 0), (1, 1)), "edge"), u[0] ** 2 - mass * u[1]
    return 1e4 * jnp.diff(padded, 2) + jnp.stack([-exchange, exchange])


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("n", [100, 1000])
def test_a_discretised_flow_gets_sparse_factors(n):
    u0 = np.zeros((2, n))
    u0[0, : n // 2] = 4

    def level(mass):
        sol = steady_state(phases, u0, mass)
        return sol.x[0].mean(), sol

    assert f"{2 * n}x{2 * n}x" not in jax.jit(level).lower(1.0).as_text()
    slope, sol = jax.grad(level, has_aux=True)(1.0)
    np.testing.assert_allclose(sol.x, 1, rtol=1e-7)
    assert slope == pytest.approx(1 / 3, rel=1e-6) and sol.num_jacobians < sol.num_steps


def test_it_lowers_for_accelerators_under_strict_promotion():
    def total(k):
        x0 = dict.fromkeys("abc", k)
        return jax.vmap(lambda x, k: steady_state(binding, x, k).x["c"])(x0, k).sum()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        traced = jax.jit(jax.grad(total)).trace(jax.ShapeDtypeStruct((5,), jnp.float32))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"accuracy": 0}, "accuracy must be"),
        ({"rtol": 1e-3}, "Unknown option 'rtol'"),
        ({"jacobian": "identity"}, "true Jacobians"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quiet(steady_state, jnp.negative, 1.0, **options)


@slow
def test_totals_hold_in_float32_when_the_rates_span_its_precision():
    def enzyme(v):
        binds, turns = 1e6 * v[0] * v[1] - 1e2 * v[2], 0.1 * v[2]
        return np.array([-binds, turns - binds, binds - turns, turns], v.dtype)

    sol = steady_state(RECORDER.use(enzyme), np.float32([1e-3, 1e-6, 0, 0]))
    np.testing.assert_allclose(sol.x, [0, 1e-6, 0, 1e-3], rtol=1e-3, atol=1e-12)
