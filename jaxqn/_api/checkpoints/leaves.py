"""Checking saved leaves against a template, and putting them into it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._api.checkpoints.old_formats import SKIPPED


def _is_read(leaf: Any) -> bool:
    """Return whether this leaf of a template fixes a shape and a dtype, and does not stand for
    any."""
    if not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, np.generic)):
        return False
    return not (leaf.dtype == SKIPPED and leaf.shape[-1:] == (0,))


def find_mismatch(template: Any, leaves: list[Any]) -> str | None:
    """Say why `leaves` cannot be those of `template`, if so."""
    expected = jax.tree.leaves(template)
    if len(expected) != len(leaves):
        return f"{len(expected)} leaves are needed and not {len(leaves)}"
    for i, (wanted, leaf) in enumerate(zip(expected, leaves, strict=True)):
        if not _is_read(wanted):
            continue
        found = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        # Text formats keep neither the dtype nor the shape of an empty array.
        typed, empty = found is leaf, not math.prod(found.shape) + math.prod(wanted.shape)
        fits = np.can_cast(found.dtype, wanted.dtype, "same_kind")
        if typed and fits and wanted.dtype.kind in "fc":
            fits = found.dtype == wanted.dtype
        if not (empty or (found.shape == wanted.shape and fits)):
            needed, given = (f"{a.dtype}{list(a.shape)}" for a in (wanted, found))
            return f"leaf {i} must be {needed} and not {given}"
    return None


def fill_template(template: Any, leaves: list[Any]) -> Any:
    """Return `template` with these `leaves`, converted to its shapes and dtypes."""

    def converted(wanted: Any, leaf: Any) -> Any:
        return jnp.asarray(leaf, wanted.dtype).reshape(wanted.shape) if _is_read(wanted) else leaf

    expected, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, list(map(converted, expected, leaves)))
