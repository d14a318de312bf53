"""An iteration may end far from its start at a root, but not by a drift along a null space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, RECORDER, quiet, slow

import jaxqn

SIZE, N = 1000, 5
SEARCH = jaxqn.Iteration(fallback=False)


@jax.jit
@jax.vmap
def iterate(x0, matrix, b, cubic):
    def f(x):
        return matrix @ x - b + cubic * x**3

    return jaxqn.solve(f, x0, strategy=SEARCH, max_evals=800)


def with_eigenvalues(random, values):
    basis = np.linalg.qr(random.normal(size=(SIZE, N, N)))[0]
    return basis @ (values[:, :, None] * basis.transpose(0, 2, 1)), basis


@slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_drift_fails_and_an_escape_from_a_repeller_succeeds(dtype):
    random = np.random.default_rng(0)
    x0, values = 2 * random.normal(size=(SIZE, N)), random.uniform(0.05, 0.95, (SIZE, N))

    def solve(*arrays):
        return iterate(*(array.astype(dtype) for array in arrays))

    # F has a component of 1 outside the range of J, and the plain iteration diverges besides.
    values[:, 0], values[:, 1] = 0, random.uniform(2, 3, SIZE)
    matrix, basis = with_eigenvalues(random, values)
    assert not solve(x0, matrix, basis.sum(axis=2), np.zeros(SIZE)).success.any()

    # A pitchfork, from beside the origin, which repels.
    values[:, 0], values[:, 1] = -(10 ** random.uniform(-2, -0.7, SIZE)), 0.5
    near = x0 * 10 ** random.uniform(-12, -1, (SIZE, 1))
    sol = solve(near, with_eigenvalues(random, values)[0], 0 * x0, np.full(SIZE, 0.3))
    assert sol.success.mean() > 0.99
    assert jnp.abs(sol.x[sol.success]).max(axis=1).min() > 0.05


def test_the_jacobian_of_the_verdict_is_counted_and_kept_within_the_budget():
    def solve(**options):
        f = RECORDER.use(lambda x: -x * (1 - x) / 2)
        return quiet(jaxqn.solve, f, np.full(2, 1e-12), strategy=SEARCH, **options)

    sol = solve()
    assert sol.success and np.allclose(sol.x, 1)
    assert sol.num_jacobians == 1
    assert sol.num_evals == len(RECORDER.points)
    for budget in range(int(sol.num_evals) - 5, int(sol.num_evals) + 5):
        assert solve(max_evals=budget).num_evals == len(RECORDER.points) <= budget
