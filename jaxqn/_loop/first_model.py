"""B_0: the identity, a probed multiple of it, a matrix, or what an earlier solve learned."""

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.control import repeat, when
from jaxqn._kernels.inverse import invert
from jaxqn._kernels.pytree import Record, select
from jaxqn._kernels.vectors import dot, nonzero, norm, scatter_pattern
from jaxqn._loop.carry import Carry
from jaxqn._loop.jacobians import longer_step, true_jacobian
from jaxqn._loop.learning import aim
from jaxqn._loop.problem import Ledger, Point, Problem
from jaxqn._models.dense import Dense
from jaxqn._models.limited import Limited
from jaxqn._models.secant import secant_update

# Probe lengths tried before giving up on a cheap B_0.
_TRIES = 5
# Beyond this size, one scattered probe gives the mean slope to about 10%.
_FEW_UNKNOWNS = 128


class Warm(Record):
    """The model of an earlier solve, and whether it is worth using."""

    model: Dense | Limited
    usable: Array


class _Probe(Record):
    length: Array
    s: Array
    y: Array
    tries: Array
    found: Array
    ledger: Ledger


def identity(problem: Problem, x: Array) -> Dense | Limited:
    if problem.plan.storage == "dense":
        return Dense(inverse=jnp.eye(x.size, dtype=x.dtype))
    return Limited.identity(x, problem.plan.capacity)


def first_model(problem: Problem, carry: Carry, choice: str, warm: Warm | None) -> Carry:
    """Install B_0 and the first direction.

    `choice` is "probe", "none" or a `Plan.jacobian`, where "auto" asks for the true Jacobian.
    """
    if warm is not None:
        carry = carry.replace(
            model=select(warm.usable, warm.model, carry.model), informed=warm.usable
        )
    if choice == "identity":
        return aim(carry.replace(informed=jnp.bool_(True)))
    if choice == "probe":
        return aim(_probe(problem, carry))
    if choice == "none":
        return aim(carry)

    def build(carry: Carry) -> Carry:
        if choice == "matrix":
            matrix = problem.jacobian
        else:
            carry, matrix = true_jacobian(problem, carry)
        model = Dense(inverse=invert(jnp.asarray(matrix)))
        return carry.replace(model=model, informed=jnp.bool_(True))

    return aim(when(carry.running & ~carry.informed, build, carry))


def _probe(problem: Problem, carry: Carry) -> Carry:
    """Take B_0 = alpha I from the slope of F along one short step, unless B is known already."""
    start, wanted = carry.point, carry.running & ~carry.informed
    first = _Probe(
        length=problem.plan.eps**0.25 * nonzero(norm(start.x)),
        s=start.x,
        y=start.f,
        tries=jnp.int32(0),
        found=jnp.bool_(False),
        ledger=carry.ledger,
    )
    probe = repeat(
        lambda p: wanted & ~p.found & (p.tries < _TRIES) & problem.affords(p.ledger),
        lambda p: _try_length(problem, carry, p),
        first,
    )
    length = norm(probe.s)
    along = dot(probe.s / length, probe.y)
    # Where F turns at right angles to the probe, the slope along it would give a huge first step.
    rise = jnp.copysign(jnp.maximum(jnp.abs(along), 0.1 * norm(probe.y)), along)
    scale = jnp.where(probe.found, length / rise, 1)
    model = carry.model.scaled(scale)
    if isinstance(model, Dense):
        update = secant_update(probe.s, scale * probe.y, probe.s, probe.found)
        model = model.updated(update.u, update.c)
    return carry.replace(model=model, informed=carry.informed | probe.found, ledger=probe.ledger)


def _heading(start: Point) -> Array:
    """Return the unit direction of the probe.

    In a small system the slope along -F matters most, as the first step goes there. In a large
    one most directions are never visited. The slope along a scattered direction estimates their
    mean, trace(J) / n, which gives the multiple of the identity that is nearest to J.
    """
    if start.x.size <= _FEW_UNKNOWNS:
        return -start.f / start.norm
    pattern = scatter_pattern(start.x, jnp.int32(0))
    return pattern / norm(pattern)


def _try_length(problem: Problem, carry: Carry, probe: _Probe) -> _Probe:
    start, eps = carry.point, problem.plan.eps
    x = problem.nudge(start.x, probe.length * _heading(start))
    ledger, trial = problem.evaluate(probe.ledger, x)
    y = trial.f - start.f
    change = norm(y) / start.norm
    outside = trial.norm == jnp.inf
    short = change < 100 * eps
    # From the origin the first length is a guess, and is too long if F changes by much.
    long = (norm(start.x) == 0) & (change > 0.05) & (probe.tries < _TRIES - 1)
    length = probe.length * jnp.maximum(1e-3 / change, 1e-6)
    length = jnp.where(short, longer_step(probe.length, eps**0.25, eps), length)
    return _Probe(
        length=jnp.where(outside, -0.01 * probe.length, length),
        s=x - start.x,
        y=y,
        tries=probe.tries + 1,
        found=~(outside | short | long),
        ledger=ledger,
    )
