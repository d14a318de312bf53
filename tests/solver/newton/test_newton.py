"""The strategy `Newton`."""

import functools
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from support import DTYPES, METHODS, RECORDER, bratu, quiet, slow, slow_except, tridiagonal

import jaxqn
from jaxqn import Status
from jaxqn.benchmarks._verdicts import FAMILIES, tally
from jaxqn.benchmarks._workloads import robertson_step, stiff
from jaxqn.interop.optimistix import QuasiNewton

NEWTON = jaxqn.Newton()
newton = functools.partial(quiet, jaxqn.solve, strategy=NEWTON)

# Each equation with a start, and its root or None.
SCALARS = {
    "a full step diverges": (jnp.arctan, 10.0, 0.0),
    "a full step gives NaN": (jnp.log, 30.0, 1.0),
    "the start is the root": (lambda x: x**2 - 2, 2**0.5, 2**0.5),
    "a root at zero": (lambda x: jnp.exp(x) - 1, 1.0, 0.0),
    "a tiny root": (lambda x: 1e40 * x**2 - 1, 3e-20, 1e-20),
    "no root": (lambda x: x**2 + 1e-6, 1.0, None),
    "an asymptote": (lambda x: jnp.exp(-x), 1.0, None),
    "underflow": (lambda x: jnp.exp(-(x**2)), 26.0, None),
    "beside a pole": (lambda x: 1 / (x - 1), 1 + 1e-14, None),
    "a jump": (lambda x: x - 1 + jnp.where(x > 1, 0.1, -0.1), 2.0, None),
    "a steep wave": (lambda x: 1.5 + jnp.sin(1e14 * x), 1.0, None),
}


@functools.cache
def scalar_solutions():
    functions, starts, _ = zip(*SCALARS.values(), strict=True)
    solve = functools.partial(newton, lambda x, kind: jax.lax.switch(kind, functions, x))
    return jax.jit(jax.vmap(solve))(jnp.array(starts), jnp.arange(len(starts)))


@pytest.mark.parametrize("name", SCALARS)
def test_it_finds_a_simple_root_and_claims_no_other(name):
    sol = jax.tree.map(lambda a: np.asarray(a)[list(SCALARS).index(name)], scalar_solutions())
    if (root := SCALARS[name][2]) is None:
        assert sol.status == Status.NEWTON_STUCK and "Auto()" in sol.message
        assert sol.num_jacobians <= 100
    else:
        assert sol.success and sol.x == pytest.approx(root, rel=1e-11, abs=1e-15 * (root == 0))


@slow_except("1-float32")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 3])
def test_an_asymptote_that_cancels_to_zero_is_no_root(n, dtype):
    def f(x, matrix):
        v = matrix @ (x - 2)
        return v.at[-1].set(jnp.sqrt(1 + v[-1] ** 2) - v[-1])

    random = np.random.default_rng(0)
    data = random.uniform(1, 3, (560, n)), random.normal(size=(560, n, n)) + 2 * np.eye(n)
    sol = jax.vmap(functools.partial(newton, f))(*(array.astype(dtype) for array in data))
    assert not sol.success.any()


@slow_except("mostly rootless-float32")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", FAMILIES)
def test_no_false_success_in_random_families(name, dtype):
    counts = tally(FAMILIES[name], dtype, 3, 2500, strategy=NEWTON)
    assert counts["false successes"] == 0
    assert counts["successes"] >= (0.3 if name == "mostly rootless" else 0.9) * 2500


@pytest.mark.parametrize("strategy", [NEWTON, pytest.param(jaxqn.Auto(), marks=slow)])
def test_stiff_steps_and_their_derivatives(strategy):
    def step(old, length):
        sol = jaxqn.solve(robertson_step, old, (old, length), strategy=strategy)
        return sol.x, sol

    old = stiff(200).x0
    slopes, sol = jax.jit(jax.vmap(jax.jacfwd(step, 1, has_aux=True), (0, None)))(old, 1.0)
    assert sol.success.all() and np.mean(sol.num_evals) < 15
    np.testing.assert_allclose(sol.x.sum(1), old.sum(1), rtol=1e-12)
    matrices, rates = jax.vmap(jax.jacfwd(robertson_step, (0, 2)), (0, 0, None))(sol.x, old, 1.0)
    expected = -np.linalg.solve(matrices, rates[..., None])[..., 0]
    np.testing.assert_allclose(slopes, expected, rtol=1e-7, atol=1e-14)


def test_pytrees_complex_numbers_and_aux():
    def f(x, a):
        return (x["z"] ** 2 - a * 1j, x["r"] ** 3 - x["z"].real), x["r"] + 1

    sol = newton(f, {"z": 1 + 0.5j, "r": 2.0}, 2.0, has_aux=True)
    assert sol.success and (sol.x["z"], sol.x["r"], sol.aux) == pytest.approx((1 + 1j, 1, 2))


