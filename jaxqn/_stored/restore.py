"""`restore`: saved leaves back into a pytree, whichever release saved them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._core.secant import Warm
from jaxqn._entry.results import FORMAT, Solution, State
from jaxqn._plumbing.modes import in_plain_modes
from jaxqn._stored import format1

T = TypeVar("T")


@in_plain_modes
def restore(like: T, leaves: Iterable[Any] | Mapping[str, Any]) -> T:
    """Return `like` with the values of `leaves`, which this or any earlier release may have saved.

    Args:
        like: A `State`, a `Solution` or an optax state made with the options of the saved one, or
            any pytree that holds such. For a `State` or `Solution` only shapes and dtypes matter,
            so the result of `jax.eval_shape` will do, and nothing is evaluated.
        leaves: What `jax.tree.leaves` returned for the saved one, in that order. A mapping, such
            as the result of `np.load`, stands for its values.

    Raises:
        ValueError: If the leaves fit `like` in no format.
    """
    leaves = list(leaves.values() if isinstance(leaves, Mapping) else leaves)
    leaves = _without_spare_factors(like, leaves)
    reasons = {FORMAT: _misfit(like, leaves)}
    if not reasons[FORMAT]:
        restored = _filled(like, leaves)
        _check_versions(restored)
        return restored
    earlier = format1.template(like)
    reasons[1] = _misfit(earlier, leaves)
    if not reasons[1]:
        return format1.upgraded(like, _filled(earlier, leaves))
    listed = "; ".join(f"in version {version}, {reason}" for version, reason in reasons.items())
    raise ValueError(
        f"The leaves fit no stored format of `like`: {listed}. Make `like` with the same start, "
        "options and precision as the saved one, and keep the order of the leaves."
    )


def _without_spare_factors(like: Any, leaves: list[Any]) -> list[Any]:
    """Drop the sparse factors that end the leaves of a `Solution`, if `like` has no room for them.

    Only a solve that made them has that room for certain. They begin with a flag, the entries of
    the Jacobian, and a scale for each row and each column.
    """
    if not isinstance(like, Solution) or type(like._warm) is not Warm:
        return leaves
    count, batch = len(jax.tree.leaves(like)), like.status.shape
    shapes = [np.shape(leaf) for leaf in leaves[count:]]
    spare = len(shapes) > 4 and shapes[0] == batch and shapes[2] == shapes[3] != batch
    return leaves[:count] if spare else leaves


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, np.generic)


def _misfit(template: Any, leaves: list[Any]) -> str | None:
    """Say why `leaves` cannot be those of `template`, if so."""
    expected = jax.tree.leaves(template)
    if len(expected) != len(leaves):
        return f"{len(expected)} leaves are needed and not {len(leaves)}"
    for i, (wanted, leaf) in enumerate(zip(expected, leaves, strict=True)):
        if not _is_array(wanted):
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


def _filled(template: Any, leaves: list[Any]) -> Any:
    def converted(wanted: Any, leaf: Any) -> Any:
        return jnp.asarray(leaf, wanted.dtype).reshape(wanted.shape) if _is_array(wanted) else leaf

    expected, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, list(map(converted, expected, leaves)))


def _check_versions(tree: Any) -> None:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, State)):
        version = node._format if isinstance(node, State) else None
        if version is not None and not isinstance(version, jax.core.Tracer):
            for found in set(np.ravel(version).tolist()) - {FORMAT}:
                raise ValueError(
                    f"The leaves are marked as version {found} of the stored format, but this "
                    f"release reads 1 to {FORMAT}. Upgrade jaxqn, or check the order of the leaves."
                )
