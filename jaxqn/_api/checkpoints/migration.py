"""Reading the named record of format 4 from a `State` in the stored formats 1 to 3.

The old state comes from a pickle, or from saved leaves and a template of `old_formats.py`.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._api.checkpoints import old_formats
from jaxqn._api.checkpoints.old_formats import Fields
from jaxqn._api.checkpoints.record import SHARED_FIELDS, Checkpoint
from jaxqn._api.checkpoints.resume import for_each_system
from jaxqn._frontend.settings import Settings, Signature
from jaxqn._jax.pytree import select
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.status import Status

# For each format, the numbers of the phases that waited for F.
_ASKING = {2: range(-12, 0), 3: [*range(-14, 0), -31, -32, -34]}


def template(version: int, like: Any, is_optax: bool) -> Fields:
    """Return a pytree whose leaves have the shapes and order that the state `like` once had."""
    first = old_formats.optax_format_1 if is_optax else old_formats.format_1
    make = {1: first, 2: old_formats.format_2, 3: old_formats.format_3}[version]
    one = functools.partial(make, problem=like._options.outline())
    old = jax.eval_shape(for_each_system(one, like.status), like)
    if version > 1:
        old._settings = like._settings  # With values, for the sake of its functions' literals.
    return old


def from_leaves(version: int, old: Fields, like: Any) -> dict[str, Any]:
    """Return the fields that a filled `template` gives to the state `like`."""
    if hasattr(old, "asked"):
        read = functools.partial(_read_optax_format_1, problem=like._options.outline())
        record = for_each_system(read, like.status)(old)
        return {"_record": record, **_flat_public_fields(record)}
    if version == 1:
        stored = {"_record": for_each_system(_read_format_1, like.status)(old)}
    else:
        stored = {"_record": _read_solver(version, old._solver), "_settings": old._settings}
    return {name: getattr(old, name) for name in old_formats.PUBLIC} | stored


def from_pickle(version: int, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the present fields of a `State` that was pickled with these, but for its rest."""
    fields = dict(fields)
    if (solver := fields.pop("_solver")) is None:
        return fields
    signature, settings = fields["_signature"], fields["_settings"]
    if version == 2:
        signature = Signature(*(value for _, value in signature))
        if settings is not None:
            parts = vars(settings.problem) | {"strategy": settings.strategy}
            del parts["factors"]
            settings, signature = Settings(Problem(**parts), settings.layout), None
    if settings is None:
        signature = dataclasses.replace(
            signature, plan=_present_plan(signature.outline(), signature)
        )
    else:
        problem = settings.problem
        plan = _present_plan(problem, Signature.of(problem))
        settings = settings.replace(problem=problem.replace(plan=plan))
    record = _read_solver(version, solver)
    return fields | {"_record": record, "_settings": settings, "_signature": signature}


def _present_plan(problem: Problem, signature: Signature) -> Plan:
    """Return its plan, with the fields that older releases lacked or set otherwise."""
    plan = dataclasses.replace(problem.plan, bounded=not signature.bounds)
    is_unused = plan.first_model == "jacobian" and not problem.strategy._has_search
    return dataclasses.replace(plan, first_model="none") if is_unused else plan


def _read_solver(version: int, solver: Any) -> Checkpoint:
    it = solver.iterate
    is_asking = jnp.isin(it.phase, jnp.array(_ASKING[version], jnp.int32))
    region = solver.hybrid if version == 2 else solver.fallback
    return _record(it, jnp.maximum(it.phase, int(Status.RUNNING)), is_asking, region)


def _read_format_1(old: Fields) -> Checkpoint:
    """Such a state stood between two steps, and asked for nothing."""
    carry = old.carry.then(query=old.carry.point.x)
    status = jnp.maximum(carry.status, int(Status.RUNNING))
    return _record(carry, status, jnp.zeros_like(status, bool), carry.hybrid)


def _read_optax_format_1(old: Fields, problem: Problem) -> Checkpoint:
    """That state waited for F at `asked`. Until it had `started`, only its table held F(x₀)."""
    record, first = _read_format_1(old.state), Point.at(old.points[0], old.values[0], None)
    points = {
        name: select(old.started, getattr(record, name).replace(aux=None), first)
        for name in ("point", "best", "start")
    }
    status, x = jnp.where(old.started, record.status, int(Status.RUNNING)), old.asked
    record = record.replace(
        status=status,
        query=x,
        is_asking=status < 0,
        has_model=old.started & record.has_model,
        target=jnp.maximum(record.target, 0),  # The adapter sets it in each update.
        num_evals=record.num_evals + old.size,
        **points,
    )
    if problem.plan.storage != "dense" or isinstance(record.model, DenseInverse):
        return record
    inverse = jax.vmap(record.model.apply_in_sequence, 1, 1)(jnp.eye(len(x), dtype=x.dtype))
    history = problem.method._init(x, problem.plan.depth)
    return record.replace(model=DenseInverse(inverse), history=history)


def _flat_public_fields(record: Checkpoint) -> dict[str, Any]:
    """Return the public fields of a state whose x is a flat vector, as the optax adapter's is."""
    point = select(
        (record.status < 0)[..., None],
        (record.point.x, record.point.f),
        (record.best.x, record.best.f),
    )
    counts = {name: getattr(record, name) for name in ("num_steps", "num_evals", "num_jacobians")}
    return {"x": point[0], "residual": point[1], "status": record.status, **counts}


def _record(it: Any, status: jax.Array, is_asking: jax.Array, region: Any) -> Checkpoint:
    """Return the record of an old iterate. A dense B is that of the trust `region`, if any."""
    known = it.approximation
    record = Checkpoint(
        status=status,
        is_asking=is_asking,
        model=known.model,
        has_model=known.initialised,
        history=known.history,
        **{name: getattr(it, name) for name in SHARED_FIELDS},
    )
    model = getattr(getattr(region, "local", None), "model", None)
    if not (isinstance(model, DenseInverse) and isinstance(known.model, DenseInverse)):
        return record
    is_newer = (region.restarts.number >= 0) & jnp.any(model.inverse != 0, axis=(-2, -1))
    inverse = jnp.where(is_newer[..., None, None], model.inverse, known.model.inverse)
    return record.replace(
        model=DenseInverse(inverse),
        has_model=is_newer | known.initialised,
        history=known.history.replace(count=jnp.where(is_newer, 0, known.history.count)),
    )
