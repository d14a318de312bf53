import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy.sparse.csgraph import minimum_spanning_tree

from jaxqn._linalg.gmres import gmres
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.prim import spanning_tree_weight
from jaxqn._linalg.qr import prepend_column
from jaxqn._linalg.vectors import norm, safe_norm

tree_weight = jax.jit(spanning_tree_weight)


@pytest.mark.parametrize("size", [7, 20])
def test_prim_agrees_with_scipy(size):
    random = np.random.default_rng(0)
    for count in [1, 2, size, *random.integers(3, size, 20)]:
        costs = random.integers(1, 6, (size, size)).astype(float)  # Few values, so many ties.
        costs += costs.T
        expected = minimum_spanning_tree(costs[:count, :count]).sum()
        costs[count:] = costs[:, count:] = np.nan
        assert tree_weight(costs - 9, jnp.int32(count)) == expected - 9 * (count - 1)


@pytest.mark.parametrize("seed", range(5))
def test_the_minimum_tree_has_the_best_determinant(seed):
    random = np.random.default_rng(seed)
    points = random.normal(size=(5, 6)) * 10 ** random.uniform(-2, 0, (5, 1))
    edges = [a - b for a, b in itertools.combinations(points, 2)]
    best = max(reference.volume(chosen) for chosen in itertools.combinations(edges, 4))
    steps = np.diff(points, axis=0)
    logs = np.log(np.linalg.norm(points[:, None] - points, axis=-1) + np.eye(5))
    measure = np.linalg.det(steps @ steps.T) ** 0.5 / np.exp(tree_weight(logs, jnp.int32(5)))
    assert measure == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("rows", [3, 10])
def test_prepending_keeps_a_nested_orthonormal_basis(rows):
    vectors = np.random.default_rng(1).normal(size=(25, 12))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    basis = jnp.zeros((rows, 12))
    for k, v in enumerate(vectors):
        basis = jax.jit(prepend_column)(basis, jnp.int32(min(k, rows)), v).basis
    expected = np.linalg.qr(vectors[::-1][:rows].T)[0]
    np.testing.assert_allclose(np.abs(basis @ expected), np.eye(rows), atol=1e-12)


@pytest.mark.parametrize("n", [1, 6, 40])
def test_inverse_ignores_units_and_survives_singularity(n):
    random = np.random.default_rng(n)
    matrix, (rows, columns) = random.normal(size=(n, n)), 10 ** random.uniform(-6, 6, (2, n))
    inverse = jax.jit(invert)(rows[:, None] * matrix * columns)
    np.testing.assert_allclose(columns[:, None] * inverse * rows @ matrix, np.eye(n), atol=1e-6)
    matrix[-1] = 0
    assert np.all(np.isfinite(jax.jit(invert)(matrix)))


def test_gmres_solves_reports_its_residual_and_keeps_its_limit():
    random = np.random.default_rng(2)
    matrix, b = np.eye(60) + random.normal(size=(60, 60)) / 10, random.normal(size=60)

    products = []

    def counted(image):
        jax.debug.callback(lambda: products.append(None))
        return image

    @jax.jit
    def run(limit):
        return gmres(lambda v: counted(matrix @ v), b, rtol=1e-12, restart=9, limit=limit)

    np.testing.assert_allclose(run(1000).x, np.linalg.solve(matrix, b), atol=1e-9)
    products.clear()
    short = run(13)
    jax.effects_barrier()
    assert len(products) == 13
    np.testing.assert_allclose(short.residual, b - matrix @ short.x, atol=1e-12)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_float32_norm_has_the_full_range(size):
    v = jnp.array([3 * size, -4 * size], jnp.float32)
    assert float(safe_norm(v)) == pytest.approx(5 * size, rel=1e-6, abs=0)


@pytest.mark.parametrize("size", [1e-250, 1e250])
def test_extreme_float64_norms_are_bounded_above(size):
    assert 5 <= safe_norm(jnp.array([3 * size, -4 * size])) / size <= 7.001


@pytest.mark.parametrize("n", [2, 8, 4096])
@pytest.mark.parametrize("entry", [0, 1e-30, 1e30])
def test_the_float32_norm_of_a_constant(entry, n):
    size = jax.jit(lambda: norm(jnp.full(n, entry, jnp.float32)))()
    assert size == pytest.approx(entry * n**0.5, rel=1e-5, abs=0)
