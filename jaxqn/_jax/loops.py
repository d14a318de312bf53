"""Loops and branches for code that runs in lanes, and under `shard_map`.

Each lane has its own condition. These functions skip work that no lane needs. They also mark their
carry as varying along every mesh axis along which any of its leaves does (see `sharding.py`), so at
least one leaf must come from the user's data.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.lanes import lane_max, select_given_any
from jaxqn._jax.pytree import select, take_differing_leaves
from jaxqn._jax.sharding import mark_varying, varying_axes
from jaxqn._jax.xla.platforms import for_cpu

T = TypeVar("T")


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Run `lax.while_loop`, with one condition for all lanes."""
    axes = varying_axes(carry)
    return lax.while_loop(
        condition, lambda c: mark_varying(body(c), axes), mark_varying(carry, axes)
    )


def while_any(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Repeat `body` while the condition holds in any lane.

    `body` must not change the other lanes.
    """
    return while_loop(lambda c: lane_max(condition(c)), body, carry)


def fori_loop(stop: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    """Apply `body(i, carry)` for i = 0, ..., stop − 1. The index is an int32, also with x64 on."""
    indexed = while_loop(
        lambda c: c[0] < stop, lambda c: (c[0] + 1, body(c[0], c[1])), (jnp.int32(0), carry)
    )
    return indexed[1]


def scan(
    body: Callable[[T, Any], tuple[T, Any]], carry: T, inputs: Any, reverse: bool = False
) -> tuple[T, Any]:
    """Run `lax.scan`. The user's data may be in the `inputs` instead of the `carry`."""
    axes = varying_axes((carry, inputs))
    return lax.scan(
        lambda c, x: mark_varying(body(c, x), axes),
        mark_varying(carry, axes),
        inputs,
        reverse=reverse,
    )


def if_any(condition: Array, action: Callable[[T], T], carry: T) -> T:
    """Apply `action` if the condition holds in any lane.

    `action` must not change the other lanes.
    """
    axes = varying_axes((condition, carry))
    return lax.cond(
        lane_max(condition),
        lambda c: mark_varying(action(c), axes),
        lambda c: c,
        mark_varying(carry, axes),
    )


def compute_if_needed(condition: Array, action: Callable[[], T], usual: T) -> T:
    """Return `action()` in the lanes where `condition` holds, which is rare, and elsewhere `usual`.

    A CPU skips the action if no lane needs it. Other platforms always compute it, since a branch
    would make them wait for the host.
    """
    if for_cpu():
        return when(condition, lambda _: action(), usual)
    return select(condition, action(), usual)


def select_by_branch(condition: Array, chosen: T, otherwise: T) -> T:
    """Select as `select` does, but by a branch if this is a single system on a CPU.

    With a selection, XLA would compute the condition again in a separate kernel for each leaf.
    """
    if condition.ndim:
        return select(condition, chosen, otherwise)
    (news, olds), assemble = take_differing_leaves(chosen, otherwise)
    return assemble(compute_if_needed(condition, lambda: news, olds))


def when(condition: Array, action: Callable[[T], T], carry: T) -> T:
    """Apply `action` in the lanes where `condition` holds. If there are none, skip the work."""
    return if_any(condition, lambda c: select_given_any(condition, action(c), c), carry)
