"""Patterns, colourings and sparse factors, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from support import slow_except

from jaxqn._frontend.pattern_choice import detect_in_f
from jaxqn._jax.tracing.traced_function import trace_function
from jaxqn._jax.xla.platforms import shaped_for_cpu
from jaxqn._linalg.gmres import gmres
from jaxqn._linalg.sparse import group_testing
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.cyclic_reduction import CyclicReduction
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.sparse.pattern import Pattern
from jaxqn.benchmarks._sparse_systems import SYSTEMS

RANDOM = np.random.default_rng(0)


def pattern_of(matrix):
    return Pattern(matrix.shape[0], *sp.coo_array(matrix).coords)


def diagonals(n, offsets):
    return sp.diags_array([RANDOM.uniform(1, 2, n - abs(k)) for k in offsets], offsets=offsets)


def laplacian(tails, heads, n, ground=0.01):
    links = sp.coo_array((RANDOM.uniform(0.5, 2, len(tails)), (tails, heads)), (n, n))
    links = links + 0.9 * links.T
    return sp.diags_array(links.sum(axis=1) + ground) - links


def mesh(side):
    line = sp.eye_array(side, k=1)
    return laplacian(*sp.kronsum(line, line).tocoo().coords, side**2)


def tree(n):
    return laplacian(np.arange(1, n), RANDOM.integers(np.arange(1, n)), n)


def shuffled(matrix, rows_alone=False):
    order = RANDOM.permutation(matrix.shape[0])
    return sp.csr_array(matrix)[order][:, slice(None) if rows_alone else order]


def with_multiplier(n):
    """The band alone is singular, and only its border makes the matrix regular."""
    chain = laplacian(np.arange(n - 1), np.arange(1, n), n, ground=0)
    return sp.block_array([[chain, np.ones((n, 1))], [np.ones((1, n)), None]])


def saddle(side):
    constraints = (
        sp.eye_array(side**2, format="csr")[::3] - sp.eye_array(side**2, k=1, format="csr")[::3]
    )
    return sp.block_array([[mesh(side), constraints.T], [constraints, None]])


def blocks():
    dense = [RANDOM.normal(size=(k, k)) + 3 * np.eye(k)[::-1] for k in [1, 3, 4] * 50]
    return sp.block_diag(list(map(sp.coo_array, dense)))


def expander(n):
    return laplacian(*RANDOM.integers(n, size=(2, 10 * n)), n)


MATRICES = {
    "diagonal": (diagonals(100, [0]), "Blocks"),
    "blocks": (shuffled(blocks(), rows_alone=True), "Blocks"),
    "zero diagonal": (diagonals(500, [-1, 1]), "_RowPermuted"),
    "band": (shuffled(diagonals(500, [-2, -1, 0, 1, 2])), "Bordered"),
    "wide band": (diagonals(400, [-20, -1, 0, 1, 20]), "Bordered"),
    "border": (shuffled(with_multiplier(600)), "Bordered"),
    "saddle point": (saddle(24), None),
    "mesh": (shuffled(mesh(60)), "ReducedSystem"),
    "tree": (tree(3000), "ReducedSystem"),
    "shuffled equations": (shuffled(mesh(20), rows_alone=True), "_RowPermuted"),
    "expander": (expander(9000), None),
    "small": (sp.coo_array(RANDOM.normal(size=(5, 5))), "Bordered"),
}


def solutions(matrix, superlu="never", on_cpu=True):
    pattern, b = pattern_of(matrix), RANDOM.normal(size=matrix.shape[0])
    sparsity = Sparsity(pattern, True, True, superlu, on_cpu)

    @jax.jit
    def both(values):
        factors = Factors.of(sparsity, values)
        return factors.solve(b), factors.solve(b, transposed=True)

    with shaped_for_cpu(on_cpu):
        return sparsity, b, *both(sp.csr_array(matrix)[pattern.rows, pattern.columns])


@pytest.mark.parametrize("superlu", ["never", "always"])
@pytest.mark.parametrize("name", MATRICES)
def test_factors_solve_with_a_matrix_and_its_transpose(name, superlu):
    matrix, kind = MATRICES[name]
    sparsity, b, x, y = solutions(matrix, superlu)
    assert superlu == "always" or kind in (None, type(sparsity.factoriser).__name__)
    tolerance = 1e-4 if name == "border" else 1e-7
    for a, solution in ((matrix, x), (matrix.T, y)):
        assert np.linalg.norm(a @ solution - b) < tolerance * np.linalg.norm(b)


@slow_except("band")
@pytest.mark.parametrize("name", ["zero diagonal", "band", "wide band", "border", "mesh"])
def test_so_do_the_factors_for_an_accelerator(name):
    matrix = MATRICES[name][0]
    _, b, x, y = solutions(matrix, on_cpu=False)
    tolerance = 1e-4 if name == "border" else 1e-7
    for a, solution in ((matrix, x), (matrix.T, y)):
        assert np.linalg.norm(a @ solution - b) < tolerance * np.linalg.norm(b)


@slow_except("301-2")
@pytest.mark.parametrize("n, width", [(3, 2), (301, 2), (256, 1), (1001, 3), (700, 32)])
def test_cyclic_reduction_is_backward_stable_on_a_random_band(n, width):
    rows, columns = np.nonzero(np.abs(np.subtract.outer(range(n), range(n))) <= width)
    random, method = np.random.default_rng(n), CyclicReduction(n, rows, columns)
    values, b = random.normal(size=len(rows)) * (rows != columns), random.normal(size=n)
    with shaped_for_cpu(False):
        x = jax.jit(lambda values: method.solve(method.factorise(values, 1e-300), b))(values)
    matrix = sp.coo_array((values, (rows, columns)))
    assert np.abs(matrix @ x - b).max() < 1e-13 * (abs(matrix) @ np.abs(x)).max()


@pytest.mark.parametrize("superlu, on_cpu", [("never", True), ("never", False), ("always", True)])
def test_a_singular_matrix_gives_a_long_finite_solution(superlu, on_cpu):
    matrix = sp.lil_array(diagonals(300, [-1, 0, 1]))
    matrix[7, :] = 0
    x = solutions(sp.coo_array(matrix), superlu, on_cpu)[2]
    assert 1e6 < np.abs(x).max() < np.inf


def test_only_a_pattern_that_is_too_wide_goes_to_the_host():
    def choice(name):
        return (
            Sparsity(pattern_of(MATRICES[name][0]), True, True, "if too wide")
            .decide_superlu()
            .superlu
        )

    assert (choice("mesh"), choice("expander")) == ("never", "always")


@pytest.mark.parametrize("forward, reverse", [(True, True), (True, False), (False, True)])
def test_a_colouring_recovers_every_entry(forward, reverse):
    arrow = sp.lil_array(mesh(15))
    arrow[3, :] = RANDOM.normal(size=225)
    pattern, dense = pattern_of(arrow), jnp.asarray(arrow.toarray())
    colouring = Sparsity(pattern, forward, reverse, "never").colouring
    values = colouring.values(jnp.zeros(225), lambda v: dense @ v, lambda v: v @ dense)
    np.testing.assert_allclose(values, dense[pattern.rows, pattern.columns])
    assert colouring.count == 225 if not reverse else colouring.count < 12


def found(f, x0, *args):
    x0 = jnp.asarray(x0)
    flat = trace_function(
        lambda x, *args: (f(x.reshape(x0.shape), *args).ravel(), None), x0.ravel(), *args
    )
    return detect_in_f(flat, x0.ravel(), None)


@pytest.mark.parametrize("name", [name for name in SYSTEMS if "fine" not in name])
def test_detection_finds_the_patterns_of_the_benchmark(name):
    system = SYSTEMS[name][0](1500)
    expected = sp.coo_array(system.pattern)
    expected.eliminate_zeros()
    assert found(system.f, system.x0) == pattern_of(expected)


def test_detection_sees_both_sides_of_a_branch_and_a_dense_row():
    def upwind(u):
        value = u * jnp.where(u > 0, u - jnp.roll(u, 1), jnp.roll(u, -1) - u)
        return value.at[5].add(u.sum())

    expected = sp.lil_array(diagonals(1100, [-1099, -1, 0, 1, 1099]))
    expected[5, :] = 1
    assert found(upwind, np.ones(1100, np.float32)) == pattern_of(expected)


def test_traced_reals_get_stand_ins_and_traced_indices_hide_the_pattern():
    seen, order = [], RANDOM.permutation(1100)

    def look(weights, indices):
        for index in (order, indices):
            seen.append(found(lambda x, i=index: x**3 + weights * x[i], jnp.zeros(1100)))

    jax.make_jaxpr(look)(np.zeros(1100), order)
    everything = np.arange(1100)
    assert seen == [Pattern(1100, np.r_[everything, everything], np.r_[everything, order]), None]


def test_the_same_program_with_other_indices_gets_its_own_pattern():
    for order in (RANDOM.permutation(1100) for _ in range(2)):
        assert found(lambda x, i: x[i], np.ones(1100), order) == Pattern(1100, range(1100), order)


def test_detection_gives_up_on_a_dense_function_at_once(monkeypatch):
    monkeypatch.setattr(group_testing._GroupTests, "pattern", lambda _: pytest.fail("searched"))
    assert found(lambda x: x + jnp.tanh(x.mean()), np.ones(1100)) is None
    assert found(lambda x: jnp.fft.fft(x).real, np.ones(1100)) is None


def test_detection_keeps_to_its_limits():
    calls = []

    def probe(colours, first):
        calls.append(first)
        return np.ones((group_testing.BATCH, 5000), bool)

    assert group_testing.detect(5000, probe, probe) is None
    assert group_testing.BATCH * len(calls) <= group_testing.MOST_PRODUCTS


def test_recycling_converges_where_restarts_stall():
    matrix, b = jnp.asarray(2 * np.eye(400) - np.eye(400, k=1) - np.eye(400, k=-1)), jnp.ones(400)
    settings = {"rtol": 1e-6, "restart": 10, "limit": 1500}
    plain, recycling = (gmres(lambda v: matrix @ v, b, recycled=k, **settings) for k in (0, 2))
    assert np.linalg.norm(matrix @ recycling.x - b) < 2e-6 * 20 < plain.residual_norm / 1e3
