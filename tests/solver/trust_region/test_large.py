"""The limited-memory model."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, RECORDER, STRATEGIES, bratu, poisson, slow, slow_except, tridiagonal

import jaxqn
from jaxqn import problems
from jaxqn.benchmarks import _maps


@slow_except("broyden")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_large_system_through_restarts(method):
    sol = jaxqn.solve(tridiagonal, -jnp.ones(20_000), method=method, atol=1e-9, limited_memory=5)
    assert np.linalg.norm(tridiagonal(sol.x)) <= 1e-9
    assert 5 < sol.num_steps < sol.num_evals < 60


@slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_preconditioner_makes_the_work_independent_of_size(strategy):
    options = {"strategy": strategy, "preconditioner": lambda v: poisson(v) / 1e8, "atol": 1e-4}
    sol = jaxqn.solve(lambda u: 1e8 * bratu(u, 3.0), jnp.zeros(10_000), **options)
    assert sol.num_evals < 25
    assert sol.x.max() == pytest.approx(0.6401, rel=1e-3)


@slow
def test_a_preconditioner_of_the_wrong_sign_is_survived():
    sol = jaxqn.solve(bratu, jnp.zeros(2000), 3.0, preconditioner=lambda v: -1e3 * poisson(v))
    assert sol.x.max() == pytest.approx(0.6401, rel=1e-3)


@slow
@pytest.mark.parametrize("opaque", [False, True])
def test_the_matrix_free_fallback(opaque):
    def rosenbrock(x):
        xp = x.__array_namespace__()
        return xp.stack([1 - x[::2], 10 * (x[1::2] - x[::2] ** 2)], axis=1).ravel()

    x0 = np.tile([-1.2, 1.0], 1000) + np.random.default_rng(0).uniform(-0.01, 0.01, 2000)
    np.testing.assert_allclose(
        jaxqn.solve(RECORDER.use(rosenbrock) if opaque else rosenbrock, x0, limited_memory=True).x,
        1,
    )


def test_a_medium_system_falls_back_on_dense_matrices():
    p = problems.get("discrete_boundary_value", 500)
    sol = jaxqn.solve(p.f, p.x0, atol=1e-12)
    assert sol.num_jacobians >= 1 and sol.num_evals < 100


def test_the_default_test_passes_on_many_float32_unknowns():
    sol = jaxqn.solve(tridiagonal, -jnp.ones(300_000, jnp.float32))
    assert np.abs(sol.residual).max() < 1e-4 and sol.num_evals < 100


@slow_except("Auto-77*")
@pytest.mark.parametrize("n, options", [(4321, {"sparsity": None}), (77, {"limited_memory": True})])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_square_array_anywhere(strategy, n, options):
    def peak(load):
        return jaxqn.solve(bratu, jnp.zeros(n), load, strategy=strategy, **options).x.max()

    shapes = set(re.findall(r"f64\[([\d,]+)\]", str(jax.make_jaxpr(jax.value_and_grad(peak))(1.0))))
    assert f"16,{n}" in shapes
    assert max(np.prod([int(size) for size in shape.split(",")]) for shape in shapes) <= 41 * n


def test_a_large_blackbox_gets_a_deep_window_that_can_spare_its_jacobian():
    g, x0 = _maps.value_iteration(np.random.default_rng(0), 1296)
    sol = jaxqn.solve(RECORDER.use(lambda x: x - g(x)), x0, atol=1e-8)
    assert sol.num_jacobians == 0 and sol.num_evals < 200 and len(sol._warm.model.u) == 16
