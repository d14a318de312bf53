"""What users stored with releases 0.1 and 0.2 opens whole."""

import gzip
import json
import pickle
import subprocess
import sys

import format2_cases as second
import jax
import numpy as np
import optax
import pytest
from format1_cases import (
    BATCH_STARTS,
    FOLDER,
    OPTAX,
    SOLUTIONS,
    STATES,
    freudenstein,
    quasi_newton,
)
from support import slow

import jaxqn

PUBLIC = ("x", "residual", "aux", "status", "num_steps", "num_evals", "num_jacobians", "trace")


def load(name):
    return list(np.load(FOLDER / f"{name}.npz").values())


def assert_leads(leaves, stored):
    for leaf, expected in zip(leaves, stored, strict=False):
        np.testing.assert_array_equal(leaf, expected, strict=True)


def assert_holds(stored, tree):
    """The leaves of `tree` stand in `stored`, one after another."""
    leaves = jax.tree.leaves(tree)
    assert any(all(map(np.array_equal, leaves, stored[i:])) for i in range(len(stored) - 1))


def finish(f, state, options):
    while not state.done:
        state = jaxqn.step(f, state, **options)
    return state


def cases(names, *quick):
    return [name if name in quick else pytest.param(name, marks=slow) for name in names]


@pytest.mark.parametrize("name", cases(STATES, "search", "fallback", "finished"))
def test_a_state_of_version_1_opens_and_goes_on_to_its_root(name):
    (f, x0, _, options), stored = STATES[name], load(f"state_{name}")
    state = jaxqn.restore(jax.eval_shape(lambda: jaxqn.init(f, x0, **options)), stored)
    assert_leads(jax.tree.leaves([getattr(state, field) for field in PUBLIC]), stored)
    if name != "late_attempt":  # It stood between two attempts, where B is of no use.
        assert_holds(stored, state._warm_start().model)
    assert state.done == (name == "finished")
    end = finish(f, state, options)
    assert end.success and np.linalg.norm(np.hstack(jax.tree.leaves(end.residual))) < 1e-9
    if name in ("paper", "limited"):
        # A search keeps its B and its secant equations, so it needs what an unbroken solve does.
        whole = finish(f, jaxqn.init(f, x0, **options), options)
        assert (end.num_evals, end.num_steps) == (whole.num_evals, whole.num_steps)


def test_leaves_that_went_through_json():
    stored = json.loads((FOLDER / "state_fallback.json").read_text())
    state = jaxqn.restore(jaxqn.init(freudenstein, [0.5, -2]), stored)
    assert (state.num_steps, state.x.tolist()) == (20, stored[".x"])
    np.testing.assert_allclose(finish(freudenstein, state, {}).x, [5, 4])


def test_a_batch_of_states():
    like = jax.eval_shape(jax.vmap(lambda x0: jaxqn.init(freudenstein, x0)), BATCH_STARTS)
    states = jaxqn.restore(like, load("state_batch"))
    assert_leads([states.x, states.residual, states.status], load("state_batch"))
    for lane in range(3):
        state = jax.tree.map(lambda a, lane=lane: a[lane], states)
        np.testing.assert_allclose(finish(freudenstein, state, {}).x, [5, 4])


@slow
@pytest.mark.parametrize("name", cases(SOLUTIONS, "dense"))
def test_a_solution_of_version_1_as_leaves_and_pickled(name, monkeypatch):
    (f, x0, options), stored = SOLUTIONS[name], load(f"solution_{name}")
    like = jax.eval_shape(lambda: jaxqn.solve(f, x0, **options))
    pickled = pickle.loads((FOLDER / f"solution_{name}.pickle").read_bytes())
    for sol in (jaxqn.restore(like, stored), pickled, jaxqn.restore(like.state, stored)):
        assert "SUCCESS" in repr(sol)
        assert_leads(jax.tree.leaves(sol), stored)
    # Let even a small system begin with the search from B₀ = αI, as the stored solves did.
    monkeypatch.setattr("jaxqn._frontend.call.QUICK_SIZE", 0)
    near = jax.tree.map(lambda a: 1.001 * a, pickled.x)
    warm, cold = (jaxqn.solve(f, near, warm_start=w, **options) for w in (pickled, None))
    assert warm.num_evals + warm.num_jacobians < cold.num_evals + cold.num_jacobians


