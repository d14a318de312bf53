"""Prim's algorithm for a minimum spanning tree, on a complete graph in an array of fixed size.

The tree starts as node 0. Each step adds the outside node with the cheapest edge to the tree.

References:
    Prim, Shortest connection networks and some generalizations, Bell System Technical Journal 36
        (1957), 1389-1401.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import fori_loop
from jaxqn._jax.pytree import Record


class _Tree(Record):
    """A tree under construction.

    Attributes:
        outside: The nodes that are yet to be added.
        cheapest: For each node, the cost of its cheapest edge to the tree.
        weight: The sum of the costs of the tree's edges.
    """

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
