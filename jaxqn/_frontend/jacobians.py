"""The user's Jacobian and preconditioner, as functions of flat real vectors.

A complex matrix A stands for a holomorphic F. On real and imaginary parts, it becomes

    [Re A  −Im A]
    [Im A   Re A].
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._frontend.arguments import trace_with_args
from jaxqn._frontend.blackbox import Blackbox, ResultFormat
from jaxqn._frontend.matching import require_like_x
from jaxqn._frontend.sparse_input import densified, is_sparse, triplets
from jaxqn._frontend.system import System
from jaxqn._jax.layout import Layout, as_arrays, namespace
from jaxqn._jax.tracing.traced_function import TracedFunction, trace_function
from jaxqn._linalg.sparse.pattern import Pattern, take

Function = Callable[..., Any]


def trace_jacobian(function: Function, system: System, pattern: Pattern | None) -> TracedFunction:
    """Trace the user's function for the Jacobian, with its result as `jacobian_at` gives it."""
    flat = functools.partial(jacobian_at, function, system, pattern)
    return trace_with_args(flat, system.x0, system.args)[0]


def trace_sparse_jacobian(function: Function, system: System) -> TracedFunction:
    """Trace the user's function for the Jacobian, with its result as `Triplets`, or None if
    dense."""

    def entries(x: Array, *args: Any) -> Any:
        matrix = function(system.unknowns.unflatten(x), *args)
        return triplets(matrix, system.unknowns) if is_sparse(matrix) else None

    return trace_with_args(entries, system.x0, system.args)[0]


def jacobian_at(
    function: Function, system: System, pattern: Pattern | None, x: Any, *args: Any
) -> Any:
    """Call the user's function for the Jacobian at the flat point x.

    Without a `pattern`, the result is a dense matrix. With one, it is the vector of the entries in
    that pattern, or `Triplets` if a traced function returns a sparse matrix.
    """
    unknowns, x = system.unknowns, system.unknowns.unflatten(x)
    if isinstance(function, Blackbox):
        shape, dtypes = (sum(system.equations.sizes), sum(unknowns.sizes)), unknowns.dtypes
        if not unknowns.is_complex:
            shape = (system.equations.size, unknowns.size)
        form = ((len(pattern),), unknowns.dtype) if pattern else (shape, np.result_type(*dtypes))
        layout = Layout.of(jax.ShapeDtypeStruct(*form))
        result = ResultFormat(layout, function.aux, "Jacobian", pattern, unknowns)
        matrix = function.call_as(result, x, args)[0]
        return matrix if pattern else flat_matrix(matrix, system)
    matrix = function(x, *args)
    if pattern is None:
        return flat_matrix(matrix, system)
    if is_sparse(matrix):
        return triplets(matrix, unknowns)
    dense = jnp.asarray(flat_matrix(matrix, system))
    return take(dense.reshape(-1), pattern.rows * pattern.n + pattern.columns)


def flat_matrix(given: Any, system: System) -> Array:
    """Return a real matrix, given a matrix, its rows, or the blocks from `jax.jacobian(f)`."""
    columns, rows = system.unknowns, system.equations
    blocks = jax.tree.leaves(as_arrays(densified(given), "jacobian"))
    shapes, xp = [a + b for a in rows.shapes for b in columns.shapes], namespace(blocks)
    if [block.shape for block in blocks] == shapes:
        grid = iter(blocks)
        blocks = [xp.block([[next(grid).reshape(m, n) for n in columns.sizes] for m in rows.sizes])]
    elif len(blocks) != 1 and len({block.shape for block in blocks}) == 1:
        blocks = [xp.stack(blocks).reshape(len(given), -1)]
    matrix, (m, n) = xp.atleast_2d(blocks[0]), (rows.size, columns.size)
    if len(blocks) == 1 and 2 * len(matrix) == m:
        if n == 2 * sum(columns.sizes) == 2 * matrix.shape[1]:
            matrix = xp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        elif rows.is_complex and not columns.is_complex:
            matrix = xp.concatenate([matrix.real, matrix.imag])
    if len(blocks) != 1 or matrix.shape != (m, n) or xp.iscomplexobj(matrix):
        raise ValueError(
            f"jacobian must be a matrix of shape ({sum(rows.sizes)}, {sum(columns.sizes)}), real "
            f"unless F is complex, but has shape {', '.join(str(block.shape) for block in blocks)}."
        )
    return matrix.astype(columns.dtype)


def trace_preconditioner(function: Function, system: System) -> TracedFunction:
    """Trace the user's preconditioner, which takes a pytree like F and returns one like x."""

    def flat(v: Array) -> Array:
        value = as_arrays(function(system.equations.unflatten(v)), "The preconditioner's result")
        layout = Layout.of(value)
        if layout.size != v.size:
            raise ValueError(f"preconditioner returns {layout.size} entries for {v.size} unknowns.")
        require_like_x(value, system.unknowns.zeros(), "The preconditioner's result")
        return layout.flatten(value, v.dtype)

    return trace_function(flat, system.x0)
