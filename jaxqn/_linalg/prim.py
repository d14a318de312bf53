"""Prim's minimum spanning tree on a masked graph of fixed size."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import fori_loop
from jaxqn._jax.pytree import Record


class _Tree(Record):
    outside: Array
    cheapest: Array
    weight: Array


def spanning_tree_weight(costs: Array, count: Array) -> Array:
    """Return the weight of a minimum spanning tree on the first `count` nodes.

    `costs` is symmetric and may be negative; its diagonal and later nodes are ignored.
    Cost: O(count * len(costs)).
    """
    nodes = jnp.arange(len(costs), dtype=count.dtype)

    def join_nearest(_: Array, tree: _Tree) -> _Tree:
        offers = jnp.where(tree.outside, tree.cheapest, jnp.inf)
        cost = jnp.min(offers)
        node = jnp.max(jnp.where(tree.outside & (offers == cost), nodes, 0))
        return _Tree(
            outside=tree.outside & (nodes != node),
            cheapest=jnp.minimum(tree.cheapest, costs[node]),
            weight=tree.weight + cost,
        )

    root = _Tree(
        outside=(nodes > 0) & (nodes < count), cheapest=costs[0], weight=jnp.zeros((), costs.dtype)
    )
    return fori_loop(count - 1, join_nearest, root).weight
