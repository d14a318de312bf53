"""Run by `test_devices.py`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import METHODS, QUICK, STRATEGIES, bratu, cube, doubled_thrice

import jaxqn


def make_mesh(kind, shape=(4,)):
    return jax.make_mesh(shape, ("a", "b")[: len(shape)], axis_types=(kind,) * len(shape))


@pytest.mark.parametrize(
    "kind, shape, size, n",
    [(AxisType.Auto, (4,), 8, 1), (AxisType.Explicit, (2, 2), 35, 40), (AxisType.Auto, (4,), 3, 1)],
)
def test_a_batch_of_any_size_is_split(kind, shape, size, n):
    a = jnp.arange(1.0, size + 1) ** 2

    def roots(w):
        options = {"in_axes": (None, (0, None)), "mesh": make_mesh(kind, shape), "atol": 1e-11}
        return jaxqn.solve_batch(lambda x, a, w: x**2 - w * a, jnp.ones(n), (a, w), **options).x

    if size == 8:
        assert len({shard.index[0].start for shard in roots(1.0).addressable_shards}) == 4
    total, slope = jax.jit(jax.value_and_grad(lambda w: roots(w).sum()))(1.0)
    assert total == pytest.approx(n * size * (size + 1) / 2)
    assert slope == pytest.approx(total / 2)


@pytest.mark.parametrize("size", [8, 5])
def test_a_batch_under_an_explicit_mesh(size):
    mesh, a = make_mesh(AxisType.Explicit), np.arange(1.0, size + 1)
    with jax.set_mesh(mesh):
        sol = jaxqn.solve_batch(
            lambda x, a: x**2 - a, a, a**2 * 4, mesh=mesh, strategy=STRATEGIES[2]
        )
    np.testing.assert_allclose(sol.x, 2 * a)


@pytest.mark.parametrize("limited_memory", [False, True])
@pytest.mark.parametrize("method, strategy", list(zip(METHODS[1:], STRATEGIES, strict=True)))
def test_solve_under_shard_map(method, strategy, limited_memory):
    options = {"method": method, "strategy": strategy, "limited_memory": limited_memory}

    @jax.shard_map(mesh=make_mesh(AxisType.Auto), in_specs=(P("a"), P()), out_specs=P("a"))
    def roots(a, w):
        return jaxqn.solve(lambda x: x**2 - w * a, jnp.ones(2), **options).x

    a = jnp.arange(1.0, 9) ** 2
    assert jax.jit(jax.value_and_grad(lambda w: roots(a, w).sum()))(1.0) == pytest.approx((36, 18))


@pytest.mark.parametrize("g, slope", [(cube, 3), (doubled_thrice, 8)], ids=["vjp", "loop"])
def test_an_f_with_one_mode_has_both_on_a_mesh(g, slope):
    def total(w):
        options = {"mesh": make_mesh(AxisType.Auto), "in_axes": (0, None), **QUICK}
        return jaxqn.solve_batch(lambda x, w: x - g(w), np.ones(4), w, **options).x.sum()

    both = jax.jit(lambda w: (jax.grad(total)(w), jax.jacfwd(total)(w)))
    assert both(1.0) == pytest.approx((4 * slope, 4 * slope))


def test_a_pattern_is_detected_under_shard_map():
    def solve(loads):
        options = {"mesh": make_mesh(AxisType.Auto), "strategy": STRATEGIES[1], "atol": 1e-12}
        return jaxqn.solve_batch(bratu, np.zeros((4, 1100)), loads, **options)

    factors = jax.eval_shape(solve, jnp.ones(4))._warm.factors
    assert factors.values.shape == (4, 3 * 1100 - 2)


@pytest.mark.parametrize("method", ["auto", "multipoint-secant", "interpolation"])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_x_stays_sharded(kind, method):
    mesh, shape = make_mesh(kind), (400, 10)
    sharding = NamedSharding(mesh, P("a"))
    b = jax.device_put(np.random.default_rng(0).uniform(1, 2, shape), sharding)

    def solve(b):
        return jaxqn.solve(lambda x: x + jnp.tanh(x) + x.mean() - b, 0 * b, method=method)

    with jax.set_mesh(mesh):
        compiled = jax.jit(solve).lower(b).compile()
        sol = compiled(b)
        if method == "auto":
            gradient = jax.jit(jax.grad(lambda b: solve(b).x.sum()))(b)
            assert np.all(np.asarray(gradient) > 0)
    assert sol.success and sol.x.sharding.is_equivalent_to(sharding, 2)
    assert not re.search(r"\[(\d+,)?(4000|400,10)\]", compiled.as_text().split("\n", 1)[1])


FRONTS = {
    "solve_scalar": lambda a, w: jaxqn.solve_scalar(lambda x: x**2 - w * a, bracket=(0 * a, 9)),
    "fixed_point": lambda a, w: jaxqn.fixed_point(lambda x: (x + w * a / x) / 2, jnp.ones(2)),
    "steady_state": lambda a, w: jaxqn.steady_state(lambda x: w * a - x**2, jnp.ones(2)),
}


@pytest.mark.parametrize("name", FRONTS)
def test_other_functions_under_shard_map(name):
    @jax.shard_map(mesh=make_mesh(AxisType.Auto), in_specs=(P("a"), P()), out_specs=P("a"))
    def roots(a, w):
        return FRONTS[name](a, w).x

    a = jnp.arange(1.0, 9) ** 2
    assert jax.jit(jax.value_and_grad(lambda w: roots(a, w).sum()))(1.0) == pytest.approx((36, 18))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_iteration_stays_sharded(kind):
    mesh = make_mesh(kind)
    sharding = NamedSharding(mesh, P("a"))
    b = jax.device_put(np.random.default_rng(0).uniform(1, 2, 4000), sharding)
    with jax.set_mesh(mesh):
        solve = jax.jit(lambda b: jaxqn.fixed_point(lambda x: 0.9 * jnp.sin(x) + b, 0 * b))
        compiled = solve.lower(b).compile()
        sol = compiled(b)
    assert sol.success and sol.x.sharding.is_equivalent_to(sharding, 1)
    assert not re.search(r"\[(\d+,)?4000\]", compiled.as_text().split("\n", 1)[1])
