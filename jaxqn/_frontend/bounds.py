"""The user's bounds, fixed unknowns and tolerances for each equation, as flat vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.checks import require_pair
from jaxqn._jax.layout import Layout, as_arrays, broadcast_prefix
from jaxqn._jax.tracing.traced_function import is_traced


def flat_bounds(pair: Any, layout: Layout) -> tuple[Array, Array] | None:
    """Check the option `bounds`, and return the lower and upper bounds for an x with this
    `layout`."""
    if pair is None:
        return None
    if hasattr(pair, "lb") and hasattr(pair, "ub"):
        # SciPy's `Bounds` holds a scalar as an array of one entry.
        pair = tuple(side.item() if side.size == 1 else side for side in (pair.lb, pair.ub))
    require_pair("bounds", pair)
    if layout.is_complex:
        raise ValueError("bounds need real unknowns. Solve for real and imaginary parts.")
    sides = zip(pair, (-np.inf, np.inf), strict=True)
    lower, upper = (_for_each_leaf(*side, layout, "bounds", "x0") for side in sides)
    for low, high in zip(lower, upper, strict=True):
        known = isinstance(low, np.ndarray) and isinstance(high, np.ndarray)
        if known and not np.all(low <= high):
            raise ValueError("bounds must have lower <= upper, and no NaN, in every entry.")
    return layout.flatten(lower), layout.flatten(upper)


def flat_for_equations(option: Any, equations: Layout, name: str) -> Array:
    """Return a value for each real equation, from an `option` in the structure of F.

    That of a complex equation holds for both its real and its imaginary part.
    """
    tree = as_arrays(option, name)
    is_whole = sum(Layout.of(tree).sizes) == sum(equations.sizes)
    if is_whole:
        leaves = jax.tree.leaves(equations.distribute(tree))
    else:
        leaves = _for_each_leaf(option, 0.0, equations, name, "F")
    return _flat_in_both_parts(leaves, equations)


def flat_flags(fixed: Any, layout: Layout) -> Array:
    """Check the option `fixed`, and return a flag for each real unknown."""
    for flag in jax.tree.leaves(fixed):
        if not isinstance(flag, bool) and getattr(flag, "dtype", None) != np.bool_:
            raise TypeError(
                f"fixed must hold True or False, in the structure of x0, but holds {flag!r}. The "
                "value of a fixed unknown is that in x0."
            )
    return _flat_in_both_parts(_for_each_leaf(fixed, 0.0, layout, "fixed", "x0"), layout) != 0


def _flat_in_both_parts(leaves: list[Any], layout: Layout) -> Array:
    """Flatten real values, each of which holds for both parts of a complex entry."""
    pairs = zip(leaves, layout.dtypes, strict=True)
    return layout.flatten([a * (1 + 1j) if dtype.kind == "c" else a for a, dtype in pairs])


def _with_all_keys(side: Any, template: Any, name: str) -> Any:
    """Return `side`, with None for the keys of the `template` that its dictionaries leave out."""
    if isinstance(side, dict) and isinstance(template, dict):
        if unknown := side.keys() - template.keys():
            raise ValueError(f"{name} names {unknown.pop()!r}, but the keys are {list(template)}.")
        filled = template.copy()
        filled.update({key: _with_all_keys(side.get(key), template[key], name) for key in template})
        return filled
    if type(side) in (tuple, list) and type(side) is type(template) and len(side) == len(template):
        return type(side)(_with_all_keys(*pair, name) for pair in zip(side, template, strict=True))
    return side


def _for_each_leaf(side: Any, default: float, layout: Layout, name: str, like: str) -> list[Any]:
    """Broadcast a scalar or a pytree, `side`, to one array for each leaf of `layout`.

    None stands for `default`, and so does a key that is left out, except in `atol`.
    Known values stay NumPy arrays, so that they can be checked. Error
    messages call the two trees `name` and `like`.
    """
    if jax.tree_util.treedef_is_leaf(layout.structure):
        values = [side]
    else:
        template = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
        values = broadcast_prefix(
            side if name == "atol" else _with_all_keys(side, template, name),
            template,
            f"{name} must be scalars or pytrees like {like}.",
        )
    arrays = []
    for value, shape in zip(values, layout.shapes, strict=True):
        xp: Any = jnp if is_traced(value) else np
        if isinstance(value, list | tuple):
            value = [default if entry is None else entry for entry in value]
        if isinstance(value, dict):
            raise ValueError(f"{name} has the keys {list(value)}, but {like} is an array there.")
        array = xp.array(default if value is None else value, layout.dtype)
        try:
            arrays.append(xp.broadcast_to(array, shape))
        except ValueError as error:
            raise ValueError(
                f"{name} of shape {array.shape} cannot be for {like} of shape {shape}."
            ) from error
    return arrays
