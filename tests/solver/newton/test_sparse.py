"""Solves of large sparse systems."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse
from support import METHODS, RECORDER, bratu, compilations, quiet, slow, tridiagonal

import jaxqn
from jaxqn import Status
from jaxqn._linalg.sparse import analysis
from jaxqn.benchmarks._sparse_newton import SparseNewton
from jaxqn.benchmarks._sparse_systems import SYSTEMS, bratu_1d

N = 1100
X0, PEAK = np.zeros(N), 0.640147
NUMPY = bratu_1d(N)


def peak(load, **options):
    return quiet(jaxqn.solve, bratu, X0, load, **options).x.max()


def exact_slope(load):
    """Of the middle of the root, by dense algebra."""
    x = jaxqn.solve(bratu, X0, load).x
    return -np.linalg.solve(*jax.jacfwd(bratu, (0, 1))(x, load))[N // 2]


@slow
@pytest.mark.parametrize("name", ["cavity", "bus-engines", "radial-network"])
def test_hard_systems_take_fewer_factorisations_than_newton(name):
    system = SYSTEMS[name][0](2000)
    sol = jaxqn.solve(system.f, system.x0)
    size = np.linalg.norm(system.f(np.asarray(sol.x)))
    assert size < 1e-9 and sol.num_evals < 100
    assert 0 < sol.num_jacobians < SparseNewton(system).solve(10 * size)[1]


@slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_needs_one_factorisation(method):
    sol = jaxqn.solve(bratu, X0, 3.0, method=method, atol=1e-13, strategy=jaxqn.TrustRegion())
    assert sol.num_jacobians == 1 and sol.num_evals < 15
    assert sol.x.max() == pytest.approx(PEAK, rel=1e-5)


@slow
def test_independent_equations_get_their_own_step_lengths():
    # Full Newton steps diverge for some, and others are orders of magnitude from their roots.
    roots = np.geomspace(1e-2, 1e3, N, dtype=np.float32)
    sol = jaxqn.solve(lambda x: jnp.arctan(x - roots), np.ones_like(roots))
    np.testing.assert_allclose(sol.x, roots, rtol=100 * np.finfo(np.float32).eps)
    assert sol.num_evals < 200


@slow
def test_independent_pairs_in_a_pytree_with_bounds_and_aux():
    def f(x, a):
        return [jnp.log(x["u"] * x["v"]), x["u"] ** 2 - a * x["v"]], x["u"].min()

    a, x0 = np.geomspace(1e-6, 1e6, 600), {"u": np.ones(600), "v": np.full(600, 2.0)}
    sol = jax.jit(lambda a: jaxqn.solve(f, x0, a, bounds=(0, None), has_aux=True))(a)
    np.testing.assert_allclose(sol.x["u"], np.cbrt(a), rtol=1e-10)
    assert sol.success and sol.aux == sol.x["u"].min() and sol.num_evals < 500


@slow
def test_jit_vmap_and_grad_with_a_lane_that_has_no_root():
    def middle(load):
        sol = jaxqn.solve(bratu, X0, load)
        return sol.x[N // 2], (sol.status, sol.num_evals)

    loads = jnp.array([3.0, 3.8, 1.0])
    slopes, (status, evals) = jax.jit(jax.vmap(jax.grad(middle, has_aux=True)))(loads)
    assert status.tolist() == [Status.SUCCESS, Status.STALLED, Status.SUCCESS]
    assert evals[0] < 40 and evals[1] < 1500
    np.testing.assert_allclose(slopes, [exact_slope(3.0), np.nan, exact_slope(1.0)], rtol=1e-7)


@slow
def test_float32_with_bounds():
    def f(u):
        p = jnp.pad(u, 1)
        return (
            4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] - jnp.sqrt(1 - u) / 99
        )

    sol = jaxqn.solve(f, np.zeros((40, 40), np.float32), bounds=(0, 1))
    assert sol.x.dtype == np.float32 and sol.num_jacobians > 0
    assert np.abs(f(sol.x)).max() < 2e-6 and sol.num_evals < 100


@slow
def test_a_default_solve_lowers_for_accelerators_and_superlu_is_an_option():
    shape = jax.ShapeDtypeStruct((), float)
    text = jax.export.export(jax.jit(jax.grad(peak)), platforms=["cuda"])(shape).mlir_module()
    assert "callback" not in text and "lapack" not in text and f"{N}x{N}x" not in text

    def middle(load):
        return jaxqn.solve(bratu, X0, load, linear_solver="superlu", atol=1e-14).x[N // 2]

    program = jax.jit(jax.value_and_grad(middle)).lower(3.0)
    assert "callback" in program.as_text()
    np.testing.assert_allclose(program.compile()(3.0), [PEAK, exact_slope(3.0)], rtol=1e-5)


@slow
def test_a_pattern_that_is_too_wide_is_solved_inside_and_outside_jit(monkeypatch):
    monkeypatch.setattr(analysis, "_MOST_ENTRIES", 1000)
    system = SYSTEMS["bratu-2d"][0](37**2)

    def solve(x0):
        return jaxqn.solve(system.f, x0, atol=1e-12)

    program, outside = jax.jit(solve).lower(system.x0), solve(system.x0)
    inside = program.compile()(system.x0)
    assert (
        "callback" not in program.as_text() and outside._warm.factors.sparsity.superlu == "always"
    )
    assert inside.num_evals < 40 and inside.num_jacobians == outside.num_jacobians == 1
    np.testing.assert_allclose(inside.x, outside.x, atol=1e-9)


@slow
@pytest.mark.parametrize("name", ["bratu-2d", "bus-engines", "radial-network"])
def test_strict_promotion_rules_are_met(name):
    pattern = SYSTEMS[name][0](2500).pattern

    def total(a, pattern):
        return jaxqn.solve(lambda x: x**2 - a, jnp.ones(2500, a.dtype), sparsity=pattern).x.sum()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for given in (pattern, "auto")[: 1 + (name == "bratu-2d")]:
            slope = jax.grad(functools.partial(total, pattern=given))
            assert jax.eval_shape(slope, jnp.float32(2)).dtype == jnp.float32


def test_the_search_alone_looks_for_no_pattern(monkeypatch):
    monkeypatch.setattr(
        "jaxqn._frontend.pattern_choice.detect_in_f", lambda *_: pytest.fail("looked")
    )
    assert jaxqn.solve(tridiagonal, -np.ones(N)).num_jacobians == 0


@slow
def test_a_repeated_solve_compiles_nothing():
    peak(3.0)
    with compilations() as compiled:
        assert jaxqn.solve(bratu, X0 + 0.1, 2.0).num_jacobians == 1
    assert not compiled


@slow
def test_a_warm_start_reuses_the_factors():
    def advance(last, load):
        sol = jaxqn.solve(bratu, last.x, load, warm_start=last, atol=1e-13)
        return sol, (sol.success, sol.num_evals, sol.num_jacobians)

    first = jaxqn.solve(bratu, X0, 1.0, atol=1e-13)
    success, evals, jacobians = jax.lax.scan(advance, first, jnp.linspace(1.1, 2, 10))[1]
    assert success.all() and evals.max() < 10 and jacobians.sum() <= 1
    for saved in (pickle.loads(pickle.dumps(first)), jaxqn.restore(first, jax.tree.leaves(first))):
        assert advance(saved, 1.1)[1] == (True, evals[0], 0)


@slow
def test_saved_leaves_open_whether_or_not_like_has_room_for_factors():
    factorised, plain = (jaxqn.solve(bratu, X0, load, atol=1e-13) for load in (1.0, 0.0))
    for saved, like in ((factorised, plain), (plain, factorised)):
        restored = jaxqn.restore(like, jax.tree.leaves(saved))
        np.testing.assert_array_equal(restored.x, saved.x)
        assert jaxqn.solve(bratu, restored.x, 1.1, warm_start=restored, atol=1e-13).success


@slow
def test_a_warm_start_keeps_its_structure_whatever_it_holds():
    factorised, plain = (jaxqn.solve(bratu, X0, load, atol=1e-13) for load in (1.0, 0.0))
    for first in (factorised, plain):
        for f in (bratu, lambda x, load: x - load):
            after = jax.eval_shape(lambda w, f=f: jaxqn.solve(f, X0, 1.0, warm_start=w), first)
            assert jax.tree.structure(after) == jax.tree.structure(first)


@slow
def test_a_blackbox_and_ask_and_tell_get_coloured_differences():
    band = NUMPY.pattern
    forms = (
        (1, 1),
        band,
        sp.coo_matrix(band),
        sparse.BCOO.from_scipy_sparse(band),
        band.toarray() > 0,
    )
    for form in forms:
        sol = jaxqn.solve(RECORDER.use(NUMPY.f), X0, sparsity=form, atol=1e-13)
        assert sol.num_evals == len(RECORDER.points) < 40
    state = jaxqn.begin(X0, sparsity=(1, 1), atol=1e-13)
    for point in RECORDER.points:
        np.testing.assert_allclose(jaxqn.ask(state), point, rtol=1e-6, atol=1e-12)
        state = jaxqn.tell(state, NUMPY.f(np.asarray(jaxqn.ask(state))))
    assert state.success and state.x.max() == pytest.approx(PEAK, rel=1e-5)


@slow
def test_steps_reproduce_the_solve():
    state, whole = jaxqn.init(bratu, X0, 3.0), jaxqn.solve(bratu, X0, 3.0)
    while not state.done:
        state = jaxqn.step(bratu, state, 3.0)
    assert (state.status, state.num_jacobians) == (Status.SUCCESS, whole.num_jacobians)
    np.testing.assert_allclose(state.x, whole.x, rtol=1e-9)


@slow
def test_the_trust_region_takes_over_where_newton_steps_fail():
    def wells(u):
        padded = np.pad(u, 1)
        return 0.3 * (2 * u - padded[2:] - padded[:-2]) + u**3 - u - 1

    state = jaxqn.begin(np.full(40, -3.0), sparsity=(1, 1), atol=1e-9)
    while not state.done:
        state = jaxqn.tell(state, wells(np.asarray(jaxqn.ask(state))))
    assert state.success and np.linalg.norm(wells(np.asarray(state.x))) <= 1e-9
    assert state._solver.fallback.on_second and not state._solver.fallback.second.on_second


@slow
def test_a_jacobian_function_may_return_a_sparse_matrix():
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
    constant = sparse.BCOO.from_scipy_sparse(second)

    def in_jax(u, load):
        places = jnp.stack([jnp.arange(N, dtype=constant.indices.dtype)] * 2, axis=1)
        return constant + sparse.BCOO((-load * jnp.exp(u) / (N + 1) ** 2, places), shape=(N, N))

    in_numpy = jaxqn.blackbox(lambda u: second - sp.diags_array(3 * np.exp(u) / (N + 1) ** 2))
    for sol in (
        jax.jit(lambda load: jaxqn.solve(bratu, X0, load, jacobian=in_jax, atol=1e-13))(3.0),
        jaxqn.solve(jaxqn.blackbox(NUMPY.f), X0, jacobian=in_numpy, atol=1e-13),
    ):
        assert sol.success and sol.num_jacobians == 1 and sol.num_evals < 12
        assert max(leaf.size for leaf in jax.tree.leaves(sol)) < 100 * N
    small = jaxqn.blackbox(lambda x: sp.diags_array(2 * x))
    assert jaxqn.solve(jaxqn.blackbox(lambda x: x**2 - 4), np.ones(2), jacobian=small).success


@slow
def test_a_pattern_that_misses_entries_costs_only_time():
    def middle(load):
        sol = jaxqn.solve(bratu, np.zeros(150), load, sparsity=(0, 1), atol=1e-13)
        return sol.x[75], sol

    slope, sol = jax.grad(middle, has_aux=True)(3.0)
    assert sol.success and np.linalg.norm(bratu(sol.x, 3.0)) <= 1.01e-13
    exact = -np.linalg.solve(*jax.jacfwd(bratu, (0, 1))(sol.x, 3.0))[75]
    assert slope == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sparsity": sp.eye_array(4)}, r"shape \(3, 3\), but has shape \(4, 4\)"),
        ({"sparsity": np.ones((3, 2), bool)}, r"shape \(3, 3\)"),
        ({"sparsity": (1, -1)}, "bandwidths"),
        ({"sparsity": True}, "sparsity must be"),
        ({"sparsity": "banded"}, "Unknown sparsity"),
        ({"sparsity": (1, 1), "limited_memory": True}, "cannot be combined with limited_memory"),
        ({"sparsity": (1, 1), "strategy": jaxqn.LiFukushima()}, "LiFukushima"),
        ({"sparsity": (1, 1), "jacobian": lambda x: sp.eye_array(4)}, "jacobian must have shape"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.solve(jnp.sin, np.ones(3), **options)


@slow
def test_without_a_pattern_the_fallback_is_dense_while_that_fits():
    sol = jaxqn.solve(bratu, X0, 3.0, sparsity=None)
    assert sol.num_jacobians >= 1 and sol.num_evals < 100
    assert sol.x.max() == pytest.approx(PEAK, rel=1e-5)


@slow
@pytest.mark.optimised
def test_beyond_that_a_krylov_method_converges_or_ends_early():
    def solve(load):
        return quiet(jaxqn.solve, bratu, np.zeros(4200), load, sparsity=None, atol=1e-10)

    below, beyond = solve(3.0), solve(3.8)
    assert below.success and below.num_jacobians == 0
    assert beyond.status == Status.STALLED and beyond.num_evals < 50_000
    assert "sparsity" in beyond.message and "preconditioner" in beyond.message
