"""A result that belongs to x must be paired with it by name, or in an order that leaves no
doubt."""

import collections

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._frontend.matching import require_like_x

Pair, Swapped = collections.namedtuple("Pair", "w b"), collections.namedtuple("Swapped", "b w")
NAMED = {"w": 0.0, "b": 0.0}
CALLS = {
    "map": lambda g: jaxqn.fixed_point(g, NAMED),
    "black box": lambda g: jaxqn.fixed_point(jaxqn.blackbox(g), NAMED),
    "rates": lambda g: jaxqn.steady_state(g, NAMED),
    "preconditioner": lambda g: jaxqn.solve(lambda x: x, NAMED, preconditioner=g),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_tuple_for_a_dictionary_is_an_error(call):
    with pytest.raises(ValueError, match="keys, structure and shapes of x"):
        CALLS[call](lambda x: (x["w"] / 2 + 1, x["b"] / 2 + 10))


@pytest.mark.parametrize(
    "value, x",
    [
        ({"w": 1, "c": 1}, NAMED),
        (np.ones(2), NAMED),
        (NAMED, np.ones(2)),
        (Swapped(1, 1), Pair(1, 1)),
        (np.ones((3, 2)), np.ones((2, 3))),
        ((np.ones(1), np.ones(2)), (np.ones(2), np.ones(1))),
    ],
)
def test_other_keys_or_shapes_are_refused(value, x):
    with pytest.raises(ValueError, match="g must have"):
        require_like_x(value, x, "g")


@pytest.mark.parametrize(
    "value, x",
    [
        ({"b": 1, "w": 1}, NAMED),
        ((1, 1), Pair(1, 1)),
        ([jnp.ones(()), jnp.ones(())], np.ones(2)),
        (np.ones(2), (1, 1)),
        (np.ones((3, 1)), np.ones(3)),
    ],
)
def test_differences_that_leave_no_doubt_pass(value, x):
    assert require_like_x(value, x, "g") is None
