"""The order of the leaves of a `State` in the stored formats 1 to 3.

Each function takes a present state with the same options as a stored one, and returns a template: a
pytree whose leaves have the shapes, dtypes and order that the old release would have saved. The
parts that `migration.py` reads have names. The others served stages that now begin afresh, and are
only counted.
"""

import types
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._api.checkpoints.reading import SKIPPED
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._solver.state.problem import Problem
from jaxqn._solver.strategies import LiFukushima, Newton

PUBLIC = ("x", "residual", "aux", "status", "num_steps", "num_evals", "num_jacobians", "trace")
# In format 1, the fallback had no matrices above the first size, and the optax adapter had no dense
# search above the second.
_DENSE_SIZE, _OPTAX_DENSE_SIZE = 1024, 128
# In format 3, the trust region kept its last step from this many unknowns on.
_LAST_STEP_SIZE = 20


class Fields(types.SimpleNamespace):
    """A pytree node whose children are its attributes, in the order in which they were set."""

    def then(self, **more: Any) -> "Fields":
        return Fields(**vars(self), **more)


jax.tree_util.register_pytree_node(
    Fields,
    lambda node: (list(vars(node).values()), tuple(vars(node))),
    lambda names, parts: Fields(**dict(zip(names, parts, strict=True))),
)


def _skip(count: int) -> list[jax.Array]:
    """Return the template for this many leaves that are not read."""
    return [jnp.zeros(0, SKIPPED)] * count


def _public(state: Any) -> Fields:
    return Fields(**{name: getattr(state, name) for name in PUBLIC})


def _approximation(record: Any, problem: Problem) -> Fields:
    known = Fields(model=record.model, initialised=record.has_model, history=record.history)
    return known.then(direction=record.query, rest=_skip(problem.preconditioner is not None))


def _iterate(record: Any, problem: Problem, skipped: int) -> Fields:
    """Return the template for the iterate in formats 2 and 3."""
    real, count, point = record.target, record.status, record.point
    it = Fields(phase=count, query=record.query, point=point)
    it = it.then(approximation=_approximation(record, problem), best=point, start=point)
    it = it.then(start_size=real, target=real, num_steps=count, num_evals=count)
    return it.then(num_jacobians=count, rest=_skip(skipped), trace=record.trace)


def _matrix(record: Any) -> DenseInverse:
    return DenseInverse(jnp.outer(record.query, record.query))


def _has_root_test(problem: Problem) -> bool:
    return problem.atol is None and not isinstance(problem.strategy, Newton)


def _root_test_leaves(record: Any, problem: Problem) -> int:
    return _has_root_test(problem) * (len(jax.tree.leaves(record.point)) + 10)


def _jacobian_leaves(record: Any, problem: Problem) -> int:
    plan = problem.plan
    if plan.sparsity is not None:
        return len(jax.tree.leaves(Factors.placeholder(plan.sparsity, record.query.dtype))) + 3
    has_matrix = problem.strategy._has_fallback and plan.storage != "limited"
    return 4 * (has_matrix or plan.first_model == "jacobian")


def _line_search_leaves(problem: Problem) -> int:
    return 2 if isinstance(problem.strategy, LiFukushima) else 4 * problem.strategy._has_search


def format_3(state: Any, problem: Problem) -> Fields:
    """Return the template for releases 0.3 and 0.4. `problem` is the outline of the options."""
    record, plan, strategy = state._record, problem.plan, problem.strategy
    n, is_dense, iterates = len(record.query), plan.storage == "dense", plan.iteration_memory
    search = _line_search_leaves(problem)
    if iterates is not None:
        search = 6 + (3 + is_dense) * (iterates > 0)
    elif n == 1 and is_dense and search == 4:
        search = 21
    region, fallback = 23 + (n >= _LAST_STEP_SIZE), Fields()
    if isinstance(strategy, Newton):
        fallback = Fields(rest=_skip(11))
    elif plan.sparsity is not None:
        newton, krylov = 7 + bool(plan.sparsity.blocks), (15 + region) * (not plan.pattern_detected)
        fallback = Fields(rest=_skip(newton + 7 + region + krylov))
    elif strategy._has_fallback and plan.storage == "limited":
        fallback = Fields(rest=_skip(12 + 2 * plan.unstructured + region))
    elif strategy._has_fallback:
        fallback = Fields(local=Fields(model=_matrix(record)), between=_skip(8))
        fallback = fallback.then(restarts=Fields(number=record.status), rest=_skip(region - 6))
    plain_steps = iterates is not None and strategy._has_fallback
    solver = Fields(
        iterate=_iterate(record, problem, 6 * _has_root_test(problem)),
        between=_skip((iterates is not None) + search + _jacobian_leaves(record, problem)),
        fallback=fallback,
        rest=_skip(_root_test_leaves(record, problem) + plain_steps),
    )
    return _public(state).then(_format=record.status, _solver=solver, _settings=state._settings)


