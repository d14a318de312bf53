"""The order of the leaves of a `State` in the stored formats 1 and 2.

Each function takes a present state with the same options as a stored one, and returns a template: a
pytree whose leaves have the shapes, dtypes and order that the old release would have saved. The
parts that `migration.py` reads have names. The others served stages that now start afresh, and are
only counted.
"""

import types
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._solver.line_search.scale_free import ScaleFreeSearch
from jaxqn._solver.scalar.scalar_search import ScalarSearch
from jaxqn._solver.state.problem import Plan

PUBLIC = ("x", "residual", "aux", "status", "num_steps", "num_evals", "num_jacobians", "trace")
# In version 1, the fallback had no matrices above the first size, and the optax adapter had no
# dense search above the second.
_DENSE_SIZE, _OPTAX_DENSE_SIZE = 1024, 128
# An empty array of this dtype stands for a leaf of any shape and dtype.
SKIPPED = jnp.uint8


class Fields(types.SimpleNamespace):
    """A pytree node whose children are its attributes, in the order in which they were set."""


jax.tree_util.register_pytree_node(
    Fields,
    lambda node: (list(vars(node).values()), tuple(vars(node))),
    lambda names, parts: Fields(**dict(zip(names, parts, strict=True))),
)


def _skip(count: int) -> list[jax.Array]:
    """Return the template for this many leaves that are not read."""
    return [jnp.zeros(0, SKIPPED)] * count


def version_2(state: Any, plan: Plan) -> Fields:
    """Return the template for a state like this one from release 0.2."""
    solver, it = state._solver, state._solver.iterate
    real, count, flag, x = it.target, it.phase, it.approximation.initialised, it.query
    iterate = Fields(phase=count, query=x, point=it.point, approximation=it.approximation)
    vars(iterate).update(best=it.best, start=it.start, start_size=real, target=real)
    vars(iterate).update(num_steps=count, num_evals=count, num_jacobians=count)
    barrier = len(x) == 1 and solver.fallback is not None
    vars(iterate).update(rest=_skip(barrier + 5 * bool(solver.test)), trace=it.trace)
    jacobian: Any = _skip(4 * bool(solver.jacobian))
    hybrid, sparse = None, 0
    if solver.fallback is not None:
        local: Any = Fields(matrix=_skip(1), model=DenseInverse(jnp.outer(x, x)), scales=_skip(2))
        if plan.storage in ("limited", "sparse"):
            local = _skip(7 if plan.sparsity else 12 if plan.unstructured else 10)
        hybrid = Fields(local=local, region=_skip(6), restarts=Fields(number=count, valley=x))
        vars(hybrid).update(rest=_skip(3 if plan.storage == "limited" else 9), at_first_step=flag)
        hybrid.more = _skip(6)
    if plan.sparsity is not None:
        jacobian = Fields(factors=solver.jacobian.matrix, rest=_skip(3))
        sparse = (8 if plan.sparsity.blocks else 6) + (0 if plan.pattern_detected else 30)
    test = len(jax.tree.leaves(it.point)) + 10 if solver.test else 0
    search = (
        ScaleFreeSearch.placeholder(x) if isinstance(solver.search, ScalarSearch) else solver.search
    )
    old = Fields(iterate=iterate, start=_skip(2), search=search, jacobian=jacobian)
    vars(old).update(hybrid=hybrid, test=_skip(test), sparse=_skip(sparse))
    public = {name: getattr(state, name) for name in PUBLIC}
    return Fields(**public, _format=count, _solver=old, _settings=state._settings)


def version_1(state: Any, plan: Plan, optax: bool = False) -> Fields:
    """Return the template for a state like this one from release 0.1.

    In the state of the `optax` adapter, aux was a flag.
    """
    solver, it = state._solver, state._solver.iterate
    real, count, known, x = it.target, it.phase, it.approximation, it.query
    point, large = it.point, plan.storage != "dense" and len(x) > _DENSE_SIZE
    public = {name: getattr(state, name) for name in PUBLIC}
    if optax:
        point, public["aux"] = point.replace(aux=known.initialised), known.initialised
    if optax and len(x) > _OPTAX_DENSE_SIZE:
        method = state._settings.problem.method
        depth, large = min(len(x), method._depth(3)), True
        known = known.replace(
            model=LimitedInverse.identity(x, max(16, depth)), history=method._init(x, depth)
        )
    carry = Fields(point=point, start=point, best=point, num_evals=count, target=real, status=count)
    vars(carry).update(phase=count, num_steps=count, num_jacobians=count, approximation=known)
    carry.watch, carry.hybrid = _skip(5 * bool(solver.search and solver.fallback)), None
    if solver.fallback is not None:
        local: Any = Fields(
            matrices=_skip(2), model=DenseInverse(jnp.outer(x, x)), weights=_skip(1)
        )
        carry.hybrid = Fields(local=_skip(1) if large or plan.storage == "limited" else local)
        vars(carry.hybrid).update(region=_skip(6), number=count, at_first_step=known.initialised)
        vars(carry.hybrid).update(rest=_skip(5), valley=x)
    vars(carry).update(audit=_skip(5 * bool(solver.test)), trace=it.trace)
    return Fields(**public, carry=carry)


def optax_version_1(state: Any, plan: Plan) -> Fields:
    """Return the template for the optax adapter's state from release 0.1.

    Beside the solver's state, it held a table of the values of F since the last step, and the point
    that it had asked for.
    """
    x, flag = state.x, state.done
    rows = jnp.zeros((16 + (x.size <= _OPTAX_DENSE_SIZE) * x.size, x.size), x.dtype)
    fields = Fields(state=version_1(state, plan, optax=True), started=flag)
    vars(fields).update(points=rows, values=rows, size=state.status, asked=x)
    return fields
