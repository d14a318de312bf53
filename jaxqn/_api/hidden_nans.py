"""Keeping NaN out of a `State`, since `jax_debug_nans` raises on any that a jitted function
returns.

The search for one unknown uses NaN for the samples that it does not have yet. While it rests in a
`State`, the most negative float stands in for that.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._solver.scalar.scalar_search import ScalarSearch
from jaxqn._solver.solver import Solver


def hide_nans(solver: Solver) -> Solver:
    return _converted(solver, True)


def reveal_nans(solver: Solver) -> Solver:
    return _converted(solver, False)


def _converted(solver: Solver, hides: bool) -> Solver:
    if not isinstance(solver.search, ScalarSearch):
        return solver
    return solver.replace(search=_convert(solver.search, hides))


@functools.partial(jax.jit, static_argnums=1)
def _convert(search: ScalarSearch, hides: bool) -> ScalarSearch:
    def convert(leaf: Array) -> Array:
        if leaf.dtype.kind != "f":
            return leaf
        mark = jnp.finfo(leaf.dtype).min
        return (
            jnp.where(leaf != leaf, mark, leaf) if hides else jnp.where(leaf == mark, jnp.nan, leaf)
        )

    return jax.tree.map(convert, search)