def test_the_pickle_loads_before_jaxqn_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).trace.num_evals[0])"
    command = [sys.executable, "-c", code, FOLDER / "solution_dense.pickle"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "2\n"


OPTIMISER = quasi_newton(atol=1e-10)


@pytest.mark.parametrize("name", cases(OPTAX, "unused", "probing", "search", "fallback", "done"))
def test_an_optax_state_of_version_1(name):
    (f, x0, _), stored = OPTAX[name], load(f"optax_{name}")
    x, state = jaxqn.restore((x0, OPTIMISER.init(x0)), np.load(FOLDER / f"optax_{name}.npz"))
    solver = state.internal.state
    # It held the evaluations up to the last step, and a table of those since.
    assert (state.done, solver.num_evals) == (name == "done", stored[7] + stored[-3])
    np.testing.assert_allclose(jaxqn.ask(solver), x, rtol=1e-13)
    for _ in range(400):
        change, state = OPTIMISER.update(f(np.asarray(x)), state, x)
        x = optax.apply_updates(x, change)
    assert state.done and np.linalg.norm(f(x)) < 2e-10


def of_version_2(name, like):
    """Return the stored leaves, and what they and the pickle open as."""
    stored = list(np.load(second.FOLDER / f"{name}.npz").values())
    pickled = pickle.loads(gzip.decompress((second.FOLDER / f"{name}.pickle.gz").read_bytes()))
    return stored, (jaxqn.restore(like, stored), pickled)


def public(state):
    return jax.tree.leaves([getattr(state, field) for field in PUBLIC])


@pytest.mark.parametrize(
    "name", cases(second.STEPPED, "search", "fallback", "late_attempt", "before_the_test")
)
def test_a_state_from_init_of_version_2(name):
    f, x0, _, options = second.STEPPED[name]
    stored, states = of_version_2(
        f"init_{name}", jax.eval_shape(lambda: jaxqn.init(f, x0, **options))
    )
    for state in states:
        assert_leads(public(state), stored)
        end = finish(f, state, options)
        assert end.success and np.linalg.norm(np.hstack(jax.tree.leaves(end.residual))) < 1e-9


def test_a_batch_of_states_of_version_2():
    like = jax.eval_shape(jax.vmap(lambda x0: jaxqn.init(freudenstein, x0)), BATCH_STARTS)
    stored, batches = of_version_2("init_batch", like)
    for states in batches:
        assert_leads(public(states), stored)
        state = jax.tree.map(lambda a: a[0], states)
        np.testing.assert_allclose(finish(freudenstein, state, {}).x, [5, 4])


@pytest.mark.parametrize(
    "name", cases(second.TOLD, "probe", "search", "difference", "fallback", "test")
)
def test_a_state_from_begin_of_version_2_asks_for_the_same_point(name):
    f, x0, options, *_ = second.TOLD[name]
    like = second.begun(f, x0, options)
    stored, pairs = of_version_2(f"begin_{name}", (jaxqn.ask(like), like))
    for point, state in pairs:
        assert_leads(jax.tree.leaves(point) + public(state), stored)
        assert_leads(jax.tree.leaves(jaxqn.ask(state)), jax.tree.leaves(point))
        while not state.done:
            state = second.told(f, state, options)
        assert state.success and np.linalg.norm(np.hstack(jax.tree.leaves(state.residual))) < 1e-9


@pytest.mark.parametrize("name", cases(second.SOLUTIONS, "dense"))
def test_a_solution_of_version_2_keeps_its_model_and_factors(name):
    f, x0, options = second.SOLUTIONS[name]
    like = jax.eval_shape(lambda: jaxqn.solve(f, x0, **options))
    stored, solutions = of_version_2(f"solution_{name}", like)
    for sol in solutions:
        assert len(jax.tree.leaves(sol)) == len(stored)
        assert_leads(jax.tree.leaves(sol), stored)
        warm = jaxqn.solve(f, jax.tree.map(lambda a: 1.001 * a, sol.x), warm_start=sol, **options)
        assert warm.success and warm.num_jacobians == 0 and warm.num_evals < sol.num_evals


@pytest.mark.parametrize("name", second.OPTAX)
def test_an_optax_state_of_version_2(name):
    f, x0, _ = second.OPTAX[name]
    for x, state in of_version_2(f"optax_{name}", (x0, OPTIMISER.init(x0)))[1]:
        assert state.done == (name == "done")
        np.testing.assert_allclose(jaxqn.ask(state.internal.state), x, rtol=1e-13)
        for _ in range(400):
            change, state = OPTIMISER.update(f(np.asarray(x)), state, x)
            x = optax.apply_updates(x, change)
        assert state.done and np.linalg.norm(f(x)) < 2e-10


@pytest.mark.parametrize("n", [2, 200])
def test_a_fixed_point_has_the_leaves_of_any_solution(n):
    """So those of earlier releases, which took the same way as `solve`, still fit."""
    fixed, root = (jax.eval_shape(lambda s=s: s(jax.numpy.cos, np.ones(n))) for s in SOLVERS)
    assert jax.tree.leaves(fixed) == jax.tree.leaves(root)


SOLVERS = jaxqn.fixed_point, jaxqn.solve


def test_leaves_that_fit_no_format_are_refused():
    like = jaxqn.init(freudenstein, [0.5, -2])
    old, new = load("state_search"), jax.tree.leaves(like)
    later = [np.int32(5) if leaf is like._format else leaf for leaf in new]
    for leaves, message in [
        (old[:-1], f"version 1, more than {len(old) - 1} leaves are needed"),
        ([*new, 0], f"version 4, {len(new)} leaves are needed and not {len(new) + 1}"),
        ([np.zeros(3), *old[1:]], r"leaf 0 must be float64\[2\] and not float64\[3\]"),
        ([old[0].astype(np.float32), *old[1:]], "not float32"),
        (new[::-1], "fit no stored format"),
        (load("state_paper"), "fit no stored format"),
        (later, "marked as version 5"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxqn.restore(like, leaves)
