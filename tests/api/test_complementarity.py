"""`complementarity`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import RECORDER, quiet, slow

import jaxqn
from jaxqn import complementarity
from jaxqn.benchmarks._families.equilibria import kojima_shindo, spatial_prices
from jaxqn.benchmarks._growth import obstacle

NEWTON = jaxqn.Newton()


def coupled(x, a):
    return x + 0.1 * x[::-1] - a


def test_entries_at_either_bound_and_their_derivatives():
    def solve(a, lower, upper):
        sol = complementarity(coupled, np.full(3, 0.5), a, bounds=(lower, upper), strategy=NEWTON)
        return (sol.x, sol.residual), sol

    (dx, df), sol = jax.jacrev(solve, (0, 1, 2), has_aux=True)(np.array([-1, 0.55, 3]), 0.1, 0.7)
    assert sol.success and (sol.x[0], sol.x[2]) == (0.1, 0.7) and sol.x[1] == pytest.approx(0.5)
    np.testing.assert_allclose(sol.residual, [1.17, 0, -2.29], atol=1e-12)
    np.testing.assert_allclose(dx[0], np.diag([0, 1 / 1.1, 0]), atol=1e-12)
    np.testing.assert_allclose(
        [dx[1], dx[2], df[1]], [[1, 0, 0], [0, 0, 1], [1, 0, 0.1]], atol=1e-12
    )


@slow
def test_a_black_box_is_counted_and_called_only_within_the_bounds():
    box = RECORDER.use(lambda x: np.array([np.sqrt(x[0]) + x[1] + 1, np.log(x[1] + 0.5) - x[0]]))
    sol = complementarity(box, np.array([3.0, -2.0]))
    assert sol.success and sol.x[0] == 0 and sol.x[1] == pytest.approx(0.5)
    assert sol.num_evals == len(RECORDER.points) and np.min(RECORDER.points) >= 0


@slow
def test_pytrees_aux_a_trace_and_a_warm_start():
    def f(x):
        return {"price": x["output"] - 2, "output": 1 + x["output"] - x["price"]}, x["price"] ** 2

    first = complementarity(f, {"price": 1.0, "output": 1.0}, has_aux=True, trace="iterates")
    assert (*first.x.values(), first.aux) == pytest.approx((3, 2, 9))
    assert np.nanmin(first.trace.x["price"]) >= 0
    assert complementarity(f, first.x, has_aux=True, warm_start=first).num_evals < 10


@slow
def test_a_degenerate_entry_is_put_on_its_bound():
    starts = np.array([1.2, 0, 0, 0.5]) + np.random.default_rng(0).uniform(0, 0.1, (50, 4))
    sol = jax.vmap(lambda x0: complementarity(kojima_shindo, x0))(starts)
    degenerate = sol.x[np.isclose(sol.x[:, 0], 1.5**0.5)]
    assert sol.success.all() and len(degenerate) >= 20 and np.all(degenerate[:, 1:3] == 0)


@slow
def test_smoothing_mends_a_stalled_solve_within_the_users_budget():
    x0 = np.random.default_rng(0).uniform(0, 10, 11)
    assert complementarity(spatial_prices, x0).success
    sol = quiet(complementarity, spatial_prices, x0, max_evals=40)
    assert sol.status == jaxqn.Status.MAX_EVALS and sol.num_evals <= 40


@slow
@pytest.mark.parametrize("n", [5, 1500])
def test_a_given_jacobian_dense_or_sparse(n):
    matrix = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    load = np.sin(np.arange(n))
    f, jacobian = jaxqn.blackbox(lambda x: matrix @ x - load), jaxqn.blackbox(lambda x: matrix)
    sol = complementarity(f, np.ones(n), jacobian=jacobian, strategy=NEWTON)
    assert sol.success and np.abs(np.minimum(sol.x, sol.residual)).max() < 1e-10


@slow
def test_an_obstacle_problem_gets_sparse_factors():
    sol = obstacle(64)[0]()
    assert sol.success and sol.num_jacobians <= 8 and sol._warm.factors is not None
    assert 0.02 < np.mean(sol.residual > 1e-6) < 0.5 and sol.residual.min() > -1e-8


@slow
def test_a_sparse_black_box_is_scaled_by_its_colours_within_the_budget():
    matrix = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30)).tocsr()
    box = RECORDER.use(lambda x: matrix @ x - np.sin(np.arange(30)))
    sol = complementarity(box, np.zeros(30), sparsity=matrix, strategy=NEWTON)
    assert sol.success and sol.num_evals == len(RECORDER.points) and np.min(RECORDER.points) >= 0
    assert [np.count_nonzero(x) for x in RECORDER.points[:4]] == [0, 10, 10, 10]
    with pytest.raises(ValueError, match="max_evals must be above 4"):
        complementarity(box, np.zeros(30), sparsity=matrix, max_evals=4)


@slow
def test_a_jitted_black_box_is_traced_no_more_often_for_more_colours():
    def callbacks(width):
        offsets = np.arange(-width, width + 1)
        band = np.where(offsets == 0, 3.0 * width, -1)
        matrix = scipy.sparse.diags_array(band, offsets=offsets, shape=(30, 30)).tocsr()
        box = jaxqn.blackbox(lambda x: matrix @ x - np.sin(np.arange(30)))
        solve = jax.jit(lambda x0: complementarity(box, x0, sparsity=matrix, strategy=NEWTON))
        sol = solve(np.zeros(30))
        assert sol.success and np.abs(np.minimum(sol.x, sol.residual)).max() < 1e-10
        return solve.lower(np.zeros(30)).as_text().count("python_cpu_callback")

    assert 0 < callbacks(1) == callbacks(3)


def test_bad_input_names_its_cause():
    with pytest.raises(TypeError, match="pair"):
        complementarity(jnp.sin, 1.0, bounds=None)
    with pytest.raises(ValueError, match="structure and shapes of x"):
        complementarity(lambda x: (x["b"], x["a"]), {"b": 1.0, "a": 1.0})
    with pytest.raises(ValueError, match="real unknowns"):
        complementarity(jnp.sin, 1j)
    with pytest.raises(ValueError, match="max_evals must be above 3"):
        complementarity(jnp.sin, 1.0, max_evals=2)
