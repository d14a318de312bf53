"""The one loop behind `solve`, `init` and `step`."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.control import lane_max, repeat, vary, varying_axes, when
from jaxqn._kernels.pytree import Frozen, select
from jaxqn._loop import stopping
from jaxqn._loop.carry import Carry, Phase, empty_trace
from jaxqn._loop.first_model import Warm, first_model, identity
from jaxqn._loop.problem import Ledger, Problem
from jaxqn._loop.status import Status
from jaxqn._models.limited import Limited

Ready = Callable[[Carry], Array]
# Is told whether a solve is busy in a stage. Answering no to a busy solve leaves it unfinished.
Proceed = Callable[[Array], Array]


class Stage:
    """A part of a strategy. A solve passes through its stages once, in order."""

    # Whether `advance` reaches the end of the stage unless the default test interrupts it.
    needs_one_pass = True

    def owns(self, carry: Carry) -> Array:
        """Return whether the solve is in this stage."""
        raise NotImplementedError

    def advance(self, problem: Problem, carry: Carry, ready: Ready) -> Carry:
        """Do some work, but none unless `ready`."""
        raise NotImplementedError

    def equip(self, problem: Problem, carry: Carry) -> Carry:
        """Add the storage that only this stage needs."""
        return carry


class Strategy(Frozen):
    """A way to make quasi-Newton steps safe."""

    def _first_model(self, problem: Problem) -> str:
        """Return what `jacobian="auto"` means, as a choice of `first_model`."""
        raise NotImplementedError

    def _prepare(self, problem: Problem, carry: Carry) -> Carry:
        """Set the phase and counters for the first step."""
        raise NotImplementedError

    def _stages(self) -> tuple[Stage, ...]:
        raise NotImplementedError


def iterate(ready: Ready, step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Take steps while `ready`.

    A batched loop selects over its whole carry on every pass. The rows of a limited-memory model
    are too large for that, so waiting lanes are kept from writing to them instead.
    """
    if not isinstance(carry.model, Limited):
        return repeat(ready, step, carry)

    def guarded(carry: Any) -> Carry:
        active, model = ready(carry), carry.model
        count = jnp.where(active, model.count, -1)
        new: Any = step(carry.replace(model=model.replace(count=count)))
        return select(active, new, carry.replace(model=model.replace(u=new.model.u, c=new.model.c)))

    return repeat(lambda c: lane_max(ready(c)), guarded, carry)


def start(problem: Problem, strategy: Strategy, x0: Array, warm: Warm | None) -> Carry:
    """Evaluate F at the start and build B_0."""
    carry = _at_start(problem, x0)
    choice = problem.plan.jacobian
    choice = strategy._first_model(problem) if choice == "auto" else choice
    carry = first_model(problem, stopping.conclude(problem, carry), choice, warm)
    carry = strategy._prepare(problem, carry)
    carry = stopping.conclude(problem, carry.recorded(0.0, 1.0))
    return vary(carry, varying_axes(x0))


def equip(problem: Problem, strategy: Strategy, carry: Carry) -> Carry:
    """Add the storage of every stage, as `step` needs."""
    for stage in strategy._stages():
        carry = stage.equip(problem, carry)
    return vary(carry, varying_axes(carry))


def release(carry: Carry) -> Carry:
    """Drop the storage that `equip` added, keeping what was learned."""
    return carry if carry.recovery is None else carry.recovery.release(carry)


def learned(carry: Carry) -> Warm:
    """Return the model for a later solve. One that led to a dead end is of no use."""
    carry = release(carry)
    return Warm(model=carry.model, usable=carry.informed & (carry.status <= int(Status.MAX_EVALS)))


def step(problem: Problem, strategy: Strategy, carry: Carry) -> Carry:
    """Take one step from an equipped carry, or end the solve."""
    pause = carry.num_steps + 1
    for stage in strategy._stages():
        carry = _run(problem, stage, carry, lambda c: c.num_steps < pause)
    return carry


def finish(problem: Problem, strategy: Strategy, carry: Carry, proceed: Proceed) -> Carry:
    """Run to the end. A later stage costs neither time nor memory unless it is reached."""
    first, *fallbacks = strategy._stages()
    carry = through(problem, first, proceed, carry)
    for stage in fallbacks:
        wanted = proceed(carry.running & stage.owns(carry))
        carry = when(wanted, functools.partial(through, problem, stage, proceed), carry)
    return carry


def through(problem: Problem, stage: Stage, proceed: Proceed, carry: Carry) -> Carry:
    """Run one stage to its end."""
    carry = stage.equip(problem, carry)
    return release(_run(problem, stage, carry, lambda c: proceed(c.running & stage.owns(c))))


def _run(problem: Problem, stage: Stage, carry: Carry, permitted: Ready) -> Carry:
    def ready(carry: Carry) -> Array:
        return stopping.ready(problem, carry) & stage.owns(carry) & permitted(carry)

    def one_pass(carry: Carry) -> Carry:
        return stopping.settle(problem, stage.advance(problem, carry, ready))

    def unfinished(carry: Carry) -> Array:
        due = False if carry.audit is None else carry.audit.due
        return ready(carry) | (carry.running & due)

    if stage.needs_one_pass and carry.audit is None:
        return one_pass(carry)
    # A pass leaves a finished lane as it is, so a batch needs no selection.
    return repeat(lambda c: lane_max(unfinished(c)), one_pass, carry)


def _at_start(problem: Problem, x0: Array) -> Carry:
    point = problem.point_at(problem.clip(x0))
    finite = (point.norm < jnp.inf) & jnp.all(jnp.isfinite(point.x))
    valid = True if problem.bounds is None else jnp.all(problem.bounds[0] <= problem.bounds[1])
    relative = problem.rtol * point.norm
    if problem.atol is None:
        target = jnp.where((relative > 0) | (point.norm == 0), relative, -1)
    else:
        target = jnp.maximum(problem.atol, relative)
    plan = problem.plan
    carry = Carry(
        point=point,
        start=point,
        ledger=Ledger(best=point, num_evals=jnp.int32(1)),
        target=jnp.where(finite & valid & (target >= 0), target, -1),
        status=jnp.int32(Status.RUNNING),
        phase=jnp.int32(Phase.SEARCH),
        num_steps=jnp.int32(0),
        num_jacobians=jnp.int32(0),
        model=identity(problem, x0),
        informed=jnp.bool_(False),
        history=problem.method._init(x0, plan.depth),
        direction=jnp.zeros_like(x0),
        preconditioned=None if problem.preconditioner is None else problem.precondition(point.f),
        watch=None,
        recovery=None,
        audit=stopping.new_audit(point) if problem.atol is None else None,
        trace=empty_trace(plan.trace_rows, x0.dtype) if plan.trace_rows else None,
    )
    carry = carry.ending(Status.INVALID_BOUNDS, jnp.logical_not(valid))
    return carry.ending(Status.NONFINITE_START, ~finite)
