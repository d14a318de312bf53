"""The options of `solve`."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import (
    COMBINATIONS,
    RECORDER,
    STRATEGIES,
    freudenstein,
    quiet,
    slow,
    slow_except,
    tridiagonal,
)

import jaxqn
from jaxqn import Status, problems

X0 = -np.ones(4)
ROOT = scipy.optimize.root(tridiagonal, X0, tol=1e-14).x


@slow_except("interpolation-Auto", "broyden-TrustRegion")
@pytest.mark.parametrize("method, strategy", COMBINATIONS)
def test_every_method_and_strategy_under_vmap(method, strategy):
    starts = jnp.array([[-1.2, 1.0], [2.0, 2.0], [0.5, -3.0]])
    f = problems.get("rosenbrock").f
    sol = jax.vmap(lambda x: jaxqn.solve(f, x, method=method, strategy=strategy, atol=1e-10))(
        starts
    )
    assert sol.success.all()
    np.testing.assert_allclose(sol.x, 1, atol=1e-9)


@slow_except("LiFukushima")
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_exact_first_jacobian_solves_a_linear_system_in_one_step(strategy):
    matrix, b = np.array([[2.0, 1.0], [-4.0, 3.0]]), np.array([1.0, 2.0])
    for jacobian, evals, jacobians in [
        (matrix, 2, 0),
        (lambda x, b: matrix, 2, 1),
        ("autodiff", 3, 1),
        ("finite-difference", 4, 1),
    ]:
        sol = jaxqn.solve(
            lambda x, b: matrix @ x - b, [1, 1], b, strategy=strategy, jacobian=jacobian, atol=1e-6
        )
        assert (sol.num_steps, sol.num_evals, sol.num_jacobians) == (1, evals, jacobians)
        np.testing.assert_allclose(sol.x, [0.1, 0.8], atol=1e-6)


@slow
def test_jacobians_as_pytrees_lists_and_complex_matrices():
    def f(x):
        return {"p": 2 * x["a"] + x["b"].sum() - 1, "q": 3 * x["b"] - x["a"] * jnp.arange(2.0)}

    x0 = {"a": 1.0, "b": jnp.ones(2)}
    assert jaxqn.solve(f, x0, jacobian=jax.jacobian(f), atol=1e-12).num_steps == 1
    sol = jaxqn.solve(
        lambda x: [x[0] + 2 * x[1] - 1, x[1] - 1],
        [1, 3],
        jacobian=lambda x: [[1, 2], [0 * x[0], jnp.ones(())]],
        atol=1e-12,
    )
    assert sol.num_steps == 1
    assert jaxqn.solve(lambda z: (1 + 2j) * z - 3, 1j, jacobian=1 + 2j, atol=1e-12).num_steps == 1


def test_differences_repair_a_derivative_that_is_nan():
    def f(x):
        return jnp.where(x > 0, jnp.sqrt(x), x) + 2

    assert jaxqn.solve(f, -1.0, strategy=jaxqn.TrustRegion()).x == pytest.approx(-2)


@slow
def test_a_function_with_only_a_reverse_derivative():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

    def root(a):
        return jaxqn.solve(lambda x: cube(x) - a, 1.0, jacobian="autodiff").x

    assert jax.value_and_grad(root)(8.0) == pytest.approx((2, 1 / 12))


@slow_except("x04")
@pytest.mark.parametrize(
    "x0",
    [
        1,
        np.float32(1),
        np.ones((2, 1, 2), int),
        [[1, 2], [3, 4]],
        {"a": (1.0, None, jnp.ones(2, jnp.float32)), "b": [1 + 0j, jnp.zeros(0)]},
    ],
)
def test_the_structure_and_dtypes_of_x_are_kept(x0):
    sol = jaxqn.solve(lambda x: jax.tree.map(lambda a: a**2 - 4, x), x0)
    like = jax.tree.map(lambda a: 1.0 * jnp.asarray(a), np.array(x0) if type(x0) is list else x0)
    assert jax.tree.structure(sol.x) == jax.tree.structure(like)
    for leaf, start in zip(jax.tree.leaves(sol.x), jax.tree.leaves(like), strict=True):
        assert (leaf.shape, leaf.dtype) == (start.shape, start.dtype)
        np.testing.assert_allclose(leaf, 2, rtol=1e-5)


@slow
def test_args_of_every_kind():
    def f(x, count, name, function, flag, table):
        return sum(function(x) for _ in range(count)) - table[name] * (2 if flag else 1)

    sol = jaxqn.solve(f, 1.0, (3, "b", jnp.exp, True, {"b": np.array(3.0)}))
    assert sol.x == pytest.approx(np.log(2))
    line = collections.namedtuple("line", "slope offset")(2.0, 1.0)
    sol = jaxqn.solve(lambda x, p: p.slope * x - p.offset, 1.0, line)
    assert sol.x == pytest.approx(0.5)


def test_aux_belongs_to_the_returned_point():
    for max_steps in (2, 100):
        sol = quiet(
            jaxqn.solve,
            lambda x: (x**3 - 2, {"x": x, "n": 7}),
            5.0,
            has_aux=True,
            max_steps=max_steps,
        )
        assert sol.aux == {"x": sol.x, "n": 7}


def test_trace():
    sol = jaxqn.solve(tridiagonal, X0, method="interpolation", atol=1e-9, trace=True, max_steps=30)
    trace, end = sol.trace, int(sol.num_steps)
    assert trace.residual_norm.shape == (31,)
    assert trace.residual_norm[0] == pytest.approx(np.linalg.norm(tridiagonal(X0)))
    assert trace.residual_norm[end] == pytest.approx(np.linalg.norm(sol.residual))
    np.testing.assert_array_equal(trace.num_evals[: end + 1], np.arange(2, sol.num_evals + 1))
    assert trace.step_length[end] == 1 and 1 < trace.history_size.max() <= 3
    assert (
        np.isnan(trace.residual_norm[end + 1 :]).all() and (trace.num_evals[end + 1 :] == -1).all()
    )


@slow_except("Auto-False")
@pytest.mark.parametrize("limited_memory", [False, True])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_budgets_hold_and_the_best_point_comes_back(strategy, limited_memory):
    options = {"strategy": strategy, "limited_memory": limited_memory}
    for f in (freudenstein, lambda x: x**2 - 2):
        for budget in [*range(1, 32), *range(32, 200, 7)]:
            sol = quiet(jaxqn.solve, RECORDER.use(f), [0.5, -2.0], max_evals=budget, **options)
            assert len(RECORDER.points) == sol.num_evals <= budget
            if not sol.success:
                assert sol.status == Status.MAX_EVALS or sol.num_evals < budget
                least = np.nanmin(np.linalg.norm(RECORDER.values, axis=1))
                assert np.linalg.norm(f(np.asarray(sol.x))) == pytest.approx(least, rel=1e-12)
    for steps in (0, 3):
        sol = quiet(
            jaxqn.solve, RECORDER.use(freudenstein), [0.5, -2.0], max_steps=steps, **options
        )
        assert (sol.status, sol.num_steps) == (Status.MAX_STEPS, steps)


@slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_f_is_never_evaluated_outside_the_bounds(strategy):
    random, solved = np.random.default_rng(0), 0
    for case in range(30):
        lower, upper = ROOT - random.choice([0, 1e-9, 0.1, 2], (2, 4)) * [[1], [-1]]
        if case % 3 == 0:
            lower, upper = lower + 3, upper + 3
        options = {"strategy": strategy, "bounds": (lower, upper), "limited_memory": case % 5 == 4}
        sol = quiet(jaxqn.solve, RECORDER.use(tridiagonal), random.normal(size=4), **options)
        assert np.all((lower <= RECORDER.points) & (RECORDER.points <= upper))
        assert not sol.success or np.linalg.norm(sol.residual) < 1e-9
        solved += sol.success
    assert solved >= (17 if strategy == jaxqn.Auto() else 10)


@slow
def test_bounds_choose_a_root_and_may_be_pytrees():
    def f(x):
        return jax.tree.map(lambda a: a**2 - 4, x)

    sol = jaxqn.solve(
        f, {"a": 1.0, "b": jnp.ones(2)}, bounds=({"a": None, "b": 0}, {"a": -1, "b": 9})
    )
    assert sol.x["a"] == pytest.approx(-2) and np.allclose(sol.x["b"], 2)


@slow
def test_a_root_on_a_bound_and_a_root_just_beyond():
    def solve(shift):
        return quiet(jaxqn.solve, lambda x, a: jnp.sqrt(x) + x + a, 1.0, shift, bounds=(0, None))

    assert solve(0.0).success and solve(0.0).x == 0
    assert not solve(1e-9).success


@slow
def test_traced_bounds_that_cross_give_a_status():
    lowers = jnp.array([0.0, 5.0])
    sol = jax.vmap(lambda a: jaxqn.solve(lambda x: x - 3, 1.0, bounds=(a, 3), atol=0.1))(lowers)
    assert sol.status.tolist() == [Status.SUCCESS, Status.INVALID_BOUNDS]


def test_rtol_alone_can_end_a_solve_early():
    sol = jaxqn.solve(tridiagonal, X0, rtol=1e-2)
    assert 1e-6 < np.linalg.norm(sol.residual) <= 1e-2 * np.linalg.norm(tridiagonal(X0))


def test_fixed_point():
    sol = jaxqn.fixed_point(lambda x, a: (a * jnp.cos(x), 2 * x), 1.0, 1.0, has_aux=True)
    assert (sol.x, sol.aux) == pytest.approx((0.7390851332151607, 1.4781702664303214))


@slow
def test_a_failure_warns_at_the_call_and_not_under_jit():
    with pytest.warns(jaxqn.ConvergenceWarning, match="Choose an x0") as caught:
        jaxqn.solve(jnp.log, -1.0, strategy=jaxqn.LiFukushima())
    assert caught[0].filename == __file__
    sol = jax.jit(lambda: jaxqn.solve(jnp.log, -1.0, strategy=jaxqn.LiFukushima()))()
    assert sol.status == Status.NONFINITE_START
    assert len({status.message for status in Status}) == len(Status)


def test_solutions_print_briefly():
    def solve(x0):
        return jaxqn.solve(jnp.log, x0, strategy=jaxqn.LiFukushima(), atol=1e-9)

    single, batch = repr(solve(jnp.full(50, 2.0))), repr(jax.vmap(solve)(jnp.array([2.0, 3, -1])))
    assert "SUCCESS" in single and "evaluations" in single and len(single) < 300
    assert "3 systems" in batch and "2 SUCCESS, 1 NONFINITE_START" in batch
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(solve, 2.0))
