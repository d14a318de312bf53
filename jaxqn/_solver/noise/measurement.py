"""The stage that measures the noise in a black box, and lets the fallback begin again with it.

It runs when a stage suspects noise, before a failure, and before noise that was measured elsewhere
may excuse a residual. If it finds nothing new, the solve goes on where it was. All of this is our
heuristic.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import max_norm, one_if_zero, reduce_axis, zero_nonfinite
from jaxqn._solver.noise.table import POINTS, NoiseTable, relative_spacing, spacing
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import BETWEEN_STEPS, Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import NEWS, RESIDUAL_REDUCTION, SIGNIFICANCE

_VALUE = new_phase(Kind.PROBE, "noise")  # a point of the table
# The most measurements in a solve.
_MOST = 4
_FAILURES = Status.STALLED, Status.PRECISION_LIMIT, Status.JUMP, Status.NEWTON_STUCK


class NoiseMeasurement(Record):
    """The state of the stage.

    Attributes:
        centre: The point of the last measurement, which was then the best.
        count: The measurements so far.
    """

    table: NoiseTable
    centre: Point
    count: Array

    @staticmethod
    def placeholder(point: Point) -> "NoiseMeasurement":
        return NoiseMeasurement(NoiseTable.empty(point.f), point, jnp.int32(0))

    def request(self, problem: Problem, it: Iterate) -> tuple[Iterate, "NoiseMeasurement"]:
        """Begin a measurement if one is due. Otherwise end a solve that noise keeps from `atol`."""
        levels, has_failed = it.noise_levels, jnp.isin(it.phase, jnp.array(_FAILURES, jnp.int32))
        is_noisy, is_candidate = max_norm(levels.measured) > 0, it.at(Phase.WITHIN_NOISE)
        is_elsewhere = RESIDUAL_REDUCTION * it.best.norm <= self.centre.norm
        has_trouble = has_failed | (levels.is_suspected & BETWEEN_STEPS.contains(it.phase))
        is_remote = is_noisy & ~levels.covers(problem, self.centre.f, RESIDUAL_REDUCTION)
        is_due = (has_trouble & (is_elsewhere | is_remote)) | (is_candidate & is_remote)
        is_due &= (self.count < _MOST) & it.can_afford(problem, POINTS)
        it = it.replace(noise=levels.replace(is_suspected=levels.is_suspected & ~has_trouble))
        it, stage = transition(is_due, NoiseMeasurement._begin, problem, (it, self))
        it = it.resume(is_candidate & is_remote & ~is_due)
        # With `atol`, no other start could do better than the noise allows.
        is_over = it.at(Status.STALLED) | (it.at(Phase.STUCK) & (it.monitor is None))
        is_at_limit = is_over & levels.covers(problem, it.best.f, SIGNIFICANCE)
        return it.enter(Status.PRECISION_LIMIT, is_at_limit), stage

    def _begin(self, problem: Problem, it: Iterate) -> tuple[Iterate, "NoiseMeasurement"]:
        stage = NoiseMeasurement(NoiseTable.empty(it.best.f), it.best, self.count + 1)
        it = it.interrupt(_VALUE, ~it.at(Phase.WITHIN_NOISE))
        return it.request(_VALUE, stage._query(problem, it)), stage

    def _query(self, problem: Problem, it: Iterate) -> Array:
        x = self.centre.x
        sizes = jnp.maximum(jnp.abs(x), it.noise_levels.reach)
        sizes = jnp.maximum(sizes, jnp.minimum(jnp.abs(it.start.x), one_if_zero(max_norm(x))))
        return self.table.query(x, spacing(sizes, problem.bounds, problem.plan.eps), problem.bounds)

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "NoiseMeasurement"]:
        """Take in a value of the table. If that shows another level, enter `Phase.NEW_NOISE`."""
        return transition(it.at(_VALUE), NoiseMeasurement._take, problem, (it, self), trial)

    def _take(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "NoiseMeasurement"]:
        table, old = self.table.add(trial.f - self.centre.f), it.noise_levels
        stage, eps = self.replace(table=table), problem.plan.eps
        terms = 4 * jnp.abs(table.slope()) / relative_spacing(eps) + jnp.abs(self.centre.f)
        terms += max_norm(table.values)
        noise = zero_nonfinite(table.pervasive_noise())
        # Rounding errors below the tolerance harm neither differences nor the root test.
        noise = jnp.where(noise > problem.thresholds.tolerance * terms, noise, 0)
        # What dwarfs both the slope and F(x₀) is a wave that is too short for the table.
        is_wave = (2 * jnp.abs(table.slope()) < noise) & (
            SIGNIFICANCE * noise > max_norm(it.start.f)
        )
        noise = jnp.where(is_wave, 0, noise)
        is_higher = reduce_axis(jnp.logical_or, noise > NEWS * old.sizes(problem))
        is_lower = NEWS * max_norm(noise) < max_norm(old.measured)
        measured = jnp.where(is_lower, noise, jnp.maximum(noise, old.measured))
        new = old.replace(measured=measured)
        reset = new.replace(
            relative=max_norm(new.sizes(problem) / one_if_zero(terms)),
            terms=jnp.zeros_like(terms),
            reach=jnp.zeros_like(terms),
        )
        # A bracket has already closed on a `JUMP`, so that only gets the level for its message.
        ended, goes_on = it.replace(noise=new).resume(), old.resume_phase != int(Status.JUMP)
        afresh = ended.replace(noise=reset).enter(Phase.NEW_NOISE)
        ended = select(goes_on & (is_higher | is_lower), afresh, ended)
        ended = select(goes_on, ended.note_candidate(problem, it.best), ended)
        return select(
            table.is_complete, ended, it.request(_VALUE, stage._query(problem, it))
        ), stage
