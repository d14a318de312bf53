import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import QUICK, RECORDER, compilations, quiet, shifted_tridiagonal, slow

import jaxqn
from jaxqn._jax.xla.platforms import shaped_for_cpu

SIZE = 37
# Three lanes have no root, one is not finite, and the far starts need the fallback.
OFFSETS = np.linspace(-0.3, 0.3, SIZE)
OFFSETS[[2, 3, 30]], OFFSETS[9] = -10, np.nan


@slow
@pytest.mark.parametrize(
    "n, options",
    [(3, {}), (40, {}), (40, {"limited_memory": True})],
    ids=["small", "dense", "limited"],
)
def test_the_answers_are_those_of_vmap(n, options):
    options = {"atol": 1e-10, **options}
    x0 = -np.ones((SIZE, n))
    x0[[5, 36]] = -300
    with pytest.warns(jaxqn.ConvergenceWarning, match="3 of 37: The solver stalled"):
        batch = jaxqn.solve_batch(shifted_tridiagonal, x0, OFFSETS, chunk_size=16, **options)
    mapped = jax.vmap(lambda x, a: jaxqn.solve(shifted_tridiagonal, x, a, **options))(x0, OFFSETS)
    assert jax.tree.structure(batch) == jax.tree.structure(mapped)
    np.testing.assert_array_equal(batch.status, mapped.status)
    np.testing.assert_array_equal(batch.num_evals[mapped.success], mapped.num_evals[mapped.success])
    np.testing.assert_allclose(batch.x[mapped.success], mapped.x[mapped.success], rtol=1e-9)


@slow
def test_axes_pytrees_aux_and_warm_starts():
    def f(x, own, shared, name):
        return {name: x["u"] ** 2 - own["a"] * shared}, x["u"].sum()

    def solve(shared, **options):
        args = ({"a": jnp.arange(1.0, 7).reshape(2, 3) ** 2}, shared, "gap")
        options |= {"in_axes": (None, (1, None, None)), "strategy": jaxqn.LiFukushima()}
        return jaxqn.solve_batch(f, {"u": jnp.ones(2)}, args, has_aux=True, **options)

    sol = solve(1.0)
    np.testing.assert_allclose(abs(sol.x["u"]), [[1, 4], [2, 5], [3, 6]])
    np.testing.assert_allclose(sol.aux, sol.x["u"].sum(axis=1))
    with compilations() as compiled:
        solve(4.0)
    assert not compiled
    assert solve(1.0, warm_start=sol).num_jacobians.tolist() == [0, 0, 0]


@slow
def test_jit_and_derivatives_with_failed_lanes():
    def loss(w, a):
        sol = jaxqn.solve_batch(
            lambda x, a: x**2 - jnp.sqrt(w * a), 1.0, a, in_axes=(None, 0), chunk_size=2, atol=1e-12
        )
        return jnp.where(sol.success, sol.x, 0).sum()

    a = jnp.array([1.0, -1.0, -1.0, -1.0, 16.0])
    by_w, by_a = jax.jit(jax.grad(loss, (0, 1)))(1.0, a)
    assert by_w == pytest.approx(3 / 4)
    np.testing.assert_allclose(by_a, [1 / 4, 0, 0, 0, 1 / 32])
    assert jax.jit(jax.hessian(loss))(1.0, a) == pytest.approx(-9 / 16)


def test_a_blackbox_is_called_only_for_unfinished_systems():
    box = RECORDER.use(lambda x, a: x**2 - a)
    sol = quiet(jaxqn.solve_batch, box, np.ones(3), np.array([1.0, 2.0, -1.0]), atol=1e-9)
    assert len(RECORDER.points) == sol.num_evals.sum()


def test_progress_bar_and_empty_batch(capsys):
    options = {"strategy": jaxqn.LiFukushima(), "atol": 1e-9}
    jaxqn.solve_batch(jnp.log, jnp.full(10, 2.0), chunk_size=4, progress=True, **options)
    jax.effects_barrier()
    assert "10/10" in capsys.readouterr().err
    assert jaxqn.solve_batch(jnp.log, jnp.ones((0, 3)), **options).x.shape == (0, 3)


def test_working_memory_does_not_grow_with_the_batch():
    def temporary_bytes(size):
        def solve(x0):
            sol = jaxqn.solve_batch(jnp.log, x0, strategy=jaxqn.LiFukushima(), atol=1e-9)
            return sol.x, sol.residual

        compiled = jax.jit(solve).lower(jax.ShapeDtypeStruct((size, 50), float)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    size = 100_000
    assert temporary_bytes(size) < size * 50 * 50 * 8 / 10


@slow
@pytest.mark.parametrize(
    "method, dtype",
    [
        pytest.param("auto", np.float32, id="f32", marks=pytest.mark.optimised),
        pytest.param("multipoint-secant", np.float64, id="f64", marks=pytest.mark.optimised),
    ],
)
def test_lanes_on_the_last_axis_agree_with_single_solves(method, dtype):
    def f(x, matrix, own):
        return (matrix @ x + x**3).at[0].add(-own), {"sum": x.sum(), "x": x}

    random, size = np.random.default_rng(0), 531  # Some chunks and a part of one.
    matrices = (np.eye(3) + 0.2 * random.normal(size=(size, 3, 3))).astype(dtype)
    own, uppers = random.uniform(1, 9, (2, size)).astype(dtype)

    def solve(matrix, own, upper):
        options = {"method": method, "has_aux": True, "bounds": (-4, upper), "atol": 1e-4}
        return quiet(jaxqn.solve, f, np.ones(3, dtype), (matrix, own), **options)

    batch = jax.vmap(solve)(matrices, own, uppers)
    assert batch.x.dtype == dtype and 0.8 < batch.success.mean() < 1
    assert np.all(batch.x <= uppers[:, None])
    np.testing.assert_array_equal(batch.aux["x"], batch.x)
    for i in np.flatnonzero(batch.num_jacobians == 0)[::20]:
        alone = solve(matrices[i], own[i], uppers[i])
        assert (batch.status[i], batch.num_evals[i]) == (alone.status, alone.num_evals)
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-5)


