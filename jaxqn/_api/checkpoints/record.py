"""Format 4, in which a `State` is stored: a small named record, and a private rest.

The record has all that a solve needs in order to go on, and every later release reads it. The rest
is the state of the stages. Only the release that wrote it can use that, on the same platform. Any
other drops it, and begins the stage afresh from the record; see `resume.py`.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._api.release import __version__
from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.platforms import expects_cpu
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._quasi_newton.method import History
from jaxqn._solver.quick.newton import QuickNewton
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.phase import AWAITS_VALUE
from jaxqn._solver.state.problem import Plan, Point
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.trace import Trace

FORMAT = 4
# The fields that a `Checkpoint` and an `Iterate` have in common.
SHARED_FIELDS = "start point best query target num_steps num_evals num_jacobians trace".split()  # noqa: SIM905


class Checkpoint(Record):
    """The named record. Its fields, and those of their classes, must never change.

    Attributes:
        status: A `Status`.
        start: x₀, with F there.
        point: The iterate.
        best: The point with the least ‖F‖, or the root.
        query: The point at which F is wanted, if the solve `is_asking`.
        target: The ‖F‖ that counts as success, or a negative number.
        model: B⁻¹, if the solve `has_model`.
        history: The steps whose secant equations B keeps.
    """

    status: Array
    start: Point
    point: Point
    best: Point
    query: Array
    is_asking: Array
    target: Array
    model: DenseInverse | LimitedInverse
    has_model: Array
    history: History
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    trace: Trace | None


class Private(Record):
    """The rest. Its first two leaves let any release recognise it, or skip it.

    Attributes:
        writer: The `present_writer` when it was made.
        num_leaves: The number of leaves after this one.
        solver: The careful solver, with None for what the record holds.
        quick: The quick stage, if the solve has one.
    """

    writer: Array
    num_leaves: Array
    solver: Solver
    quick: QuickNewton | None


def present_writer() -> int:
    """Return a checksum of this release, and of whether its arrays have the form for a CPU."""
    return zlib.crc32(f"{__version__} {expects_cpu()}".encode()) // 2


def split(solver: Solver, quick: QuickNewton | None, plan: Plan) -> tuple[Checkpoint, Private]:
    """Return the two stored parts of one system's solve."""
    it, known, nothing = solver.iterate, solver.iterate.approximation, dict[str, Any](model=None)
    model, has_model = known.model, known.initialised
    if plan.storage == "dense":
        # The trust region has a B of its own, beside that of the search.
        latest = solver.latest_model()
        model, has_model, nothing = latest.model, latest.usable, {}
    record = Checkpoint(
        status=jnp.maximum(it.phase, int(Status.RUNNING)),
        is_asking=AWAITS_VALUE.contains(it.phase),
        model=model,
        has_model=has_model,
        history=known.history,
        **{name: getattr(it, name) for name in SHARED_FIELDS},
    )
    rest = it.replace(
        approximation=known.replace(history=None, **nothing), **dict.fromkeys(SHARED_FIELDS)
    )
    stages = solver.replace(iterate=rest), quick
    writer = jnp.full_like(it.phase, present_writer())
    num_leaves = jnp.full_like(it.phase, len(jax.tree.leaves(stages)))
    return record, Private(writer, num_leaves, *stages)


def joined(record: Checkpoint, private: Private) -> Solver:
    """Return the solver that `split` has taken apart."""
    it, known = private.solver.iterate, private.solver.iterate.approximation
    known = known.replace(model=known.model or record.model, history=record.history)
    it = it.replace(approximation=known, **{name: getattr(record, name) for name in SHARED_FIELDS})
    return private.solver.replace(iterate=it)
