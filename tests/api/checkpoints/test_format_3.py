"""What users stored with releases 0.3 and 0.4 opens whole, from its leaves and from a pickle."""

import gzip
import pickle

import format3_cases
import jax
import numpy as np
import optax
import pytest
import release4_cases
from format1_cases import BATCH_STARTS, freudenstein, quasi_newton
from format2_cases import begun, told
from support import quiet, slow

import jaxqn

RELEASES = {"0.3": format3_cases, "0.4": release4_cases}
PUBLIC = ("x", "residual", "aux", "status", "num_steps", "num_evals", "num_jacobians", "trace")


def each(table, *quick):
    """Run a test on each entry of this table in each release. Only a few of 0.4 are not slow."""
    return pytest.mark.parametrize(
        "cases, name",
        [
            pytest.param(
                cases,
                name,
                id=f"{release}-{name}",
                marks=[] if release == "0.4" and name in quick else slow,
            )
            for release, cases in RELEASES.items()
            for name in getattr(cases, table)
        ],
    )


def unpickled(cases, name):
    return pickle.loads(gzip.decompress((cases.FOLDER / f"{name}.pickle.gz").read_bytes()))


def opened(cases, name, like):
    """Return the stored leaves, and what they and the pickle open as."""
    stored = list(np.load(cases.FOLDER / f"{name}.npz").values())
    restored = jaxqn.restore(like, stored)
    assert jax.tree.structure(restored) == jax.tree.structure(like)
    return stored, (restored, unpickled(cases, name))


def assert_equal(leaves, stored):
    for leaf, expected in zip(leaves, stored, strict=True):
        np.testing.assert_array_equal(leaf, expected, strict=True)


def assert_keeps(state, stored):
    """The public fields lead the stored leaves, and the start and a dense B stand among them."""
    public = jax.tree.leaves([getattr(state, field) for field in PUBLIC])
    assert_equal(public, stored[: len(public)])
    parts = [state._record.start, state._record.best]
    if state._options.plan.storage == "dense" and not state.status.ndim:
        parts.append(state._warm_start().model)
    for leaves in map(jax.tree.leaves, parts):
        assert any(all(map(np.array_equal, leaves, stored[i:])) for i in range(len(stored) - 3))


def assert_is_root(state):
    assert state.success and np.linalg.norm(np.hstack(jax.tree.leaves(state.residual))) < 1e-9


@each("STEPPED", "search", "late_attempt", "newton")
def test_a_state_from_init_goes_on_to_its_root(cases, name):
    f, x0, _, options = cases.STEPPED[name]
    like = jax.eval_shape(lambda: jaxqn.init(f, x0, **options))
    stored, states = opened(cases, f"init_{name}", like)
    for state in states:
        assert_keeps(state, stored)
        while not state.done:
            before, state = state, jaxqn.step(f, state, **options)
            assert state.num_evals > before.num_evals or state.done
        assert_is_root(state)


@pytest.mark.parametrize("release", [pytest.param("0.3", marks=slow), "0.4"])
def test_a_batch_of_states(release):
    like = jax.eval_shape(jax.vmap(lambda x0: jaxqn.init(freudenstein, x0)), BATCH_STARTS)
    stored, batches = opened(RELEASES[release], "init_batch", like)
    for states in batches:
        assert_keeps(states, stored)
        state = jax.tree.map(lambda a: a[0], states)
        while not state.done:
            state = jaxqn.step(freudenstein, state)
        assert_is_root(state)


@each("TOLD", "probe", "search", "difference", "fallback", "test", "second_probe")
def test_a_state_from_begin_asks_for_the_same_point_and_goes_on_to_its_root(cases, name):
    f, x0, options, *_ = cases.TOLD[name]
    like = begun(f, x0, options)
    stored, pairs = opened(cases, f"begin_{name}", (jaxqn.ask(like), like))
    for point, state in pairs:
        assert_keeps(state, stored[len(jax.tree.leaves(point)) :])
        jax.tree.map(np.testing.assert_array_equal, jaxqn.ask(state), point)
        while not state.done:
            state = told(f, state, options)
        if name == "sparse_region" and not state.success:
            # From starts near this one, only a third of all solves find the root.
            assert state.status == jaxqn.Status.STALLED
            assert np.linalg.norm(state.residual) < np.linalg.norm(f(point))
        else:
            assert_is_root(state)


@each("RESULTS", "solve", "solve_scalar", "steady_state", "find_roots", "least_squares")
def test_the_result_of_each_public_function(cases, name):
    like = quiet(jax.eval_shape, cases.RESULTS[name])
    stored, results = opened(cases, f"result_{name}", like)
    for result in results:
        assert jax.tree.structure(result) == jax.tree.structure(like)
        assert_equal(jax.tree.leaves(result), stored)
        if name == "find_roots":
            np.testing.assert_allclose(result.x[: result.count], [np.pi, 2 * np.pi])
        else:
            assert ("MAX_EVALS" if name == "solve_failed" else "SUCCESS") in repr(result)


@each("OPTAX", *release4_cases.OPTAX)
def test_an_optax_state(cases, name):
    (f, x0, _), optimiser = cases.OPTAX[name], quasi_newton(atol=1e-10)
    for x, state in opened(cases, f"optax_{name}", (x0, optimiser.init(x0)))[1]:
        assert state.done == (name == "done")
        np.testing.assert_allclose(jaxqn.ask(state.internal.state), x, rtol=1e-13)
        for _ in range(400):
            change, state = optimiser.update(f(np.asarray(x)), state, x)
            x = optax.apply_updates(x, change)
        assert state.done and np.linalg.norm(f(x)) < 2e-10


def test_methods_strategies_statuses_and_a_diagnosis():
    assert unpickled(format3_cases, "settings") == format3_cases.SETTINGS
    assert unpickled(release4_cases, "settings") == [*format3_cases.SETTINGS, jaxqn.Newton()]
    assert unpickled(release4_cases, "diagnosis").dependent == ("[0]", "[1]")
