"""What users stored with release 0.3 opens whole, from its leaves and from a pickle."""

import gzip
import pickle

import format3_cases as cases
import jax
import numpy as np
import optax
import pytest
from format1_cases import BATCH_STARTS, freudenstein, quasi_newton
from format2_cases import begun, told
from support import quiet, slow, slow_except

import jaxqn


def unpickled(name):
    return pickle.loads(gzip.decompress((cases.FOLDER / f"{name}.pickle.gz").read_bytes()))


def opened(name, like):
    """Return what the leaves and the pickle open as. Both must hold every stored value.

    Only the constants in the trace of a function may differ, as they do between releases of JAX.
    """
    stored = list(np.load(cases.FOLDER / f"{name}.npz").values())
    trees = jaxqn.restore(like, stored), unpickled(name)
    for tree in trees:
        for (path, leaf), expected in zip(jax.tree.leaves_with_path(tree), stored, strict=True):
            if ".jacobian.literals" not in jax.tree_util.keystr(path):
                np.testing.assert_array_equal(leaf, expected, strict=True)
    return trees


def assert_is_root(state):
    assert state.success and np.linalg.norm(np.hstack(jax.tree.leaves(state.residual))) < 1e-9


@slow
@pytest.mark.parametrize("name", cases.STEPPED)
def test_a_state_from_init_goes_on_to_its_root(name):
    f, x0, _, options = cases.STEPPED[name]
    for state in opened(f"init_{name}", jax.eval_shape(lambda: jaxqn.init(f, x0, **options))):
        while not state.done:
            state = jaxqn.step(f, state, **options)
        assert_is_root(state)


def test_a_batch_of_states():
    like = jax.eval_shape(jax.vmap(lambda x0: jaxqn.init(freudenstein, x0)), BATCH_STARTS)
    for states in opened("init_batch", like):
        state = jax.tree.map(lambda a: a[0], states)
        while not state.done:
            state = jaxqn.step(freudenstein, state)
        assert_is_root(state)


@slow_except("probe", "search", "difference", "fallback", "test", "second_probe")
@pytest.mark.parametrize("name", cases.TOLD)
def test_a_state_from_begin_asks_for_the_same_point_and_goes_on_to_its_root(name):
    f, x0, options, *_ = cases.TOLD[name]
    like = begun(f, x0, options)
    for point, state in opened(f"begin_{name}", (jaxqn.ask(like), like)):
        jax.tree.map(np.testing.assert_array_equal, jaxqn.ask(state), point)
        while not state.done:
            state = told(f, state, options)
        if name == "sparse_region" and not state.success:
            # From starts near this one, only a third of all solves find the root.
            assert state.status == jaxqn.Status.STALLED
            assert np.linalg.norm(state.residual) < np.linalg.norm(f(point))
        else:
            assert_is_root(state)


@slow_except("solve", "solve_scalar", "steady_state", "find_roots")
@pytest.mark.parametrize("name", cases.RESULTS)
def test_the_result_of_each_public_function(name):
    like = quiet(jax.eval_shape, cases.RESULTS[name])
    for result in opened(f"result_{name}", like):
        assert jax.tree.structure(result) == jax.tree.structure(like)
        if name == "find_roots":
            np.testing.assert_allclose(result.x[: result.count], [np.pi, 2 * np.pi])
        else:
            assert ("MAX_EVALS" if name == "solve_failed" else "SUCCESS") in repr(result)


@pytest.mark.parametrize("name", cases.OPTAX)
def test_an_optax_state(name):
    (f, x0, _), optimiser = cases.OPTAX[name], quasi_newton(atol=1e-10)
    for x, state in opened(f"optax_{name}", (x0, optimiser.init(x0))):
        for _ in range(400):
            change, state = optimiser.update(f(np.asarray(x)), state, x)
            x = optax.apply_updates(x, change)
        assert state.done and np.linalg.norm(f(x)) < 2e-10


def test_methods_strategies_and_statuses():
    assert unpickled("settings") == cases.SETTINGS
