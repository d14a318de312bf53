"""`fixed_point`, and the strategy `Iteration`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, RECORDER, quiet, slow

import jaxqn
from jaxqn import Iteration, Status, fixed_point
from jaxqn.benchmarks import _iterations
from jaxqn.benchmarks._maps import MAPS
from jaxqn.benchmarks._sparse_systems import SYSTEMS

ALONE = Iteration(fallback=False)


def iterated(g, x, steps):
    for _ in range(steps):
        x = g(x)
    return x


def small_lasso(dtype=np.float64):
    a = np.random.RandomState(1).randn(12, 24) / 12**0.5
    a, b, t = (v.astype(dtype) for v in (a, a[:, 0] + a[:, 1], np.linalg.norm(a, 2) ** -2))

    def g(x):
        xp, z = x.__array_namespace__(), x - t * a.T @ (a @ x - b)
        return xp.sign(z) * xp.maximum(xp.abs(z) - 0.02 * t, 0)

    return g


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_map_with_kinks_ends_at_the_limit_of_plain_iteration(dtype):
    g, x0 = small_lasso(dtype), np.zeros(24, dtype)
    limit = iterated(small_lasso(), np.zeros(24), 3000)
    for sol in (jax.jit(lambda x: fixed_point(g, x))(x0), fixed_point(RECORDER.use(g), x0)):
        assert sol.success and sol.num_evals < 200 and sol.x.dtype == dtype
        np.testing.assert_allclose(sol.x, limit, atol=1e3 * np.finfo(dtype).eps ** 0.9)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_fixed_point_that_repels_is_left(dtype):
    for x0 in (0.2, 1e-3, 1e-9):
        sol = fixed_point(RECORDER.use(lambda x: x + 0.5 * x * (1 - x)), np.array([x0], dtype))
        assert sol.x == pytest.approx(1, rel=1e-5) and sol.num_evals < 60


@slow
def test_a_long_way_up_from_a_point_that_repels_is_no_stall():
    rates = np.geomspace(0.002, 0.9, 60)
    sol = fixed_point(RECORDER.use(lambda x: x + rates * x * (1 - x)), np.full(60, 1e-6))
    np.testing.assert_allclose(sol.x, 1, rtol=1e-7)


@slow
def test_several_unknowns_leave_their_repelling_points():
    random = np.random.default_rng(0)
    rates, x0 = random.uniform(0.1, 0.8, (300, 4)), random.uniform(0.01, 0.3, (300, 4))
    sol = jax.vmap(lambda x, k: fixed_point(lambda x: x + k * x * (1 - x), x))(x0, rates)
    np.testing.assert_allclose(sol.x, 1, rtol=1e-9)
    assert sol.success.all() and np.median(sol.num_evals) < 40


@pytest.mark.parametrize(
    "g, x0, root",
    [
        (lambda x: 3.9 * x * (1 - x), 0.6, 1 - 1 / 3.9),
        (lambda x: 2 * x - 1, 0, 1),
        (lambda x: np.exp(x) - 2, 2, None),
        (lambda x: -x, 1, 0),
    ],
)
def test_where_no_fixed_point_attracts_one_is_still_found(g, x0, root):
    sol = fixed_point(RECORDER.use(g), [x0])
    assert sol.x == pytest.approx(g(np.asarray(sol.x)) if root is None else root, abs=1e-11)
    assert sol.num_evals < 200


@slow
def test_plain_steps_from_the_start_are_the_last_resort():
    orbit = np.cumsum(np.random.default_rng(0).integers(1000, 2000, 5000)).tolist()

    def solve(length, **options):
        """Only the orbit is in the domain, and |x - g(x)| never falls until its end."""
        after = dict(zip(orbit, [*orbit[1:length], orbit[length - 1]], strict=False))
        g = RECORDER.use(lambda x: np.array([after.get(x[0], np.nan)], float))
        return quiet(fixed_point, g, orbit[:1], atol=1e-9, **options)

    sol = solve(900)
    assert sol.x == orbit[899] and sol.success and sol.num_evals == len(RECORDER.points)
    assert solve(900, strategy=ALONE).status == Status.SEARCH_STUCK
    endless = solve(5000)
    assert not endless.success and endless.num_evals <= 1000 + 2500 + 1000
    assert solve(900, max_evals=400).num_evals == 400


@slow
def test_an_iteration_that_hardly_moves_gets_sparse_factors():
    system = SYSTEMS["bus-engines"][0](2000)
    sol = fixed_point(lambda x: x - system.f(x), system.x0)
    assert sol.num_jacobians > 0 and sol.num_evals < 600


@pytest.mark.parametrize(
    "names, seeds, most",
    [
        (["lasso", "h equation", "mean field", "tomography"], [7], 1.1),
        pytest.param(list(MAPS), [10, 11], 0.85, marks=slow),
    ],
    ids=["some", "all"],
)
def test_it_needs_fewer_calls_than_anderson_and_plain_iteration(names, seeds, most):
    solvers = [_iterations.anderson, _iterations.ours]
    rows = [_iterations.costs(name, seed, solvers) for name in names for seed in seeds]
    plain, anderson, ours = np.transpose(rows)
    assert np.all((ours > 0) & (ours < plain))
    ratios = (ours / anderson)[(anderson > 0) & (anderson < np.inf)]
    assert ratios.max() < 2 and np.exp(np.log(ratios).mean()) < most


def test_an_explicit_choice_keeps_its_meaning():
    def g(x):
        return x + 0.5 * x * (1 - x)

    for options in ({"strategy": jaxqn.Auto()}, {"method": "auto"}, {"jacobian": "auto"}):
        sol = fixed_point(RECORDER.use(g), [0.2], **options)
        same = jaxqn.solve(RECORDER.use(lambda x: x - g(x)), [0.2], **options)
        assert (sol.x, sol.num_evals) == (same.x, same.num_evals)
    with pytest.raises(ValueError, match="preconditioner into g"):
        fixed_point(g, 0.2, strategy=Iteration(), preconditioner=jnp.negative)
    with pytest.raises(ValueError, match="memory must be positive"):
        Iteration(memory=-1)


def test_with_no_memory_the_steps_are_plain():
    sol = fixed_point(RECORDER.use(np.cos), [1.0], strategy=Iteration(memory=0))
    np.testing.assert_allclose(RECORDER.points[1:50], RECORDER.values[:49], rtol=1e-15)
    assert sol.x == pytest.approx(0.7390851332151607, rel=1e-11)


@slow
def test_ask_and_tell_visit_the_same_points():
    g = small_lasso()
    sol = fixed_point(RECORDER.use(g), np.zeros(24))
    state = jaxqn.begin(np.zeros(24), strategy=Iteration())
    while not state.done:
        x = np.asarray(jaxqn.ask(state))
        state = jaxqn.tell(state, x - g(x))
    assert state.success and state.num_evals == sol.num_evals
    np.testing.assert_array_equal(state.x, sol.x)


@slow
@pytest.mark.parametrize("n", [5, 150])
def test_lanes_pytrees_bounds_aux_warm_starts_and_gradients(n):
    weights = np.random.default_rng(0).normal(0, 0.9 / n**0.5, (n, n))

    def solve(bias, warm=None):
        def g(x):
            return {"z": jnp.tanh(weights @ x["z"] + bias)}, x["z"].sum()

        x0 = {"z": np.zeros(n)} if warm is None else warm.x
        options = {"has_aux": True, "bounds": (-1, 1), "warm_start": warm, "strategy": ALONE}
        return fixed_point(g, x0, atol=1e-11, **options)

    biases = np.random.default_rng(1).normal(size=(6, n)) * np.geomspace(0.1, 9, 6)[:, None]
    biases[2] = np.nan
    batch, alone = jax.vmap(solve)(biases), solve(biases[1])
    assert batch.success.sum() == 5 and batch.num_evals[1] == alone.num_evals
    np.testing.assert_allclose(batch.aux[1], alone.x["z"].sum(), atol=1e-9)
    assert solve(biases[1] + 1e-3, alone).num_evals < alone.num_evals
    slopes = np.diag(1 - alone.x["z"] ** 2)
    exact = np.linalg.solve(np.eye(n) - slopes @ weights, slopes).sum(axis=0)
    np.testing.assert_allclose(jax.grad(lambda b: solve(b).aux)(biases[1]), exact, atol=1e-7)


@slow
def test_a_derivative_iterates_where_gmres_stalls():
    def last(source, **options):
        """Each entry passes on more than it gets, so the map contracts only after all n steps."""
        options |= {"linear_solver": "matrix-free", "atol": 1e-9, "limited_memory": True}
        return fixed_point(
            lambda x: 1.1 * jnp.pad(x[:-1], (1, 0)) + source, 0 * source, **options
        ).x[-1]

    assert np.isnan(jax.grad(last)(np.zeros(100), strategy=jaxqn.Auto(fallback=False))).all()
    np.testing.assert_allclose(
        jax.grad(last)(np.zeros(100), strategy=ALONE), 1.1 ** np.arange(100)[::-1], rtol=1e-6
    )
