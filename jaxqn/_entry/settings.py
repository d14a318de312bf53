"""The user's options, checked against a system and restated for flat real vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core.problem import Problem
from jaxqn._core.secant import Factorised, Warm
from jaxqn._drivers.task import Task
from jaxqn._entry.options import Options
from jaxqn._entry.patterns import densified
from jaxqn._entry.results import Solution, State
from jaxqn._plumbing.layout import Layout, as_array, as_arrays, broadcast_prefix, namespace
from jaxqn._plumbing.sharding import vary, varying_axes
from jaxqn._plumbing.staging import Staged, is_traced, stage
from jaxqn._solver.strategies import LiFukushima
from jaxqn._sparse.analysis import Sparsity


def make_task(
    options: Options,
    x0: Array,
    layouts: tuple[Layout, Layout],
    function: Staged | None,
    jacobian: Staged | None,
    sparsity: Sparsity | None,
    *,
    stepwise: bool,
) -> Task:
    """Build the task for the flat start `x0`. `layouts` are those of x and of F(x)."""
    unknowns, equations = layouts
    opaque = function is None or bool(function.program.callbacks)
    plan = options.plan(x0, max(unknowns.eps, equations.eps), opaque, sparsity, stepwise)
    max_steps, max_evals = options.budgets(x0.size)

    def scalar(value: Any, dtype: Any = x0.dtype) -> Array:
        if np.ndim(value):
            raise ValueError(
                f"Settings must be scalars, got shape {np.shape(value)}. Use jax.vmap to vary one."
            )
        return namespace(value).asarray(value).astype(dtype)

    strategy, eta = options.strategy, None
    if isinstance(strategy, LiFukushima) and (schedule := strategy.eta) is not None:
        eta = stage(lambda k: scalar(schedule(k)), vary(jnp.int32(0), varying_axes(x0)))
        strategy = dataclasses.replace(strategy, eta=None)
    problem = Problem(
        method=jax.tree.map(scalar, options.chosen_method),
        jacobian=flat_matrix(options.jacobian, layouts) if plan.jacobian == "matrix" else jacobian,
        preconditioner=_preconditioner(options.preconditioner, equations, x0),
        eta=eta,
        bounds=flat_bounds(options.bounds, unknowns),
        atol=None if options.atol is None else scalar(options.atol),
        rtol=scalar(options.rtol),
        max_steps=scalar(max_steps, np.int32),
        max_evals=scalar(max_evals, np.int32),
        plan=plan,
    )
    warm = _warm(options.warm_start, problem, x0)
    if isinstance(warm, Factorised):
        if warm.factors.sparsity == sparsity:
            problem = problem.replace(earlier=warm.factors)
        warm = warm.without_factors()
    return Task(problem, jax.tree.map(scalar, strategy), function, x0, warm)


def flat_matrix(given: Any, layouts: tuple[Layout, Layout]) -> Array:
    """Accept a matrix, or the blocks that `jax.jacobian(f)` returns."""
    columns, rows = layouts
    blocks = jax.tree.leaves(as_arrays(densified(given), "jacobian"))
    shapes, xp = [a + b for a in rows.shapes for b in columns.shapes], namespace(blocks)
    if [block.shape for block in blocks] == shapes:
        grid = iter(blocks)
        blocks = [xp.block([[next(grid).reshape(m, n) for n in columns.sizes] for m in rows.sizes])]
    elif len(blocks) != 1 and len({block.shape for block in blocks}) == 1:
        blocks = [xp.stack(blocks).reshape(len(given), -1)]
    n = columns.size
    matrix = xp.atleast_2d(blocks[0])
    if len(blocks) == 1 and n == 2 * sum(columns.sizes) and matrix.shape == (n // 2, n // 2):
        matrix = xp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    if len(blocks) != 1 or matrix.shape != (n, n) or xp.iscomplexobj(matrix):
        size = sum(columns.sizes)
        raise ValueError(
            f"jacobian must be a matrix of shape ({size}, {size}), real unless x is complex, "
            f"but has shape {', '.join(str(block.shape) for block in blocks)}."
        )
    return matrix.astype(columns.dtype)


def _preconditioner(
    function: Callable[[Any], Any] | None, equations: Layout, x0: Array
) -> Staged | None:
    if function is None:
        return None

    def flat(v: Array) -> Array:
        value = as_arrays(function(equations.unflatten(v)), "The preconditioner's result")
        layout = Layout.of(value)
        if layout.size != v.size:
            raise ValueError(f"preconditioner returns {layout.size} entries for {v.size} unknowns.")
        return layout.flatten(value, v.dtype)

    return stage(flat, x0)


def flat_bounds(pair: Any, layout: Layout) -> tuple[Array, Array] | None:
    if pair is None:
        return None
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), got {pair!r}.")
    if layout.is_complex:
        raise ValueError("bounds need real unknowns. Solve for real and imaginary parts.")
    lower, upper = _bound(pair[0], -np.inf, layout), _bound(pair[1], np.inf, layout)
    for low, high in zip(lower, upper, strict=True):
        known = isinstance(low, np.ndarray) and isinstance(high, np.ndarray)
        if known and not np.all(low <= high):
            raise ValueError("bounds must have lower <= upper, and no NaN, in every entry.")
    return layout.flatten(lower), layout.flatten(upper)


def _bound(side: Any, default: float, layout: Layout) -> list[Any]:
    """Return one array for each leaf of x: a NumPy array where the values are known."""
    if jax.tree_util.treedef_is_leaf(layout.structure):
        values = [side]
    else:
        template = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
        values = broadcast_prefix(side, template, "bounds must be scalars or pytrees like x0.")
    arrays = []
    for value, shape in zip(values, layout.shapes, strict=True):
        xp: Any = jnp if is_traced(value) else np
        if isinstance(value, list | tuple):
            value = [default if entry is None else entry for entry in value]
        array = xp.array(default if value is None else value, layout.dtype)
        try:
            arrays.append(xp.broadcast_to(array, shape))
        except ValueError as error:
            raise ValueError(
                f"bounds of shape {array.shape} do not fit x0 of shape {shape}."
            ) from error
    return arrays


def _warm(previous: Any, problem: Problem, x0: Array) -> Warm | None:
    if previous is None:
        return None
    if not isinstance(previous, Solution | State):
        raise TypeError(f"warm_start must be a Solution or a State, got {type(previous).__name__}.")
    warm, n = previous._learned(), x0.size
    if warm is None:
        return None
    shapes, rows = [np.shape(a) for a in jax.tree.leaves(warm.model)], (problem.plan.capacity, n)
    needed = [(n, n)] if problem.plan.storage == "dense" else [(), rows, rows, ()]
    if shapes != needed:
        raise ValueError(
            f"warm_start holds a Jacobian model with shapes {shapes}, but this solve needs "
            f"{needed}. Use a solve of the same size, with the same limited_memory and sparsity."
        )
    warm = jax.tree.map(as_array, warm)
    return jax.tree.map(lambda a: a.astype(x0.dtype) if a.dtype.kind == "f" else a, warm)
