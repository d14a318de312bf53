"""The Levenberg-Marquardt method, in Moré's form with a trust region.

Each trial is the step of `gauss_newton.py` within the radius, projected onto the bounds. The ratio
of the gain that it delivers to the one that the model promised decides on it, and on the next
radius.

Like the root finder, this solver never calls F. A driver answers the request in its `phase`:

    a value of F at the query:   fit.take_value(...).plan(...)
    the Jacobian at the iterate: fit.take_jacobian(...).plan(...)

With differences it asks only for values. It then keeps the matrix of `secant_jacobian.py` for as
long as that delivers, and takes a new one before it gives any verdict but that of a root.

References:
    Moré, The Levenberg-Marquardt algorithm: implementation and theory, in Watson (ed.), Numerical
        Analysis, Lecture Notes in Mathematics 630 (1978), 105-116.
"""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import Record, select
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import dot, max_norm, norm, reduce_axis, safe_norm
from jaxqn._solver.least_squares import minimum_test
from jaxqn._solver.least_squares.fit_problem import FitProblem
from jaxqn._solver.least_squares.gauss_newton import LinearModel
from jaxqn._solver.least_squares.secant_jacobian import SecantJacobian
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.progress import ARMIJO
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.trace import Trace, empty_trace, with_row

_TRIAL = new_phase(Kind.VALUE, "trust region")  # the end of a step
_DIFFERENCE = new_phase(Kind.VALUE, "Jacobian")  # x + h eⱼ
_FIRST_PROBE = new_phase(Kind.PROBE, "root test")  # a point beside a supposed minimum
_SECOND_PROBE = new_phase(Kind.PROBE, "root test")  # the one on its other side

# A step is poor below the first of these ratios, and good above the second.
_POOR, _GOOD = 0.25, 0.75
# An updated B can show a root only after a step that has cut ‖r‖ to this share, as near one it
# does.
_FAST = 0.1
# An updated B is renewed once it promises less than this share of ‖r‖². The rest of r is then
# nearly orthogonal to J, and small errors in B would mislead.
_STALE_GAIN = 0.01