def format_2(state: Any, problem: Problem) -> Fields:
    """Return the template for release 0.2."""
    record, plan, has_fallback = state._record, problem.plan, problem.strategy._has_fallback
    hybrid, sparse = None, 0
    if has_fallback:
        local: Any = Fields(matrix=_skip(1), model=_matrix(record), scales=_skip(2))
        if plan.storage in ("limited", "sparse"):
            local = _skip(7 if plan.sparsity else 12 if plan.unstructured else 10)
        hybrid = Fields(local=local, region=_skip(6), restarts=Fields(number=record.status))
        hybrid = hybrid.then(rest=_skip(11 if plan.storage == "limited" else 17))
    if plan.sparsity is not None:
        sparse = (8 if plan.sparsity.blocks else 6) + (0 if plan.pattern_detected else 30)
    barrier = len(record.query) == 1 and has_fallback
    solver = Fields(
        iterate=_iterate(record, problem, barrier + 5 * _has_root_test(problem)),
        between=_skip(2 + _line_search_leaves(problem) + _jacobian_leaves(record, problem)),
        hybrid=hybrid,
        rest=_skip(_root_test_leaves(record, problem) + sparse),
    )
    return _public(state).then(_format=record.status, _solver=solver, _settings=state._settings)


def format_1(state: Any, problem: Problem, optax: bool = False) -> Fields:
    """Return the template for release 0.1. In the state of the `optax` adapter, aux was a flag."""
    record, plan, strategy, public = state._record, problem.plan, problem.strategy, _public(state)
    real, count, x, known = (
        record.target,
        record.status,
        record.query,
        _approximation(record, problem),
    )
    point, large = record.point, plan.storage != "dense" and len(x) > _DENSE_SIZE
    if optax:
        point, public.aux = point.replace(aux=known.initialised), known.initialised
    if optax and len(x) > _OPTAX_DENSE_SIZE:
        depth, large = min(len(x), problem.method._depth(3)), True
        known.model = LimitedInverse.identity(x, max(16, depth))
        known.history = problem.method._init(x, depth)
    carry = Fields(point=point, start=point, best=point, num_evals=count, target=real, status=count)
    carry = carry.then(phase=count, num_steps=count, num_jacobians=count, approximation=known)
    hybrid = None
    if strategy._has_fallback:
        local: Any = Fields(matrices=_skip(2), model=_matrix(record), weights=_skip(1))
        hybrid = Fields(local=_skip(1) if large or plan.storage == "limited" else local)
        hybrid = hybrid.then(region=_skip(6), restarts=Fields(number=count), rest=_skip(7))
    carry = carry.then(watch=_skip(5 * strategy._hands_over), hybrid=hybrid)
    return public.then(
        carry=carry.then(rest=_skip(5 * _has_root_test(problem)), trace=record.trace)
    )


def optax_format_1(state: Any, problem: Problem) -> Fields:
    """Return the template for the optax adapter's state from release 0.1.

    Beside the solver's state, it held a table of the values of F since the last step, and the point
    that it had asked for.
    """
    x, flag = state.x, state.done
    rows = jnp.zeros((16 + (x.size <= _OPTAX_DENSE_SIZE) * x.size, x.size), x.dtype)
    fields = Fields(state=format_1(state, problem, optax=True), started=flag)
    return fields.then(points=rows, values=rows, size=state.status, asked=x)
