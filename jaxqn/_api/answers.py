"""Checking what the caller gives to `tell`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn._jax.layout import Layout, as_array, as_arrays, namespace
from jaxqn._jax.tracing.traced_function import is_traced


class Expected(NamedTuple):
    """What a state knows of the values that it will be told.

    Attributes:
        residual: The layout of F, or None before the first value of a fit.
        unit: What a message calls the entries that F is compared with.
        aux: An example of aux.
        is_first: Whether any aux will do.
    """

    residual: Layout | None
    unit: str
    aux: Any
    is_first: bool

    def checked(self, residual: Any, aux: Any) -> tuple[Any, Any]:
        """Return F and aux at one point as arrays. A single NaN stands for a whole F."""
        residual, aux = as_arrays(residual, "The residual"), jax.tree.map(as_array, aux)
        given, wanted = Layout.of(residual), self.residual
        leaves = [] if is_traced(residual) else jax.tree.leaves(residual)
        failed = any(np.isnan(a).any() for a in leaves)
        if wanted is None:
            if given.size == 0 or (failed and given.size == 1):
                raise ValueError("The first residual of a fit must have all its entries.")
        elif failed and given.size == 1:
            residual = jax.tree.map(lambda a: a + np.nan, wanted.zeros())
        elif (size := sum(given.sizes)) != sum(wanted.sizes):
            raise ValueError(
                f"The residual has {size} entries for {sum(wanted.sizes)} {self.unit}."
            )
        elif given.is_complex and not wanted.is_complex:
            raise TypeError("The residual is complex, which needs a complex x0 or first residual.")
        aux = self.aux if aux is None and failed else aux
        known, told = Layout.of(self.aux), Layout.of(aux)
        if not self.is_first and (known.structure, known.shapes) != (told.structure, told.shapes):
            raise ValueError(
                f"aux must be alike in every call: the state holds {known.structure} with shapes "
                f"{known.shapes}, but this is {told.structure} with shapes {told.shapes}."
            )
        return residual, aux

    def checked_rows(self, residual: Any, aux: Any, count: int) -> list[tuple[Any, Any]]:
        """Do as `checked`, for each of `count` points."""
        auxs = [None] * count if aux is None else _rows(aux, count, "aux")
        rows = [
            self.checked(*row) for row in zip(_rows(residual, count, "residual"), auxs, strict=True)
        ]
        example = next((aux for _, aux in rows if aux is not None), None)
        return [(value, example if aux is None else aux) for value, aux in rows]


def _rows(values: Any, count: int, name: str) -> list[Any]:
    """Split a list, or a pytree with a leading axis, into a value for each of `count` points."""
    if isinstance(values, list):
        found: set[int | None] = {len(values)}
    else:
        values = jax.tree.map(as_array, values)
        found = {a.shape[0] if a.ndim else None for a in jax.tree.leaves(values)}
    if found != {count}:
        raise ValueError(
            f"ask gave {count} point(s), so the {name} needs a leading axis of that length, or "
            f"must be a list of that many values. Its leading axes have the lengths {found}."
        )
    if isinstance(values, list):
        return values
    return [jax.tree.map(lambda a, i=i: a[i], values) for i in range(count)]


def stacked(
    rows: list[tuple[Any, Any]], layout: Layout, dtype: Any, length: int
) -> tuple[Any, Any]:
    """Return flat values of F with this `layout`, and aux, each in `length` rows."""
    flat = [(layout.flatten(layout.distribute(value), dtype), aux) for value, aux in rows]
    return jax.tree.map(lambda *a: namespace(a).stack(a), *flat, *flat[:1] * (length - len(flat)))