@slow
def test_every_block_and_group_reaches_its_own_systems():
    # More systems than a block holds, of which more than a group need the fallback.
    a = np.where(np.arange(40_001) % 7 == 3, -1, np.linspace(1, 9, 40_001))
    sol = jax.vmap(lambda a: jaxqn.solve(lambda x: x**2 - a, 1.0, atol=1e-9))(a)
    np.testing.assert_array_equal(sol.success, a > 0)
    np.testing.assert_array_equal(sol.num_evals > sol.num_jacobians, a < 0)
    np.testing.assert_allclose(sol.x[a > 0], np.sqrt(a[a > 0]), rtol=1e-9)
    assert len(set(sol.num_evals[a < 0].tolist())) == 1


@slow
def test_lanes_whose_limited_memories_are_not_equally_full():
    def solve(offset, warm=None, steps=100):
        options = {"limited_memory": 4, "atol": 1e-10, "warm_start": warm, "max_steps": steps}
        return quiet(jaxqn.solve, shifted_tridiagonal, -np.ones(6), offset, **options)

    offsets = np.array([0.0, 0.1, 0.2, 0.3])
    firsts = [solve(offset, steps=steps) for steps, offset in enumerate(offsets, start=1)]
    batch = jax.vmap(solve)(offsets, jax.tree.map(lambda *a: jnp.stack(a), *firsts))
    alone = list(map(solve, offsets, firsts))
    assert batch.num_evals.tolist() == [sol.num_evals for sol in alone] and batch.success.all()


def test_nested_batches_with_a_large_argument_on_one_axis():
    def root(table, a):
        options = {"strategy": jaxqn.LiFukushima(), "atol": 1e-9}
        return jaxqn.solve(lambda x: x**2 - a * table.mean(), 1.0, **options).x

    tables, a = np.ones((2, 500)) * [[1], [4]], np.array([1.0, 4.0, 9.0])
    roots = jax.vmap(jax.vmap(root, (None, 0)), (0, None))(tables, a)
    np.testing.assert_allclose(roots, [[1, 2, 3], [2, 4, 6]])


def test_a_batch_rule_that_cannot_be_differentiated_gets_differences():
    square = jax.custom_batching.custom_vmap(lambda x: x**2)
    square.def_vmap(lambda size, batched, x: (jax.pure_callback(np.square, x, x), True))
    options = {"strategy": jaxqn.TrustRegion(), "atol": 1e-10}
    sol = jax.vmap(lambda a: jaxqn.solve(lambda x: square(x) - a, 1.0, **options))(
        np.array([4.0, 9])
    )
    np.testing.assert_allclose(sol.x, [2, 3])


@pytest.mark.parametrize("across", [jax.lax.axis_index, lambda i: jax.lax.pmean(jnp.ones(()), i)])
def test_an_f_that_reaches_across_the_batch_is_refused_by_name(across):
    def root(a):
        return jaxqn.solve(lambda x: x - a - across("i") - jax.lax.pmean(x, "i") / 2, 1.0).x

    with pytest.raises(ValueError, match="axis 'i' of a vmap"):
        jax.vmap(root, axis_name="i")(np.ones(3))


def test_keys_of_the_lanes_give_their_own_roots_or_an_error():
    def roots(kind):
        keys = jax.random.split(jax.random.key(0, impl=kind), 70)
        solve = jax.vmap(lambda k: jaxqn.solve(lambda x: x - jax.random.normal(k), 1.0, **QUICK))
        return solve(keys).x, jax.vmap(jax.random.normal)(keys)

    np.testing.assert_allclose(*roots("threefry2x32"), atol=1e-6)
    with pytest.raises(ValueError, match="rbg key"):
        roots("rbg")


@slow
@pytest.mark.parametrize("method", ["auto", "broyden"])
def test_the_groups_of_an_accelerator_give_the_answers_of_single_solves(method):
    # Two in three have no root, and so fill more than one group.
    offsets = np.where(np.arange(111) % 3 == 0, np.linspace(-0.3, 0.3, 111), -10)

    def solve(offset):
        return quiet(jaxqn.solve, shifted_tridiagonal, -np.ones(2), offset, method=method)

    with shaped_for_cpu(False):
        batch = jax.vmap(solve)(offsets)
    alone = jax.lax.map(solve, offsets)
    np.testing.assert_array_equal(batch.success, offsets > -10)
    np.testing.assert_array_equal(batch.status, alone.status)
    np.testing.assert_allclose(batch.x[batch.success], alone.x[batch.success], rtol=1e-11)
    norms = (np.linalg.norm(sol.residual, axis=1) for sol in (batch, alone))
    np.testing.assert_allclose(*norms, rtol=0.01, atol=1e-11)
