"""The present format: a named record that any release reads, and a private rest."""

import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from format1_cases import BATCH_STARTS, FOLDER, freudenstein, tridiagonal
from format2_cases import bratu
from support import quiet, slow

import jaxqn

HARD = [0.5, -2.0]


def as_from_another_release(state):
    """Return the leaves of `state`, with another writer and a private rest of three leaves."""
    leaves, private = jax.tree.leaves(state), state._private
    kept = leaves[: -len(jax.tree.leaves(private))]
    return [*kept, private.writer + 1, 0 * private.num_leaves + 3, np.ones(7), 1.0, np.eye(2)]


def stepped(f, state, steps=10**6, **options):
    while steps and not state.done:
        state, steps = jaxqn.step(f, state, **options), steps - 1
    return state


def told(f, state, values=10**6):
    while values and not state.done:
        state, values = jaxqn.tell(state, f(jaxqn.ask(state))), values - 1
    return state


def assert_same(tree, other):
    jax.tree.map(np.testing.assert_array_equal, tree, other)


def stored_layout():
    def paths(state):
        leaves = jax.tree.leaves_with_path(state)
        named = (f"{jax.tree_util.keystr(p)}{list(a.shape)}" for p, a in leaves)
        return [path for path in named if not path.startswith("._private.solver")]

    paper = {"strategy": jaxqn.LiFukushima(), "method": "interpolation", "trace": True}
    limited = {"limited_memory": True, "method": "multipoint-secant", "bounds": (-9, 9)}
    return {
        "default": paths(jaxqn.begin(HARD)),
        "limited": paths(jaxqn.begin(HARD, atol=np.ones(2), **limited)),
        "iteration": paths(jaxqn.begin(HARD, strategy=jaxqn.Iteration())),
        "paper": paths(jaxqn.begin(HARD, **paper)),
        "workers": paths(jaxqn.begin(HARD, workers=3, noise=1e-6)),
        "fit": paths(jaxqn.tell(jaxqn.begin(HARD, least_squares=True), np.ones(3))),
    }


def test_the_record_and_the_settings_are_the_pinned_ones():
    assert stored_layout() == json.loads((FOLDER.parent / "format4.json").read_text())


def test_the_same_release_resumes_exactly():
    for steps in (2, 25):
        state = stepped(freudenstein, jaxqn.init(freudenstein, HARD), steps)
        like, leaves = jax.eval_shape(lambda s=state: s), jax.device_get(jax.tree.leaves(state))
        for opened in jaxqn.restore(like, leaves), pickle.loads(pickle.dumps(state)):
            assert_same(stepped(freudenstein, opened), stepped(freudenstein, state))


@pytest.mark.parametrize("steps", [0, 2, 25, 10**6])
def test_another_release_goes_on_from_the_record_of_a_stepped_solve(steps):
    like = jaxqn.init(freudenstein, HARD)
    state = stepped(freudenstein, like, steps)
    opened, epoch = jaxqn.restore((like, 0), [*as_from_another_release(state), 7])
    assert epoch == 7 and jax.tree.structure(opened) == jax.tree.structure(like)
    assert_same((opened.x, opened._record.start), (state.x, state._record.start))
    assert opened.done == state.done and opened.num_evals == state.num_evals
    np.testing.assert_allclose(stepped(freudenstein, opened).x, [5, 4])


@pytest.mark.parametrize(
    "f, x0, options",
    [
        (freudenstein, [6.0, 3.9], {}),
        pytest.param(freudenstein, HARD, {}, marks=slow),
        pytest.param(tridiagonal, -np.ones(12), {"limited_memory": True}, marks=slow),
        pytest.param(tridiagonal, -np.ones(4), {"strategy": jaxqn.LiFukushima()}, marks=slow),
        pytest.param(bratu, np.zeros(60), {"sparsity": (1, 1)}, marks=slow),
    ],
)
def test_another_release_asks_for_the_same_point_and_goes_on(f, x0, options):
    like = jaxqn.begin(x0, **options)
    whole = told(f, like)
    for values in (0, 1, 2, 5, int(whole.num_evals) // 2, int(whole.num_evals) - 1):
        state = told(f, like, values)
        opened = jaxqn.restore(like, as_from_another_release(state))
        assert_same(jaxqn.ask(opened), jaxqn.ask(state))
        end = told(f, opened)
        assert end.success and end.num_evals <= 2 * whole.num_evals
        np.testing.assert_allclose(end.x, whole.x, rtol=1e-9)


def test_a_pickled_batch_from_another_release(monkeypatch):
    states = jax.vmap(lambda x0: jaxqn.tell(jaxqn.begin(x0), freudenstein(x0)))(BATCH_STARTS)
    data = pickle.dumps(states)
    monkeypatch.setattr("jaxqn._api.checkpoints.record.__version__", "9.0")
    opened = pickle.loads(data)
    assert np.all(opened._private.writer != states._private.writer)
    assert_same(jaxqn.ask(opened), jaxqn.ask(states))
    assert told(freudenstein, jax.tree.map(lambda a: a[1], opened)).success


def test_a_pickled_state_names_no_private_module():
    data = pickle.dumps(jaxqn.begin(np.ones(40), sparsity=(1, 1), trace=True, bounds=(0, 1)))
    assert b"jaxqn" in data and b"jaxqn._" not in data


def test_numbered_keys_are_read_in_their_order():
    state = jaxqn.tell(jaxqn.begin(HARD), [1.0, 2.0])
    for form in ("{}", "arr_{}"):
        mapping = dict(sorted((form.format(i), a) for i, a in enumerate(jax.tree.leaves(state))))
        assert_same(jaxqn.restore(state, mapping), state)


def test_present_leaves_come_back_as_they_were():
    state = jaxqn.step(freudenstein, jaxqn.init(freudenstein, HARD))
    tree = {"state": state, "result": quiet(jaxqn.solve, freudenstein, [6, 3.9]), "epoch": 3}
    assert_same(jaxqn.restore(tree, [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]), tree)


def test_old_formats_are_loaded_only_when_needed():
    code = """
import pickle, sys, jax, jaxqn
state = jaxqn.begin([1.0, 2.0])
jaxqn.restore(pickle.loads(pickle.dumps(state)), jax.tree.leaves(state))
old = ("old_names", "old_formats", "migration")
print([k for k, m in sys.modules.items() if "jaxqn" in k and (k.endswith(old) or not m.__file__)])
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout == b"[]\n"
