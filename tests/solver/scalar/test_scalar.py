"""`solve_scalar`, and the search for one unknown in `solve`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, RECORDER, compilations, quiet, slow

import jaxqn
from jaxqn import Status, solve_scalar
from jaxqn.benchmarks import _brackets

# What the manual states, for a bracket with finite ends and with an infinite one.
MOST_EVALS = {np.float64: (117, 213), np.float32: (69, 125)}


def solved(f, dtype, x0=None, **options):
    typed = jax.tree.map(dtype, {"x0": x0, **options})
    return quiet(solve_scalar, RECORDER.use(f), **typed)


def test_the_equations_of_alefeld_potra_and_shi_cost_no_more_than_with_brentq():
    ours, brent = (_brackets.costs(_brackets.SOLVERS[name]) for name in ("solve_scalar", "brentq"))
    assert len(ours) == 154 and ours.sum() <= brent.sum() < np.inf


def shaped(x, kind, root, width, unit, gap):
    """Kinds 0 to 5 are continuous, with a root. 6 and 7 jump, and 8 and 9 have a pole."""
    t = (x - root) / width
    s, size = jnp.sign(t), jnp.abs(t)
    side = jnp.where(t > 0, 1, -1).astype(t.dtype)
    kinds = [
        t,
        jnp.tanh(t),
        s * size ** (1 / 3),
        t**3,
        jnp.expm1(t),
        t * (1.1 + jnp.sin(jnp.tanh(t))),
    ]
    kinds += [side * gap, jnp.tanh(t) + side * gap, side / size, side * (1 + size**-0.5)]
    return unit * jnp.select([kind == k for k in range(10)], kinds)


@slow
@pytest.mark.parametrize("dtype, orders", [(np.float64, 100), (np.float32, 12)])
def test_verdicts_on_random_brackets(dtype, orders):
    random, size = np.random.default_rng(0), 20_000

    def scales(low, high):
        return 10 ** random.uniform(low, high, size)

    kind, root = np.arange(size) % 10, random.choice([-1, 1], size) * scales(-orders, orders)
    width = np.abs(root) * scales(-1, 1)
    reach = random.choice([0.1, 3, orders], (2, size)) * random.uniform(-0.1, 1, (2, size))
    ends = root + [[-1], [1]] * 10**reach * width
    endless = (random.uniform(size=(2, size)) < 0.1) & (kind < 6)
    ends = np.where(endless, [[-np.inf], [np.inf]], ends)
    ends = np.where(random.uniform(size=size) < 0.5, ends, ends[::-1])
    unit = random.choice([-1, 1], size) * scales(-orders, orders)
    args = [a.astype(dtype) for a in (kind, root, width, unit, scales(-1, 0))]
    sol = quiet(solve_scalar, shaped, args=tuple(args), bracket=tuple(ends.astype(dtype)))

    expected = np.select([kind < 6, kind < 8], [Status.SUCCESS, Status.JUMP], Status.POLE)
    np.testing.assert_array_equal(sol.status, expected)
    np.testing.assert_allclose(sol.x, args[1], rtol=4 * np.finfo(dtype).eps ** 0.75)
    assert np.all(sol.num_evals <= np.where(endless.any(axis=0), *MOST_EVALS[dtype][::-1]))


def staircase(x):
    u, v = np.random.RandomState(0).rand(2, 1800)
    return (x * np.mean(np.sin(x * u) ** 2 > v) - 1).astype(x.dtype)


def two_bumps(x):
    return (x - 1) * (np.exp(-(x**2)) + np.exp(-((x - 100) ** 2)))


def jumping_cubic(x):
    return (x - 1) ** 3 + np.where(x > 1, 1, -1).astype(x.dtype)


# F, the bracket, the status and the result.
BRACKETS = {
    "pole": (lambda x: 1 / (x - 1), (0, 3), Status.POLE, 1),
    "tangent": (lambda x: np.tan(x) - x, (1, 2), Status.POLE, np.pi / 2),
    "pole at zero": (lambda x: 1 / x, (-1, 2), Status.POLE, 0),
    "jump at zero": (lambda x: np.where(x > 0, 1, -1), (-1, 2), Status.JUMP, 0),
    "staircase": (staircase, (1, 3), Status.JUMP, 1.797),
    "hole": (
        lambda x: np.where(abs(x - 2) < 1, np.nan, x - 2),
        (0.5, 5),
        Status.NAN_IN_BRACKET,
        None,
    ),
    "jump at a steep end": (lambda x: np.where(x > 1, np.exp(x), -1), (1, 80), Status.JUMP, 1),
    "value at the jump": (lambda x: np.sign(x - 0.3) + 0.4, (-1, 2), Status.JUMP, 0.3),
    "ninth root": (lambda x: np.cbrt(np.cbrt(x * x - 2)), (0, 2), Status.SUCCESS, 2**0.5),
    "one sign": (lambda x: x**2 - 1, (-2, 3), Status.NO_SIGN_CHANGE, -2),
    "lower end": (lambda x: x - 1, (1, 3), Status.SUCCESS, 1),
    "upper end": (lambda x: x - 3, (1, 3), Status.SUCCESS, 3),
    "one point": (lambda x: x - 3, (3, 3), Status.SUCCESS, 3),
    "removable": (lambda x: np.expm1(x) / x - 2, (-1, 3), Status.SUCCESS, 1.256431),
    "infinite value": (lambda x: np.log(x) + 30, (0, 1), Status.SUCCESS, np.exp(-30)),
    "NaN at an end": (lambda x: x * np.log(x) - 1, (0, 9), Status.SUCCESS, 1.763223),
    "whole line": (lambda x: x**3 - 2 * x + 2, (-np.inf, np.inf), Status.SUCCESS, -1.769292),
    "half line": (lambda x: np.log(x) - 60, (0, np.inf), Status.SUCCESS, np.exp(60)),
    "NaN end": (lambda x: x, (np.nan, 1), Status.INVALID_BOUNDS, None),
    "underflow beyond a root": (lambda x: x * np.exp(-(x**2)), (-1, 30), Status.SUCCESS, 0),
    "underflow": (lambda x: np.exp(-x), (0, 1000), Status.PLATEAU, None),
    "underflow at both ends": (lambda x: np.exp(-(x**2)), (-99, 80), Status.PLATEAU, None),
    "underflow from the first end on": (lambda x: np.exp(-x), (1000, np.inf), Status.PLATEAU, None),
    "cancellation": (lambda x: 1 - np.tanh(x), (0, 50), Status.PLATEAU, None),
    "underflow between two bumps": (two_bumps, (0, 100), Status.SUCCESS, 1),
    "the same, mirrored": (lambda x: two_bumps(-x), (-100, 0), Status.SUCCESS, -1),
    "flat root": (lambda x: x * np.exp(-1 / x**2), (-1, 4), Status.SUCCESS, 0),
    "double root at an end": (lambda x: np.cosh(x) - 1, (0, 1), Status.SUCCESS, 0),
    "square root at an end": (np.sqrt, (0, 1), Status.SUCCESS, 0),
    "roots at both ends": (lambda x: x * (x - 1), (0, 1), Status.SUCCESS, 0),
    "ramp": (lambda x: np.maximum(1 - x, 0), (0, 5), Status.SUCCESS, 1),
    **{
        f"jump in a cubic, from {end}": (jumping_cubic, (end, 3), Status.JUMP, 1)
        for end in (0, -100, -1e4)
    },
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", BRACKETS)
def test_each_kind_of_bracket_gets_its_status(case, dtype):
    f, ends, status, x = BRACKETS[case]
    for bracket in (ends, ends[::-1]):
        sol = solved(f, dtype, bracket=bracket)
        assert sol.status == status and sol.num_evals == len(RECORDER.points)
        assert x is None or sol.x == pytest.approx(x, rel=1e-3, abs=1e-30)
        assert not np.any(
            (np.less(RECORDER.points, ends[0])) | np.greater(RECORDER.points, ends[1])
        )


# F, the start, the root, and the most evaluations.
STARTS = {
    "narrow dip": (lambda x: (x - 5) ** 2 - 1e-8, 1000, 5, 20),
    "edge of the domain": (lambda x: np.sqrt(1 - x) - 0.01, 0, 0.9999, 40),
    "before a pole": (lambda x: x * x / (0.01 - x) - 10**-0.8, 0.005, 0.00943797, 25),
    "over a hump": (lambda x: (x - 1) * np.exp(-x), 3, 1, 60),
    "local minimum": (lambda x: x**3 - 2 * x + 2, 0, -1.769292, 40),
    "far": (lambda x: x - 1e20, 1, 1e20, 20),
    "steep": (lambda x: np.exp(x) - 2, 80, np.log(2), 40),
    "flat": (lambda x: np.tanh(x - 500), 1, 500, 40),
    "logarithm": (lambda x: np.log(x) + 40, 1, np.exp(-40), 40),
    "root at zero": (lambda x: x**3, 1, 0, 20),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", STARTS)
def test_from_a_start(case, dtype):
    f, x0, root, most = STARTS[case]
    sol = solved(f, dtype, x0)
    assert sol.success and sol.num_evals <= most
    assert sol.x == pytest.approx(root, rel=1e-4, abs=0 if root else 1e-12)


@pytest.mark.parametrize("dtype", DTYPES)
def test_without_a_change_of_sign_there_is_no_success(dtype):
    for f in (lambda x: x**2 + 1, lambda x: np.exp(-x), lambda x: 1 - np.tanh(x), np.ones_like):
        sol = solved(f, dtype, 0.5)
        assert sol.status == Status.NO_SIGN_CHANGE and sol.num_evals < 100
    assert solved(np.log, dtype, -1).status == Status.NONFINITE_START


@slow
@pytest.mark.parametrize("function", [solve_scalar, jaxqn.solve])
def test_a_zero_that_flickers_far_out_on_an_asymptote_is_no_root(function):
    f = RECORDER.use(lambda x: np.sqrt(x**2 + 1) - x)
    for x0 in np.linspace(0.5, 3, 25, dtype=np.float32):
        assert not quiet(function, f, x0[None]).success.any()


def test_a_start_within_a_bracket_saves_evaluations_and_bounds_hold():
    cold, warm = (
        solved(lambda x: np.exp(x) - 9, float, x0, bracket=(-30, 30)) for x0 in (None, 2.2)
    )
    assert warm.x == pytest.approx(np.log(9)) and warm.num_evals < cold.num_evals
    assert solved(lambda x: x**2 - 4, float, 1, bounds=(-9, 1.5)).x == pytest.approx(-2)
    assert min(RECORDER.points) >= -9 and max(RECORDER.points) <= 1.5


def test_each_entry_has_its_own_status_count_and_settings():
    a = np.array([[4.0], [-1.0], [9e6]]) * np.ones(200)
    atol, budget = np.geomspace(1e-8, 1, 200), np.where(np.arange(200) == 7, 3, 100)
    with pytest.warns(jaxqn.ConvergenceWarning, match="199 of 600: F has the same sign"):
        sol = solve_scalar(lambda x, a: x**2 - a, 1.0, a, atol=atol / 2, max_evals=budget)
    assert sol.x.shape == sol.num_evals.shape == (3, 200)
    np.testing.assert_array_equal(sol.success, np.abs(sol.residual) <= atol / 2)
    np.testing.assert_allclose(sol.residual, sol.x**2 - a, atol=4e-9)
    assert (sol.status[2, 7], sol.num_evals[2, 7]) == (Status.MAX_EVALS, 3)
    assert sol.num_evals[0, -1] < sol.num_evals[0, 0] < sol.num_evals[1, 0]
    assert solve_scalar(jnp.subtract, 1.0, np.zeros((0, 2))).status.shape == (0, 2)
    limit = quiet(solve_scalar, lambda x: x**2 - 2, 1.0, atol=1e-30)
    assert limit.status == Status.PRECISION_LIMIT and limit.x == pytest.approx(2**0.5, rel=1e-15)


@slow
def test_any_f_gives_the_same_under_jit_vmap_and_as_a_blackbox():
    a = np.linspace(1, 9, 300)

    def plain(x, a):
        return x**3 + x - a

    def summed(x, a):
        return (x[..., None] ** np.array([1, 3])).sum(-1) - a

    def roots(f, a):
        return solve_scalar(f, args=a, bracket=(0 * a, 3)).x

    expected = roots(plain, a)
    np.testing.assert_allclose(plain(expected, a), 0, atol=1e-10)
    for f in (summed, jaxqn.blackbox(plain)):
        np.testing.assert_allclose(roots(f, a), expected, rtol=1e-11)
        np.testing.assert_allclose(jax.jit(lambda a, f=f: roots(f, a))(a), expected, rtol=1e-11)
    grid = jax.vmap(jax.vmap(lambda a: roots(plain, a)))(a.reshape(10, 10, 3))
    np.testing.assert_allclose(grid.ravel(), expected, rtol=1e-11)
    with compilations() as compiled:
        roots(plain, a + 1)
    assert not compiled


def test_derivatives_of_any_order_beside_an_entry_that_fails():
    def total(w, a):
        sol = quiet(solve_scalar, lambda x: x**2 - jnp.sqrt(w * a), 1.0)
        return jnp.where(sol.success, sol.x, 0).sum()

    a = jnp.array([1.0, -1.0, 16.0])
    by_w, by_a = jax.jit(jax.grad(total, (0, 1)))(1.0, a)
    assert by_w == pytest.approx(3 / 4)
    np.testing.assert_allclose(by_a[::2], [1 / 4, 1 / 32])
    third = jax.jit(jax.grad(jax.jacfwd(jax.grad(total))))(1.0, a[::2])
    assert third == pytest.approx(3 * 21 / 64)


def test_a_failed_or_singular_entry_does_not_reach_a_shared_array():
    def total(p, data):
        sol = quiet(solve_scalar, lambda x: p[1] * x**2 - p[0] * data, 1.0)
        return jnp.where(sol.success, sol.x, 0).sum()

    by_p, by_data = jax.grad(total, (0, 1))(jnp.ones(2), jnp.array([4, np.nan, 9]))
    np.testing.assert_allclose([*by_p, *by_data], [2.5, -2.5, 1 / 4, 0, 1 / 6])

    def roots(w):
        return solve_scalar(lambda x: x**3 - w * jnp.array([1, 2]) + 1, bracket=(-1, 2)).x

    assert jax.grad(lambda w: roots(w)[1])(1.0) == pytest.approx(2 / 3)
    assert not np.isfinite(jax.grad(lambda w: roots(w)[0])(1.0))


def test_strict_promotion_and_lowering_without_an_inner_loop_or_branch():
    def total(a):
        return solve_scalar(lambda x: jnp.sin(x) + 2 * x - a, a, bracket=(-9, 9)).x.sum()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        traced = jax.jit(jax.grad(total)).trace(jax.ShapeDtypeStruct((100,), jnp.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("stablehlo.while") == 1 and "callback" not in text


BAD_CALLS = {
    "a start x0, a bracket": lambda: solve_scalar(jnp.sin),
    "one or the other": lambda: solve_scalar(jnp.sin, bracket=(0, 1), bounds=(0, 1)),
    "bracket must be a pair": lambda: solve_scalar(jnp.sin, bracket=1),
    "lower <= upper": lambda: solve_scalar(jnp.sin, 1, bounds=(1, 0)),
    "real numbers": lambda: solve_scalar(jnp.sin, 1j),
    "elementwise": lambda: solve_scalar(jnp.sum, np.ones(3)),
    "broadcast": lambda: solve_scalar(jnp.sin, np.ones(3), bracket=(np.zeros(2), 4)),
    "one array": lambda: solve_scalar(lambda x: (x, x), 1.0),
    "max_evals": lambda: solve_scalar(jnp.sin, 1, max_evals=0),
    "x0 is the pair": lambda: solve_scalar(jnp.sin, (0.0, 2.0)),
    "For a pytree": lambda: solve_scalar(jnp.sin, {"a": 1.0}),
    "the shape .1, 1. for": lambda: solve_scalar(lambda x: jnp.array([x - 1]), 1.0),
    "the shape .2, 2. for": lambda: solve_scalar(jaxqn.blackbox(lambda x: np.array([x, x])), 1.0),
    "array of real numbers": lambda: solve_scalar(jaxqn.blackbox(lambda x: None), 1.0),
    "no aux": lambda: solve_scalar(jaxqn.blackbox(np.sin, aux=1), 1.0),
    "booleans": lambda: solve_scalar(lambda x: x > 0, 1.0),
    "x0 has dtype float16": lambda: solve_scalar(jnp.sin, np.float16(1)),
    "fallback must be": lambda: jaxqn.Auto(fallback="no"),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_calls(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD_CALLS[message]()


@pytest.mark.parametrize("dtype", DTYPES)
def test_solve_ends_promptly_at_a_staircase(dtype):
    sol = quiet(jaxqn.solve, RECORDER.use(staircase), np.ones(1, dtype))
    assert sol.status == Status.JUMP and "jump" in sol.message and sol.num_evals < 70
    assert sol.x == pytest.approx(1.797, abs=1e-3)


def test_an_overflow_in_python_far_from_the_start_is_no_error():
    sol = quiet(jaxqn.solve, RECORDER.use(lambda x: np.array([math.cosh(x[0]) + 9e9])), [1.0])
    assert sol.status == Status.STALLED and sol.num_evals > len(RECORDER.points)


@pytest.mark.parametrize("x0", [[1.0], [1.0, 2.0]])
def test_the_search_alone(x0):
    alone = jaxqn.Auto(fallback=False)
    sol = jaxqn.solve(RECORDER.use(lambda x: x + np.tanh(x) / 2 - 1), x0, strategy=alone)
    assert sol.num_jacobians == 0 and np.abs(sol.residual).max() < 1e-11
    with pytest.warns(jaxqn.ConvergenceWarning, match=r"Auto\(fallback=False\)"):
        stuck = jaxqn.solve(RECORDER.use(lambda x: x**2 + 1), x0, strategy=alone)
    assert stuck.status == Status.SEARCH_STUCK and stuck.num_evals < 100
