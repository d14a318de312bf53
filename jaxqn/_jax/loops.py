"""Loops and branches with a condition for each lane, well typed under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn._jax.lanes import lane_max, select_given_any
from jaxqn._jax.pytree import select, take_differing_leaves
from jaxqn._jax.sharding import mark_varying, varying_axes
from jaxqn._jax.xla.platforms import by_platform

T = TypeVar("T")

# Beyond this length, the work in a loop outweighs the launches of its kernels.
_LONG_AXIS = 512


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Run `lax.while_loop`. Some leaf of `carry` must come from the data."""
    axes = varying_axes(carry)
    result = lax.while_loop(
        condition, lambda c: mark_varying(body(c), axes), mark_varying(carry, axes)
    )
    if all(max(jnp.shape(leaf), default=0) <= _LONG_AXIS for leaf in jax.tree.leaves(result)):
        return result
    return keep_kernels_apart(result)


def keep_kernels_apart(result: T) -> T:
    """Keep the loop that gives `result` from becoming one CPU kernel, as most do in JAX 0.12.

    There a large product gets one thread, and sums across lanes are slow if the kernel is long.
    """
    return set_xla_metadata(result, xla_cpu_small_call="false")


def while_any(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Repeat `body` while any lane's condition holds. It must leave the other lanes alone."""
    return while_loop(lambda c: lane_max(condition(c)), body, carry)


def fori_loop(stop: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    """Apply `body(i, carry)` for i = 0, ..., stop - 1."""
    indexed = while_loop(
        lambda c: c[0] < stop, lambda c: (c[0] + 1, body(c[0], c[1])), (jnp.int32(0), carry)
    )
    return indexed[1]


def scan(
    body: Callable[[T, Any], tuple[T, Any]], carry: T, inputs: Any, reverse: bool = False
) -> tuple[T, Any]:
    """Run `lax.scan`. Some leaf of `carry` or `inputs` must come from the data."""
    axes = varying_axes((carry, inputs))
    return lax.scan(
        lambda c, x: mark_varying(body(c, x), axes),
        mark_varying(carry, axes),
        inputs,
        reverse=reverse,
    )


def if_any(condition: Array, action: Callable[[T], T], carry: T) -> T:
    """Apply `action` if any lane's condition holds. It must leave the other lanes alone."""
    axes = varying_axes((condition, carry))
    return lax.cond(
        lane_max(condition),
        lambda c: mark_varying(action(c), axes),
        lambda c: c,
        mark_varying(carry, axes),
    )


def compute_if_needed(condition: Array, action: Callable[[], T], usual: T) -> T:
    """Return `action()` in the few lanes whose condition holds. Only a CPU branches for that."""
    return by_platform(
        usual,
        cpu=lambda usual: when(condition, lambda _: action(), usual),
        default=lambda usual: select(condition, action(), usual),
    )


def select_by_branch(condition: Array, chosen: T, otherwise: T) -> T:
    """Do as `select`. For one system on a CPU it is a branch, where XLA would work out the
    condition again in a kernel for each leaf."""
    if condition.ndim:
        return select(condition, chosen, otherwise)
    (news, olds), assemble = take_differing_leaves(chosen, otherwise)
    return assemble(compute_if_needed(condition, lambda: news, olds))


def when(condition: Array, action: Callable[[T], T], carry: T) -> T:
    """Apply `action` in the lanes whose condition holds, and skip it if there is none."""
    return if_any(condition, lambda c: select_given_any(condition, action(c), c), carry)