def test_a_black_box_is_called_within_its_bounds_and_counted():
    box = RECORDER.use(lambda x: np.log(x) + 0.1 * x[::-1] - np.array([-4.0, 1.0]))
    sol = newton(box, np.array([5.0, 5.0]), bounds=(1e-3, 6.0))
    assert sol.success and np.abs(sol.residual).max() < 1e-11
    assert sol.num_evals == len(RECORDER.points)
    assert np.min(RECORDER.points) >= 1e-3 and np.max(RECORDER.points) <= 6


@slow
@pytest.mark.parametrize("method", METHODS)
def test_the_method_saves_jacobians_in_a_larger_system(method):
    sol = newton(tridiagonal, -np.ones(8), method=method)
    assert sol.success and sol.num_jacobians <= 3 < sol.num_steps


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_large_system_gets_sparse_factors(transform):
    sol = transform(lambda load: newton(bratu, jnp.zeros(20_000), load))(1.0)
    assert sol.success and sol.x.max() == pytest.approx(0.1405392144, rel=1e-6)


@slow
def test_steps_and_tell_reproduce_solve_also_from_a_pickle():
    x0 = -np.ones(3)
    state, whole = jaxqn.init(tridiagonal, x0, strategy=NEWTON), newton(tridiagonal, x0)
    while not state.done:
        state = jaxqn.step(tridiagonal, pickle.loads(pickle.dumps(state)), strategy=NEWTON)
    assert state.success and state.num_evals == whole.num_evals
    np.testing.assert_allclose(state.x, whole.x, rtol=1e-14)

    state, whole = jaxqn.begin(x0, strategy=NEWTON), newton(RECORDER.use(tridiagonal), x0)
    while not state.done:
        state = jaxqn.tell(state, tridiagonal(np.asarray(jaxqn.ask(state))))
    assert state.success and state.num_evals == whole.num_evals


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"jacobian": jax.jacfwd(tridiagonal), "trace": True},
        {"jacobian": "identity"},
        {"jacobian": 7 * np.eye(3)},
        {"jacobian": "finite-difference", "atol": np.full(3, 1e-10)},
    ],
    ids=["function", "identity", "matrix", "differences"],
)
def test_other_jacobians_and_a_warm_start(options):
    first = newton(tridiagonal, -np.ones(3), **options)
    second = newton(tridiagonal, first.x + 0.01, warm_start=first, **options)
    for sol in (first, second):
        assert sol.success and np.abs(tridiagonal(sol.x)).max() < 1e-10


def test_budgets_and_tolerances_end_the_solve():
    def solve(atol, evals, steps, start):
        x0 = jnp.full(2, start)
        return newton(lambda x: x**2 - 2, x0, atol=atol, max_evals=evals, max_steps=steps)

    cases = [(1e-3, 99, 99, 9), (0, 5, 99, 9), (0, 99, 2, 9), (0, 99, 99, 9), (0, 9, 9, np.nan)]
    sol = jax.vmap(solve)(*np.array(cases).T)
    expected = ["SUCCESS", "MAX_EVALS", "MAX_STEPS", "PRECISION_LIMIT", "NONFINITE_START"]
    assert [Status(int(code)).name for code in sol.status] == expected
    assert sol.num_evals[1] == 5 and sol.num_steps[2] == 2


def test_it_refuses_to_do_without_a_matrix():
    with pytest.raises(ValueError, match="neither limited_memory nor a preconditioner"):
        newton(tridiagonal, np.ones(3), limited_memory=True)


@slow
def test_as_the_root_finder_of_diffrax():
    def integrate(finder):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: -robertson_step(y, y, 1.0)),
            diffrax.Kvaerno3(root_finder=finder),
            *(0.0, 100.0, 2e-4, jnp.array([1.0, 0.0, 0.0])),
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-7),
        )

    ours, theirs = (
        integrate(QuasiNewton(1e-7, 1e-7, strategy=NEWTON)),
        integrate(optx.Newton(1e-7, 1e-7)),
    )
    np.testing.assert_allclose(ours.ys, theirs.ys, rtol=1e-4)
    assert ours.stats["num_steps"] <= 1.2 * theirs.stats["num_steps"]


@slow
def test_damping_solves_runs_that_full_steps_do_not():
    problem = jaxqn.problems.get("chebyquad", 6)
    full = optx.root_find(
        lambda x, _: problem.f(x), optx.Newton(1e-9, 1e-9), problem.x0, throw=False
    )
    assert not np.linalg.norm(problem.f(full.value)) < 1e-8
    assert newton(problem.f, problem.x0).success
