"""When to stop: the explicit tolerance, the budgets, and when the default test is worth running."""

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.control import when
from jaxqn._kernels.pytree import Record, select
from jaxqn._kernels.vectors import norm
from jaxqn._loop import root_test
from jaxqn._loop.carry import Carry
from jaxqn._loop.problem import Point, Problem
from jaxqn._loop.status import Status

# An entry this many times larger than at the start and where |F| last halved has run away: out
# there, any residual is small next to the terms of F.
_RUNAWAY = 100


class Audit(Record):
    """The state of the default test.

    Attributes:
        due: Whether the iterate waits to be tested.
        noisy: Whether a stall with a tiny Newton step has shown F to be noisy.
        step: The length of the step that led to the request.
        milestone: |F| when it last halved.
        reach: The size of each entry of x at that time.
    """

    due: Array
    noisy: Array
    step: Array
    milestone: Array
    reach: Array


def new_audit(start: Point) -> Audit:
    return Audit(
        due=jnp.bool_(False),
        noisy=jnp.bool_(False),
        step=jnp.full_like(start.norm, jnp.inf),
        milestone=start.norm,
        reach=jnp.abs(start.x),
    )


def ready(problem: Problem, carry: Carry) -> Array:
    """Whether a strategy may go on."""
    unfinished = carry.running & (carry.ledger.best.norm > carry.target)
    funded = problem.affords(carry.ledger) & (carry.num_steps < problem.max_steps)
    return unfinished & funded & (True if carry.audit is None else ~carry.audit.due)


def note(carry: Carry) -> Carry:
    """Remember how far out the iterate is, if |F| has halved."""
    audit, point = carry.audit, carry.point
    if audit is None:
        return carry
    marked = audit.replace(milestone=point.norm, reach=jnp.abs(point.x))
    return carry.replace(audit=select(point.norm < 0.5 * audit.milestone, marked, audit))


def observe(problem: Problem, carry: Carry, fresh: bool = False) -> Carry:
    """Ask for the default test if the next step is tiny.

    After a failed test the step must shrink tenfold, or come from a `fresh` Jacobian.
    """
    audit = note(carry).audit
    if audit is None:
        return carry
    size, step = norm(carry.point.x), norm(carry.direction)
    # An eighth of the test's tolerance, so that the first test usually passes.
    tiny = step <= root_test.tolerance(problem) / 8 * jnp.maximum(size, norm(carry.start.x))
    due = tiny & (fresh | (step < 0.1 * audit.step))
    step = jnp.where(due, step, audit.step)
    return carry.replace(audit=audit.replace(due=due, noisy=jnp.zeros_like(due), step=step))


def at_noise_level(problem: Problem, carry: Carry) -> Array:
    """Whether every entry of the direction is small enough for noise in F to explain it."""
    x = carry.point.x
    slack = root_test.noise_distance(problem, x, carry.start.x)
    return jnp.all(jnp.abs(carry.direction) <= slack)


def stuck(problem: Problem, carry: Carry, condition: Array, step: Array) -> Carry:
    """Ask for a last default test, if `condition`: the solver cannot improve on the iterate.

    `step` is the length of the latest Newton step. A long one rules a root out, unless F has
    fallen to rounding level, as it does at roots that are not isolated.
    """
    if carry.audit is None:
        return carry
    x, x0 = carry.point.x, carry.start.x
    near = step <= problem.plan.eps ** (1 / 3) * jnp.maximum(norm(x), norm(x0))
    vanished = carry.point.norm <= root_test.tolerance(problem) * carry.start.norm
    request = carry.audit.replace(
        due=near | vanished,
        noisy=step <= norm(root_test.noise_distance(problem, x, x0)),
        step=jnp.where(near, step, 0),
    )
    return carry.replace(audit=select(condition, request, carry.audit))


def give_up(carry: Carry, condition: Array, at_noise: Array) -> Carry:
    """End a solve that cannot go on, if `condition`, with the status that says why."""
    carry = carry.ending(Status.PLATEAU, condition & (carry.ledger.best.norm == 0))
    return carry.ending(Status.PRECISION_LIMIT, condition & at_noise).ending(
        Status.STALLED, condition
    )


def settle(problem: Problem, carry: Carry) -> Carry:
    """Run a test that is due, apply the tolerance and budgets, and pick an ended solve's result."""
    if carry.audit is not None:
        carry = when(carry.running & carry.audit.due, lambda c: _audit(problem, c), carry)
    return conclude(problem, carry)


def conclude(problem: Problem, carry: Carry) -> Carry:
    met = carry.ledger.best.norm <= carry.target
    carry = carry.replace(status=jnp.where(met, int(Status.SUCCESS), carry.status))
    idle = True if carry.audit is None else ~carry.audit.due
    carry = carry.ending(Status.MAX_EVALS, ~problem.affords(carry.ledger))
    carry = carry.ending(Status.MAX_STEPS, idle & (carry.num_steps >= problem.max_steps))
    return carry.replace(point=select(carry.running, carry.point, carry.ledger.best))


def _audit(problem: Problem, carry: Carry) -> Carry:
    audit = carry.audit
    ledger, root, passed = root_test.examine(problem, carry, audit.step, audit.noisy)
    reach = jnp.maximum(audit.reach, jnp.abs(carry.start.x))
    # An entry that started at zero has no scale but that of the others.
    reach = jnp.where(carry.start.x == 0, jnp.max(reach), reach)
    reach = jnp.maximum(reach, problem.plan.eps * jnp.max(reach))
    passed &= jnp.all(jnp.abs(root.x) <= _RUNAWAY * reach)
    return carry.replace(
        ledger=ledger.replace(best=select(passed, root, ledger.best)),
        audit=audit.replace(due=jnp.zeros_like(audit.due)),
    ).ending(Status.SUCCESS, passed)