class LevenbergMarquardt(Record):
    """The state of a fit.

    Attributes:
        phase: A `Phase`, or the `Status` of a fit that has ended.
        query: The point at which F is wanted.
        point: The iterate, as `FitProblem.point` makes it.
        x0: The start.
        first_norm: ‖r‖ there.
        extent: The largest size that each entry of x has had.
        target: The value of ‖F‖ that counts as success, or −1 if there is none.
        model: The linear model at the iterate.
        secant: The approximate Jacobian, if differences are used.
        is_fresh: Whether the model is from a true Jacobian at the iterate.
        terms: T = ‖|J||x|‖.
        most_rank: The highest rank that J has had.
        radius: The bound on ‖D s‖. It is infinite until the first step is planned.
        share: The length of the step on trial, as a share of the Gauss-Newton step.
        ratio: The ratio of the last trial.
        fall: The factor by which the last accepted step has changed ‖r‖.
        last_step: The relative length of the last Gauss-Newton step whose gain could not be seen.
        first_change: The change in r at the first probe, divided by ‖r‖.
        is_regular: Whether the probes go along a direction in which J is regular.
    """

    phase: Array
    query: Array
    point: Point
    x0: Array
    first_norm: Array
    extent: Array
    target: Array
    model: LinearModel
    secant: SecantJacobian | None
    is_fresh: Array
    terms: Array
    most_rank: Array
    radius: Array
    share: Array
    ratio: Array
    fall: Array
    last_step: Array
    first_change: Array
    is_regular: Array
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    trace: Trace | None

    @staticmethod
    def new(problem: FitProblem, x0: Array, f: Array, aux: Any) -> "LevenbergMarquardt":
        """Begin the fit of one system, given F and aux at an x₀ within the bounds."""
        point, zero = problem.point(x0, f, aux), jnp.zeros((), x0.dtype)
        target = problem.rtol * safe_norm(f)
        if problem.atol is None:
            target = jnp.where(target > 0, target, -1)
        else:
            target = jnp.maximum(problem.atol, target)
        fit = LevenbergMarquardt(
            phase=jnp.int32(Phase.RENEW_JACOBIAN),
            query=x0,
            point=point,
            x0=x0,
            first_norm=point.norm,
            extent=jnp.abs(x0),
            target=target,
            model=LinearModel.placeholder(x0, len(f)),
            secant=SecantJacobian.placeholder(problem, x0, len(f))
            if problem.uses_differences
            else None,
            is_fresh=jnp.bool_(False),
            terms=zero,
            most_rank=zero,
            radius=zero + jnp.inf,
            share=zero,
            ratio=zero + 1,
            fall=zero + 1,
            last_step=zero + jnp.inf,
            first_change=jnp.zeros_like(f),
            is_regular=jnp.bool_(False),
            num_steps=jnp.int32(0),
            num_evals=jnp.int32(1),
            num_jacobians=jnp.int32(0),
            trace=empty_trace(problem.trace_rows, x0, problem.traces_x)
            if problem.trace_rows
            else None,
        )
        fit = fit._enter(Status.NONFINITE_START, ~((point.norm < jnp.inf) & jnp.isfinite(x0).all()))
        fit = fit._enter(Status.INVALID_BOUNDS, ~jnp.all(problem.lower <= problem.upper))
        return fit._write_trace_row(zero)._request_jacobian(problem)._apply_budgets(problem)

    @property
    def running(self) -> Array:
        return self.phase < 0

    def at(self, phase: int) -> Array:
        return self.phase == int(phase)

    @property
    def wants_value(self) -> Array:
        return self.running & ~self.at(Phase.JACOBIAN)

    def _enter(self, phase: int, condition: Array | bool = True) -> "LevenbergMarquardt":
        return self.replace(phase=jnp.where(condition, int(phase), self.phase))

    # Taking in the answers of the driver.

    def take_value(self, problem: FitProblem, f: Array, aux: Any) -> "LevenbergMarquardt":
        """Take in F and aux at the query, in the lanes that want them."""
        trial = compute_once(problem.point(self.query, f, aux))
        fit = self.replace(
            num_evals=jnp.where(self.wants_value, self.num_evals + 1, self.num_evals)
        )
        is_probe = self.at(_FIRST_PROBE) | self.at(_SECOND_PROBE)
        fit = when(self.at(_TRIAL), lambda fit: fit._assess_trial(problem, trial), fit)
        fit = when(is_probe, lambda fit: fit._assess_probe(problem, trial), fit)
        if self.secant is None:
            return fit._request_jacobian(problem)
        is_column = self.at(_DIFFERENCE)
        fit = when(is_column, lambda fit: fit._take_column(problem, trial), fit)
        return when(fit.at(Phase.FACTORISE), lambda fit: fit._adopt_secant(problem), fit)

    def take_jacobian(self, problem: FitProblem, jacobian: Array) -> "LevenbergMarquardt":
        """Take in the finite Jacobian of F at the iterate."""
        fit = self.replace(
            is_fresh=jnp.ones_like(self.is_fresh), num_jacobians=self.num_jacobians + 1
        )
        return fit._adopt(problem, problem.loss.weighted(self.point.aux[0], jacobian))

    def _take_column(self, problem: FitProblem, trial: Point) -> "LevenbergMarquardt":
        secant = cast(SecantJacobian, self.secant).take_column(problem, self.point, trial)
        return self.replace(
            secant=secant,
            query=secant.query(problem, self.point.x),
            is_fresh=secant.is_complete,
            num_jacobians=jnp.where(secant.is_complete, self.num_jacobians + 1, self.num_jacobians),
        )._enter(Phase.FACTORISE, secant.is_complete)

    def _adopt_secant(self, problem: FitProblem) -> "LevenbergMarquardt":
        return self._adopt(problem, cast(SecantJacobian, self.secant).matrix)

    def _adopt(self, problem: FitProblem, jacobian: Array) -> "LevenbergMarquardt":
        """Make the model for this Jacobian of r, and end the fit if the iterate is a root."""
        x = jnp.abs(self.point.x)
        terms, extent = (
            safe_norm(dot(jnp.abs(jacobian), x[None], axis=1)),
            jnp.maximum(self.extent, x),
        )
        errors = 0.0 if self.secant is None else self.secant.errors(terms + self.point.norm)
        model = self.model.renewed(problem, self.point, jacobian, errors)
        rank = jnp.where(self.is_fresh, model.rank, 0)
        fit = self.replace(
            model=model, terms=terms, extent=extent, most_rank=jnp.maximum(self.most_rank, rank)
        )
        is_root = minimum_test.is_root(problem, self.point, jacobian, extent)
        is_root &= self.is_fresh | (self.fall < _FAST)
        # A residual that is about to underflow, and is no root, fades along an asymptote.
        is_fading = self.point.norm < jnp.finfo(terms.dtype).tiny / problem.eps
        fit = fit._enter(Phase.FALLBACK_STEP)._enter(Status.PLATEAU, is_fading)
        return fit._enter(_at_root(problem), is_root)._enter(Status.SUCCESS, self._meets_target)

    @property
    def _meets_target(self) -> Array:
        return safe_norm(self.point.aux[0]) <= self.target

    @property
    def _sizes(self) -> Array:
        return jnp.maximum(jnp.abs(self.point.x), jnp.abs(self.x0))

    @property
    def _has_its_rank(self) -> Array:
        """Whether J has the highest rank that it has had, or a bound may be the reason if not."""
        is_held = reduce_axis(jnp.logical_or, self.model.is_held)
        return (self.model.rank == self.most_rank) | is_held

    def _gain_at(self, trial: Point) -> Array:
        """Return the share of ‖r‖² that `trial` has removed."""
        fall = trial.norm / self.model.size
        return (1 - fall) * (1 + fall)

    def _assess_trial(self, problem: FitProblem, trial: Point) -> "LevenbergMarquardt":
        """Accept or reject the trial, set the radius, and choose what the next model comes from."""
        s, model = trial.x - self.point.x, self.model
        noise, promised = minimum_test.rounding_level(problem, model, self.terms), model.promised(s)
        # Where both gains are lost in rounding, the ratio tends to 1.
        ratio = (self._gain_at(trial) + noise) / (jnp.maximum(promised, 0) + noise)
        ratio = compute_once(jnp.where(promised > -noise, ratio, jnp.minimum(ratio, 0)))
        accepted, length = ratio > ARMIJO, jnp.minimum(norm(model.scales * s), self.radius)
        shorter = jnp.where(ratio < -1, length / 4, length / 2)
        radius = jnp.where(ratio > _GOOD, jnp.maximum(self.radius, 2 * length), self.radius)
        fit = self.replace(
            point=select(accepted, trial, self.point),
            is_fresh=self.is_fresh & ~accepted,
            radius=jnp.where((ratio < _POOR) & self.is_fresh, shorter, radius),
            ratio=ratio,
            fall=jnp.where(accepted, trial.norm / model.size, 1),
            num_steps=self.num_steps + 1,
        )
        fit = fit._enter(Phase.FALLBACK_STEP)
        if self.secant is None:
            fit = fit._enter(Phase.RENEW_JACOBIAN, accepted)
        else:
            secant = self.secant.updated(problem, model.scales, self.point, trial)
            fit = fit.replace(secant=select(accepted, secant, self.secant))
            fit = fit._enter(Phase.FACTORISE, accepted)
            fit = fit._enter(Phase.RENEW_JACOBIAN, (ratio < _POOR) & ~self.is_fresh)
            fit = fit._enter(Status.SUCCESS, fit._meets_target)
        return fit._write_trace_row(jnp.where(accepted, self.share, 0))

    def _assess_probe(self, problem: FitProblem, trial: Point) -> "LevenbergMarquardt":
        """Ask for the second probe, or give the verdict. A probe that lowers the cost is a step."""
        rise, x = -self._gain_at(trial), self.point.x
        noise = minimum_test.rounding_level(problem, self.model, self.terms)
        r, change = self.point.f / self.model.size, (trial.f - self.point.f) / self.model.size
        # If the last trial lost far more than rounding explains, then F is that noisy.
        noise *= jnp.where(self.is_regular, 1, jnp.maximum(-self.ratio, 1))
        has_risen = minimum_test.rises(r, self.first_change, change, noise)
        is_modelled = minimum_test.is_modelled(self.model, self._sizes, trial.x - x, change)
        curves_upwards = minimum_test.curves_upwards(r, self.first_change, change)
        has_risen &= (self.is_regular & is_modelled) | curves_upwards
        farther = problem.clip(x + minimum_test.PROBE_RATIO * (trial.x - x))
        fit = self._enter(Status.PLATEAU)._enter(_at_minimum(problem), has_risen)
        fit = fit._enter(_SECOND_PROBE, self.at(_FIRST_PROBE))
        moved = self.replace(
            point=trial,
            is_fresh=jnp.zeros_like(self.is_fresh),
            radius=norm(self.model.scales * (trial.x - x)),
            ratio=jnp.ones_like(rise),
            last_step=jnp.full_like(rise, jnp.inf),
        )._enter(Phase.RENEW_JACOBIAN)
        is_lower = rise < -minimum_test.resolution(problem, self.model, self.terms)
        return select(is_lower, moved, fit.replace(query=farther, first_change=change))

    # Choosing the next request.

    def plan(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Choose the next request, in the lanes that have none."""
        fit = when(self.at(Phase.FALLBACK_STEP), lambda fit: fit._plan_step(problem), self)
        fit = when(fit.at(Phase.BEGIN_TEST), lambda fit: fit._judge(problem), fit)
        return fit._allow_for_noise(problem)._request_jacobian(problem)._apply_budgets(problem)

    def _allow_for_noise(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Before a fit by differences fails, go on with longer ones, in case F is noisy.

        They must still resolve J. Otherwise their errors could make a valley look like a minimum.
        """
        if self.secant is None:
            return self
        has_failed = (self.phase == int(Status.STALLED)) | (self.phase == int(Status.PLATEAU))
        secant, is_possible = self.secant.for_more_noise(problem)
        is_possible &= self._has_its_rank & self.model.is_resolved_by(jnp.sqrt(secant.noise))
        unknown = jnp.full_like(self.radius, jnp.inf)
        again = self.replace(secant=secant, radius=unknown, last_step=unknown)
        return select(has_failed & is_possible, again._enter(Phase.RENEW_JACOBIAN), self)

    def _plan_step(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Ask for a trial, unless the steps have converged or the radius has collapsed."""
        model, x = self.model, self.point.x
        least = minimum_test.resolution(problem, model, self.terms)
        first = norm(model.scales * x)
        # So near to the origin, the size of x says nothing about the scale of the problem.
        first = jnp.where(first > problem.eps**0.25 * model.size, first, model.size)
        radius = jnp.where(self.radius < jnp.inf, self.radius, first)
        step, share = model.step_within(radius)

        # Steps whose gain cannot be seen go on for as long as they contract.
        is_flat = model.gain <= least
        length = max_norm(
            model.gauss_newton_step() / jnp.maximum(jnp.abs(x), jnp.finfo(x.dtype).tiny)
        )
        has_converged = ~(length > minimum_test.step_tolerance(problem))
        has_converged |= length >= minimum_test.slowest_rate(problem) * self.last_step
        has_collapsed = (share < 1) & ~(model.promised(step) > least / _POOR) & (self.ratio < _GOOD)
        ends = (is_flat & has_converged) | has_collapsed
        fit = self.replace(
            query=problem.clip(x + step),
            radius=radius,
            share=share,
            last_step=jnp.where(self.is_fresh, jnp.where(is_flat, length, jnp.inf), self.last_step),
        )
        fit = fit._enter(_TRIAL)._enter(Phase.BEGIN_TEST, ends)
        return fit._enter(
            Phase.RENEW_JACOBIAN, ~self.is_fresh & (ends | (model.gain < _STALE_GAIN))
        )

    def _judge(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Apply `minimum_test.py` at the end of the steps, and ask for a probe if it needs one."""
        model, terms, x, sizes = self.model, self.terms, self.point.x, self._sizes
        has_columns = ~reduce_axis(jnp.logical_or, minimum_test.lost_columns(model))
        is_stationary = model.gain <= minimum_test.noise_level(problem, model, terms)
        is_regular = is_stationary & self._has_its_rank & has_columns
        if self.secant is not None:
            is_regular &= minimum_test.is_located(model, sizes, jnp.sqrt(self.secant.noise))
        way = minimum_test.unsettled_part(problem, model.gauss_newton_step(), sizes)
        # A start at which the gradient vanishes may as well be a maximum.
        way = jnp.where(self.point.norm < self.first_norm, way, model.telling_step())
        probe = jnp.where(
            is_regular,
            minimum_test.regular_probe(problem, model, terms, way),
            minimum_test.singular_probe(problem, model, terms, sizes),
        )
        may_be_minimum = is_regular | minimum_test.has_small_gradient(problem, model, terms)
        probe = minimum_test.kept_local(model, terms, probe, sizes)
        fit = self.replace(query=problem.perturb(x, probe), is_regular=is_regular)
        fit = fit._enter(Status.STALLED)._enter(_FIRST_PROBE, may_be_minimum)
        fit = fit._enter(_at_minimum(problem), is_regular & (max_norm(way) == 0))
        is_root = minimum_test.is_singular_root(problem, self.point.norm, self.first_norm)
        return fit._enter(_at_root(problem), is_root & has_columns & ~self._has_its_rank)

    def _request_jacobian(self, problem: FitProblem) -> "LevenbergMarquardt":
        is_due = self.at(Phase.RENEW_JACOBIAN)
        if self.secant is None:
            return self._enter(Phase.JACOBIAN, is_due)
        reach = (self.terms + self.point.norm) / self.model.peaks
        secant = self.secant.begin(problem, self.point.x, self.x0, reach)
        begun = self.replace(secant=secant, query=secant.query(problem, self.point.x))
        # With every unknown fixed by its bounds, the start is the minimum.
        begun = begun._enter(_DIFFERENCE)._enter(_at_minimum(problem), secant.is_complete)
        return select(is_due, begun._enter(Status.SUCCESS, self._meets_target), self)

    def _apply_budgets(self, problem: FitProblem) -> "LevenbergMarquardt":
        has_no_steps = self.at(_TRIAL) & (self.num_steps >= problem.max_steps)
        is_spent = self.running & (self.num_evals >= problem.max_evals)
        return select(is_spent, self.out_of_evals(), self._enter(Status.MAX_STEPS, has_no_steps))

    def out_of_evals(self) -> "LevenbergMarquardt":
        """End the fit, since the budget cannot pay for its request."""
        return self._enter(Status.MAX_EVALS)._enter(Status.SUCCESS, self._meets_target)

    def _write_trace_row(self, step_length: Array) -> "LevenbergMarquardt":
        if self.trace is None:
            return self
        kept = jnp.zeros_like(self.num_evals) if self.secant is None else self.secant.history.count
        row = Trace(
            residual_norm=safe_norm(self.point.aux[0]),
            step_length=step_length,
            num_evals=self.num_evals,
            history_size=kept,
            theta=jnp.ones_like(step_length),
            x=None if self.trace.x is None else self.point.x,
        )
        return self.replace(trace=with_row(self.trace, self.num_steps, row))


def _at_minimum(problem: FitProblem) -> Status:
    """Return the status at a minimum. With `atol`, only the size of F can make it a success."""
    return Status.SUCCESS if problem.atol is None else Status.STALLED


def _at_root(problem: FitProblem) -> Status:
    return Status.SUCCESS if problem.atol is None else Status.PRECISION_LIMIT
