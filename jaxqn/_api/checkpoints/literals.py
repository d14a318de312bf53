"""The scalar constants, or literals, of functions among a state's options, such as `jacobian`.

They are leaves of the state, but they belong to the traced program, which is not stored. Another
release of JAX may trace the same function with other literals, or in another order. So the stored
ones give way to those of the program that will read them.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxqn._api.checkpoints.leaves import find_mismatch
from jaxqn._jax.tracing.traced_function import TracedFunction


def with_literals_of(template: Any, leaves: list[Any]) -> list[Any]:
    """Return the stored `leaves`, with the literals of the template's functions for their own.

    Leaves that do not fit the template in their other parts come back unchanged.
    """
    done, rest = [], leaves
    for functions, others in _groups(template):
        size = len(jax.tree.leaves((functions, others)))
        for exchanged in _exchanges(functions, rest):
            if not find_mismatch((functions, others), exchanged[:size]):
                break
        else:
            return leaves
        done += exchanged[:size]
        rest = exchanged[size:]
    return done + rest


def _groups(template: Any) -> list[tuple[list[TracedFunction], list[Any]]]:
    """Split a template into pairs: adjacent functions, and the leaves up to the next function."""
    groups: list[tuple[list[TracedFunction], list[Any]]] = [([], [])]
    for node in jax.tree.leaves(template, is_leaf=_has_known_literals):
        functions, others = groups[-1]
        if not isinstance(node, TracedFunction):
            others.append(node)
        elif others:
            groups.append(([node], []))
        else:
            functions.append(node)
    return groups


def _has_known_literals(node: Any) -> bool:
    return isinstance(node, TracedFunction) and not any(
        isinstance(vector, jax.ShapeDtypeStruct) for vector in node.literals.values()
    )


def _exchanges(functions: list[TracedFunction], leaves: list[Any]) -> Iterator[list[Any]]:
    """Yield `leaves` with the literals of the `functions` that lead them, in each possible way.

    A function has a vector of literals for each dtype among them, and then its inputs. How many
    vectors were stored is not known. The first guess is as many as there are now.
    """
    if not functions:
        yield leaves
        return
    own, num_inputs = jax.tree.leaves(functions[0].literals), len(functions[0].inputs)
    counts = range(_count_vectors_of_distinct_dtypes(leaves) + 1)
    for count in sorted(counts, key=lambda count: abs(count - len(own))):
        end = count + num_inputs
        for rest in _exchanges(functions[1:], leaves[end:]):
            yield own + leaves[count:end] + rest


def _count_vectors_of_distinct_dtypes(leaves: list[Any]) -> int:
    """Return how many of the first `leaves` could be the literals of one function."""
    dtypes = set()
    for leaf in leaves:
        array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        if not array.ndim or array.dtype in dtypes:
            break
        dtypes.add(array.dtype)
    return len(dtypes)
