"""`restore`: saved leaves back into a pytree, whichever release saved them."""

import dataclasses
import functools
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxqn._api.asked_fit import FitState, like_saved
from jaxqn._api.checkpoints.reading import Mismatch, fill, marks_in
from jaxqn._api.checkpoints.record import FORMAT
from jaxqn._api.fit import Fit
from jaxqn._api.results import Solution, State
from jaxqn._jax.debug_modes import without_debug_modes

T = TypeVar("T")


@without_debug_modes
def restore(like: T, leaves: Iterable[Any] | Mapping[str, Any]) -> T:
    """Return `like` with the values of `leaves`, which this or any earlier release may have saved.

    Args:
        like: A `State`, a `Solution` or an optax state made with the options of the saved one, or
            any pytree that holds such. For a `State` or `Solution` only shapes and dtypes matter,
            so the result of `jax.eval_shape` will do, and nothing is evaluated. Functions among the
            options of `begin` are those of `like`, with their scalar constants.
        leaves: What `jax.tree.leaves` returned for the saved one, in that order. A mapping, such
            as the result of `np.load`, stands for its values: in the order of their numbers, if
            its keys are numbered.

    Raises:
        ValueError: If the leaves fit `like` in no format.
    """
    leaves = _in_order(leaves) if isinstance(leaves, Mapping) else list(leaves)
    like = _sized(like, leaves)
    reasons: dict[int, str] = {}
    for version in range(FORMAT, 0, -1):
        old = jax.tree.map(functools.partial(_template, version), like, is_leaf=_is_result)
        plain = jax.tree.map(_without_noise, old, is_leaf=_is_result)
        for template in (old, plain, jax.tree.map(_without_factors, plain, is_leaf=_is_result)):
            try:
                filled = fill(template, _without_spare_factors(template, leaves))
                upgrade = functools.partial(_upgrade, version)
                return jax.tree.map(upgrade, like, filled, is_leaf=_is_result)
            except Mismatch as reason:
                reasons.setdefault(version, str(reason))
    listed = "; ".join(f"in version {version}, {reason}" for version, reason in reasons.items())
    raise ValueError(
        f"The leaves fit no stored format of `like`: {listed}. Make `like` with the same start, "
        "options and precision as the saved one, and keep the order of the leaves."
    )


def _in_order(leaves: Mapping[str, Any]) -> list[Any]:
    """Return the values of a mapping, in the order of the numbers in its keys if they are numbered.

    Some file formats list their keys alphabetically, so that "10" comes before "2".
    """
    parts = [re.fullmatch(r"(.*?)(\d+)(\D*)", str(key)) for key in leaves]
    numbers = [int(part[2]) for part in parts if part]
    if len(numbers) < len(parts) or len({(part[1], part[3]) for part in parts if part}) > 1:
        return list(leaves.values())
    return [leaves[key] for _, key in sorted(zip(numbers, leaves, strict=True))]


def _sized(like: T, leaves: list[Any]) -> T:
    """Give each fit that has only begun the residuals that its saved `leaves` have."""
    nodes, structure = jax.tree.flatten(like, is_leaf=lambda node: isinstance(node, FitState))
    at = 0
    for i, node in enumerate(nodes):
        if isinstance(node, FitState) and node.cost is None:
            nodes[i] = like_saved(node, leaves[at:])
        at += len(jax.tree.leaves(nodes[i]))
    return jax.tree.unflatten(structure, nodes)


def _is_optax(node: Any) -> bool:
    # The adapter is loaded on first use, and without it no such state can exist.
    adapter = sys.modules.get("jaxqn.interop.optax")
    return adapter is not None and isinstance(node, adapter._Solve)


def _is_result(node: Any) -> bool:
    return isinstance(node, Solution | State | Fit) or _is_optax(node)


def _template(version: int, node: Any) -> Any:
    """Return a pytree whose leaves have the shapes and order that `node` had in a `version`."""
    state = node.state if _is_optax(node) else node
    if version == FORMAT or getattr(state, "_record", None) is None or isinstance(state, FitState):
        return node
    from jaxqn._api.checkpoints import migration

    old = migration.template(version, state, _is_optax(node))
    return node._replace(state=old) if _is_optax(node) else old


def _upgrade(version: int, like: Any, old: Any) -> Any:
    """Convert a filled `_template` of this `version` into the present structure of `like`."""
    if _is_optax(like):
        return old._replace(state=_upgrade(version, like.state, old.state))
    if not isinstance(like, Solution | State | Fit):
        return old
    if isinstance(like, Solution | Fit) and like._noise is not None and old._noise is None:
        old = dataclasses.replace(old, _noise=jax.numpy.zeros_like(like._noise))
    if not isinstance(like, State) or like._record is None:
        if like._warm is not None and old._warm.factors is None:
            empty = jax.tree.map(jax.numpy.zeros_like, like._warm.factors)
            return dataclasses.replace(old, _warm=old._warm.replace(factors=empty))
        return old
    marks = marks_in(getattr(old, "_format", version))
    if max(marks, default=version) > FORMAT:
        raise ValueError(
            f"The leaves are marked as version {max(marks)} of the stored format, but this "
            f"release reads 1 to {FORMAT}. Upgrade jaxqn, or check the order of the leaves."
        )
    if marks - {version}:
        raise Mismatch("they are marked as another version")
    if version < FORMAT:
        from jaxqn._api.checkpoints import migration

        old = dataclasses.replace(like, _private=None, **migration.from_leaves(version, old, like))
    return old if old._private else old._resumed()


def _without_noise(node: Any) -> Any:
    """Return the result of a black box without its level of noise, which release 0.4 lacked."""
    return dataclasses.replace(node, _noise=None) if type(node) in (Solution, Fit) else node


def _without_factors(node: Any) -> Any:
    """Return a result without its room for sparse factors, which a stored one may not have had."""
    if not isinstance(node, Solution | State) or node._warm is None:
        return node
    return dataclasses.replace(node, _warm=node._warm.replace(factors=None))


def _without_spare_factors(like: Any, leaves: list[Any]) -> list[Any]:
    """Drop the sparse factors at the end of a `Solution`'s leaves, if `like` has no room for them.

    Outside `jit`, only a solve that made factors has that room. They are recognised by their first
    four leaves: a flag, the entries of the Jacobian, and a scale for each row and each column.
    """
    if not isinstance(like, Solution) or like._warm is None or like._warm.factors is not None:
        return leaves
    count, batch = len(jax.tree.leaves(like)), like.status.shape
    shapes = [np.shape(leaf) for leaf in leaves[count:]]
    spare = len(shapes) > 4 and shapes[0] == batch and shapes[2] == shapes[3] != batch
    return leaves[:count] if spare else leaves
