"""F at x_0, and then B_0: the identity, a probed multiple of it, a matrix or an earlier model."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate, Monitor, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._core.secant import Approximation, Warm
from jaxqn._core.status import Status
from jaxqn._core.trace import empty_trace
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.vectors import fold, nonzero, norm, norms, scatter_pattern, sums
from jaxqn._models.dense import Dense
from jaxqn._models.limited import Limited
from jaxqn._models.secant import secant_update
from jaxqn._plumbing.control import when
from jaxqn._plumbing.pytree import Record, select
from jaxqn._stages.jacobian import longer_step

# Probe lengths tried before giving up on a cheap B_0.
_TRIES = 5
# Beyond this size, one scattered probe gives the mean slope to about 10%.
_FEW_UNKNOWNS = 128


def identity(problem: Problem, x: Array) -> Dense | Limited:
    if problem.plan.storage == "dense":
        return Dense(inverse=jnp.eye(len(x), dtype=x.dtype))
    return Limited.identity(x, problem.plan.capacity)


def before_start(problem: Problem, x0: Array, aux: Any, warm: Warm | None) -> Iterate:
    """Return one system's request for F at x0. `aux` is a placeholder for F's own."""
    plan, x0, zero = problem.plan, problem.clip(x0), jnp.int32(0)
    unknown, blank = jnp.full((), jnp.inf, x0.dtype), jnp.zeros_like(x0)
    point = Point(x=x0, f=jnp.full_like(x0, jnp.inf), norm=unknown, aux=aux)
    model = identity(problem, x0)
    return Iterate(
        phase=jnp.int32(Phase.START),
        query=x0,
        point=point,
        approximation=Approximation(
            model=model if warm is None else select(warm.usable, warm.model, model),
            informed=(False if warm is None else warm.usable)
            | jnp.bool_(plan.first_model == "identity"),
            history=problem.method._init(x0, plan.depth),
            direction=blank,
            preconditioned=None if problem.preconditioner is None else blank,
        ),
        best=point,
        start=point,
        start_size=unknown,
        target=-jnp.ones_like(unknown),
        num_steps=zero,
        num_evals=zero,
        num_jacobians=zero,
        barrier=jnp.full_like(x0, jnp.inf) if len(x0) == 1 else None,
        monitor=Monitor.new() if problem.atol is None else None,
        trace=empty_trace(plan.trace_rows, x0.dtype) if plan.trace_rows else None,
    )


def at_start(problem: Problem, it: Iterate, start: Point) -> Iterate:
    """Take in the first evaluation, and end at once if it is of no use."""
    finite = (start.norm < jnp.inf) & fold(jnp.logical_and, jnp.isfinite(start.x))
    bounds = problem.bounds
    valid = jnp.bool_(True) if bounds is None else fold(jnp.logical_and, bounds[0] <= bounds[1])
    target = problem.rtol * start.norm
    if problem.atol is None:
        target = jnp.where((target > 0) | (start.norm == 0), target, -1)
    else:
        target = jnp.maximum(problem.atol, target)
    it = it.replace(
        point=start,
        best=start,
        start=start,
        start_size=norm(start.x),
        target=jnp.where(finite & valid & (target >= 0), target, -1),
    )
    it = it.entering(Phase.FIRST_DIRECTION).entering(Status.NONFINITE_START, ~finite)
    return it.entering(Status.INVALID_BOUNDS, ~valid)


def with_matrix(it: Iterate, matrix: Array) -> Iterate:
    """Make `matrix` B_0."""
    known = it.approximation
    known = known.replace(model=Dense(invert(matrix)), informed=jnp.ones_like(known.informed))
    return it.replace(approximation=known).entering(Phase.FIRST_DIRECTION)


class Start(Record):
    """The length of the probe for B_0 = alpha I, and how many have been tried."""

    length: Array
    tries: Array

    @staticmethod
    def blank(x: Array) -> "Start":
        return Start(length=jnp.zeros((), x.dtype), tries=jnp.int32(0))

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Start"]:
        pair = it, self
        if problem.plan.first_model == "probe":
            pair = transition(it.at(Phase.PROBE), Start._probed, problem, pair, trial)
        return transition(it.at(Phase.START), Start._started, problem, pair, trial)

    def _started(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Start"]:
        it = at_start(problem, it, trial)
        if problem.preconditioner is not None:
            known = it.approximation.replace(preconditioned=problem.precondition(trial.f))
            it = it.replace(approximation=known)
        probe = self.replace(length=problem.plan.eps**0.25 * nonzero(it.start_size))
        return probe._first_model(problem, it.recorded()), probe

    def _first_model(self, problem: Problem, it: Iterate) -> Iterate:
        choice, wanted = problem.plan.first_model, it.running & ~it.approximation.informed
        if problem.earlier is not None:
            wanted &= ~problem.earlier.valid
        if isinstance(matrix := problem.jacobian, Array):
            return when(wanted, lambda it: with_matrix(it, matrix), it)
        if choice == "probe":
            return it.replace(query=self._query(problem, it)).entering(Phase.PROBE, wanted)
        return it.entering(Phase.JACOBIAN, wanted) if choice == "jacobian" else it

    def _query(self, problem: Problem, it: Iterate) -> Array:
        """Return the point of the probe.

        In a small system the slope along -F matters most, as the first step goes there. In a large
        one most directions are never visited. The slope along a scattered direction estimates their
        mean, trace(J) / n, which gives the multiple of the identity that is nearest to J.
        """
        start = it.start
        if len(start.x) <= _FEW_UNKNOWNS:
            return problem.nudge(start.x, self.length * (-start.f / start.norm))
        pattern = scatter_pattern(start.x, jnp.int32(0))
        return problem.nudge(start.x, self.length / norm(pattern) * pattern)

    def _probed(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Start"]:
        """Take B_0 from the slope of F along the probe, or try another length."""
        start, eps = it.start, problem.plan.eps
        s, y = trial.x - start.x, trial.f - start.f
        length, height = norms(s, y)
        change, outside = height / start.norm, trial.norm == jnp.inf
        short = change < 100 * eps
        # From the origin the first length is a guess, and is too long if F changes by much.
        long = (it.start_size == 0) & (change > 0.05) & (self.tries < _TRIES - 1)
        found = ~(outside | short | long)

        unit = s * (1 / nonzero(length))
        run, along = sums(unit * s, unit * y)
        # Where F turns at right angles to the probe, its slope would give a huge first step.
        rise = jnp.where(
            along < 0, jnp.minimum(along, -0.1 * height), jnp.maximum(along, 0.1 * height)
        )
        scale = jnp.where(found, length / rise, 1)
        model = it.approximation.model.scaled(scale)
        if isinstance(model, Dense):
            update = secant_update(s, scale * y, unit, (run, scale * along), found)
            model = model.updated(update.u, update.c)

        retry = self.length * jnp.maximum(1e-3 / change, 1e-6)
        retry = jnp.where(short, longer_step(self.length, eps**0.25, eps), retry)
        probe = Start(length=jnp.where(outside, -0.01 * self.length, retry), tries=self.tries + 1)
        it = it.replace(
            query=probe._query(problem, it),
            approximation=it.approximation.replace(model=model, informed=found),
        )
        return it.entering(Phase.FIRST_DIRECTION, found | (probe.tries == _TRIES)), probe
