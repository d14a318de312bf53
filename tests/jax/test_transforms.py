"""Solves inside JAX programs, and what they compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    COMBINATIONS,
    METHODS,
    STRATEGIES,
    compilations,
    quiet,
    shifted_tridiagonal,
    slow,
    slow_except,
)

import jaxqn

X0 = -np.ones(3)
SMOOTHING = np.random.default_rng(0).uniform(0, 0.02, (32, 32)).astype(np.float32)
TALL = np.full((1024, 32), 1e-3, np.float32)
sorted_slope = jax.custom_jvp(lambda x: x**2)
sorted_slope.defjvp(lambda x, t: (x[0] ** 2, 2 * jnp.sort(x[0]) * t[0]))


@slow
def test_vmap_over_starts_args_tolerances_and_sigma():
    def solve(x0, offset, atol, sigma):
        method = jaxqn.Interpolation(sigma)
        return quiet(jaxqn.solve, shifted_tridiagonal, x0, offset, atol=atol, method=method)

    lanes = (
        jnp.array([X0, 2 * X0, X0 / 2]),
        jnp.array([0.1, 0.0, -0.2]),
        jnp.array([1e-3, 1e-6, 1e-10]),
        jnp.array([0.9, 0.1, 0.01]),
    )
    batch = jax.vmap(solve)(*lanes)
    for i in range(3):
        alone = solve(*(lane[i] for lane in lanes))
        assert batch.num_evals[i] == alone.num_evals
        np.testing.assert_allclose(batch.x[i], alone.x, rtol=1e-11)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "options", [{}, {"trace": True}, {"limited_memory": 3}], ids=["one kernel", "dense", "limited"]
)
def test_a_lane_does_not_depend_on_its_neighbours(options):
    solve = jax.jit(jax.vmap(lambda x, a: jaxqn.solve(shifted_tridiagonal, x, a, **options)))
    starts = jnp.array([X0, 50 * X0, X0, X0])
    calm = solve(starts, jnp.array([0.1, 0.2, 0.0, 0.0]))
    wild = solve(starts, jnp.array([0.1, 0.2, jnp.nan, -10.0]))
    assert wild.success.tolist() == [True, True, False, False]
    for a, b in zip(jax.tree.leaves(calm), jax.tree.leaves(wild), strict=True):
        np.testing.assert_array_equal(a[:2], b[:2])


@slow
def test_nested_vmap_inside_scan_and_cond():
    def root(x0, a):
        return jaxqn.solve(lambda x: x**2 - a, x0, atol=1e-12).x

    grid = jax.vmap(jax.vmap(root, (0, None)), (None, 0))

    def advance(total, k):
        roots = jax.lax.cond(
            k > 1,
            lambda: grid(jnp.array([1.0, -1.0]), k * jnp.array([1.0, 4.0])),
            lambda: total * 0,
        )
        return total + roots, None

    total = jax.lax.scan(advance, jnp.zeros((2, 2)), jnp.array([1.0, 4.0, 9.0]))[0]
    np.testing.assert_allclose(total, [[5, -5], [10, -10]])


@slow
@pytest.mark.parametrize(
    "inner",
    [
        lambda x: jax.lax.fori_loop(0, 20, lambda _, y: y + 0.05 * jnp.sin(y), x),
        lambda x: jnp.cumsum(jnp.eye(32) @ x) + x.at[3].set(0.0) + jnp.sort(x),
        lambda x: jnp.real((x + 1j) ** 2) / 9 + jnp.outer(x, x).mean(0) / 9 + jax.nn.softplus(x),
        lambda x: x + jnp.cumsum(x) / 50 + jnp.tanh(jnp.outer(x, x) @ SMOOTHING @ x) / 99,
        lambda x: x + SMOOTHING @ x + SMOOTHING @ x**2 + x @ SMOOTHING + x @ x / 99,
        lambda x: x + jax.lax.dynamic_update_slice(x, x[:2], (jnp.int32(x[0]),)) / 9,
        lambda x: x.at[1:].add(x[:-1] / 9).at[jnp.int32(x[9])].add(x[5] / 9).at[99].set(0.0),
        sorted_slope,
        lambda x: jax.lax.reduce(TALL * x, np.float32(0), lambda a, b: a + b, (0,)),
    ],
    ids=[
        "loop",
        "library",
        "complex",
        "matrices",
        "vectors",
        "update",
        "scatter",
        "rule",
        "reduce",
    ],
)
def test_jit_and_vmap_with_all_kinds_of_operations(inner):
    root = jnp.linspace(1, 2, 32, dtype=jnp.float32)

    def solve(x0):
        return jaxqn.solve(lambda x: inner(x) - inner(root), x0, atol=1e-4, strategy=STRATEGIES[2])

    assert jax.jit(solve)(root + 0.1).success
    batch = jax.vmap(solve)(root + jnp.array([[0.1], [-0.1]], jnp.float32))
    np.testing.assert_allclose(batch.x - root, 0, atol=1e-3)


def test_new_values_compile_nothing():
    def solve(x0, offset, power, atol, sigma, budget, lower):
        return jaxqn.solve(
            lambda x, a, k: jax.nn.relu(x) ** k - a,
            x0,
            (offset, power),
            atol=atol,
            method=jaxqn.GaySchnabel(sigma),
            max_evals=budget,
            bounds=(lower, None),
        )

    for function in (solve, jax.jit(solve)):
        with compilations() as first:
            function(1.0, 2.0, 2.0, 1e-6, 0.1, 100, 0.0)
        with compilations() as second:
            x = function(1.5, 8.0, 3.0, 1e-9, 0.2, 200, 0.5).x
        assert first and not second
        assert x == pytest.approx(2)


def test_a_changed_closure_is_noticed():
    class Model:
        def __call__(self, x):
            return jax.lax.cond(True, lambda: self.slope * x, lambda: x) - self.target

    model = Model()
    for model.slope, model.target in [(1.0, np.ones(2)), (1.0, np.full(2, 3.0)), (2.0, np.ones(2))]:
        x = jaxqn.solve(model, np.zeros(2), atol=1e-9).x
        np.testing.assert_allclose(x, model.target / model.slope)


def test_f_is_traced_once_and_nothing_leaks():
    calls = []

    def total(a):
        return jaxqn.solve(lambda x: calls.append(None) or x**2 - a, 1.0).x

    with jax.checking_leaks():
        jax.make_jaxpr(jax.grad(total))(2.0)
    assert len(calls) == 1


@slow_except("broyden-Auto")
@pytest.mark.parametrize("method, strategy", COMBINATIONS)
def test_lowering_for_accelerators(method, strategy):
    # Each method and each strategy meets each size, and so each kind of storage.
    n = (4, 200, 2000)[(METHODS.index(method) + STRATEGIES.index(strategy)) % 3]

    def loss(offsets):
        def root(offset):
            x0 = -jnp.ones(n, jnp.float32)
            return jaxqn.solve(shifted_tridiagonal, x0, offset, method=method, strategy=strategy).x

        return jax.vmap(root)(offsets).sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])
    text = exported(jax.ShapeDtypeStruct((5,), jnp.float32)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_batch_lowers_for_accelerators(platform):
    def loss(a):
        return jaxqn.solve_batch(shifted_tridiagonal, -jnp.ones((64, 40)), a, chunk_size=16).x.sum()

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=[platform])(jnp.zeros(64))
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("limited_memory", [False, True])
@pytest.mark.parametrize("method, strategy", list(zip(METHODS, STRATEGIES * 2, strict=False)))
def test_strict_promotion_rules_are_met(method, strategy, limited_memory):
    def root(a):
        options = {"method": method, "strategy": strategy, "limited_memory": limited_memory}
        return jaxqn.solve(lambda x: x**2 - a, a, bounds=(0, 9), trace=True, **options).x.sum()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(jax.grad(root), jnp.ones(20, jnp.float32)).dtype == jnp.float32


def test_a_paper_step_factorises_nothing():
    options = {"strategy": STRATEGIES[2], "atol": 1e-9}

    def program(jacobian, method):
        settings = options | {"jacobian": jacobian, "method": method}
        return jax.jit(lambda x: jaxqn.solve(jnp.sin, x, **settings)).lower(jnp.ones(40)).as_text()

    assert "lapack" in program("autodiff", "auto")
    assert not any("lapack" in program("identity", method) for method in METHODS)
