"""A stored state opens although its functions are now traced with other constants."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._api.checkpoints.old_formats import format_2

START, WEIGHTS = np.array([1.0, 2.0]), np.array([3.0, 5.0])
# One function each, in the forms that different releases of JAX might give to its trace.
FORMS = {
    "no constant": lambda w, v: (v + v) * w,
    "one": lambda w, v: 2 * v * w,
    "two": lambda w, v: (3 * v - 1 * v) * w,
    "two others": lambda w, v: 0.5 * (4 * v) * w,
    "complex": lambda w, v: (v * (2 + 1j)).real * 1.0 * w,
}


def begun(form, weights=WEIGHTS, **options):
    function = functools.partial(FORMS[form], weights)
    strategy = jaxqn.LiFukushima(eta=lambda k: FORMS[form](1, k.astype(float)))
    return jaxqn.begin(
        START, jacobian=lambda x: jnp.diag(function(x)), strategy=strategy, **options
    )


def saved(tree):
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def assert_functions_are_right(state):
    problem = state._settings.problem
    np.testing.assert_allclose(problem.jacobian(START), np.diag([6, 20]))
    assert problem.eta(np.int32(3)) == 6


@pytest.mark.parametrize("old", FORMS)
def test_constants_come_from_like_and_arrays_from_the_leaves(old):
    leaves = saved([begun(old, max_evals=77), 5, begun("one")])
    for new in FORMS:
        first, number, second = jaxqn.restore([begun(new, 0 * WEIGHTS), 0, begun(old)], leaves)
        assert first._settings.problem.max_evals == 77 and number == 5
        assert_functions_are_right(first)
        assert_functions_are_right(second)


def test_a_batch_of_states():
    def batch(form):
        return jax.vmap(lambda weights: begun(form, weights))(np.stack([WEIGHTS, WEIGHTS]))

    states = jaxqn.restore(batch("two"), saved(batch("no constant")))
    assert_functions_are_right(jax.tree.map(lambda a: a[1], states))


def test_a_state_of_version_2():
    state = begun("two")
    old = format_2(state, state._options.outline())
    old._format = np.int32(2)
    assert_functions_are_right(jaxqn.restore(begun("two others"), saved(old)))


def test_like_may_be_traced_or_hold_only_shapes():
    state = begun("two")
    for like in jax.eval_shape(lambda: begun("one")), jax.eval_shape(lambda: state):
        assert_functions_are_right(jaxqn.restore(like, saved(state)))


def test_the_leaves_of_another_option_are_not_taken_for_constants():
    for options in {"bounds": (0, 9)}, {"atol": 1e-3}, {"atol": np.array([1e-3, 1e-4])}:
        with pytest.raises(ValueError, match="fit no stored format"):
            jaxqn.restore(begun("one"), saved(begun("one", **options)))
