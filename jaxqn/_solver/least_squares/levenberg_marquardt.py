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
from jaxqn._linalg.vectors import dot, max_norm, norm, one_if_zero, reduce_axis, safe_norm
from jaxqn._solver.least_squares import minimum_test
from jaxqn._solver.least_squares.fit_problem import Departure, FitProblem
from jaxqn._solver.least_squares.gauss_newton import LinearModel
from jaxqn._solver.least_squares.minimum_test import Errors
from jaxqn._solver.least_squares.noise_check import Differenced, NoiseCheck
from jaxqn._solver.least_squares.secant_jacobian import SecantJacobian
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.progress import ARMIJO
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import MOST_NOISE
from jaxqn._solver.state.trace import Trace, with_row

_TRIAL = new_phase(Kind.VALUE, "trust region")  # the end of a step
_DIFFERENCE = new_phase(Kind.VALUE, "Jacobian")  # x + h eⱼ
_NOISE = new_phase(Kind.PROBE, "noise")  # a point of a `NoiseTable`
_FIRST_PROBE = new_phase(Kind.PROBE, "root test")  # a point beside a supposed minimum
_SECOND_PROBE = new_phase(Kind.PROBE, "root test")  # one that is four times as far
_THIRD_PROBE = new_phase(Kind.PROBE, "root test")  # its mirror image, if J is singular

# A step is poor below the first of these ratios, and good above the second.
_POOR, _GOOD = 0.25, 0.75
# An updated B is renewed once it promises less than this share of ‖r‖². The rest of r is then
# nearly orthogonal to J, and small errors in B would mislead.
_STALE_GAIN = 0.01


class LevenbergMarquardt(Record):
    """The state of a fit.

    Attributes:
        phase: A `Phase`, or the `Status` of a fit that has ended.
        query: The point at which F is wanted.
        point: The iterate, as `FitProblem.point` makes it.
        x0: The user's start.
        first_norm: ‖r‖ there, or at the first start where it was finite.
        extent: The largest size of each entry of x, since a trial at its zero last failed.
        target: The value of ‖F‖ that counts as success, or −1 if there is none.
        model: The linear model at the iterate.
        secant: The approximate Jacobian, if differences are used.
        is_fresh: Whether the model is from a true Jacobian at the iterate.
        check: The test of that for noise, which comes with it.
        errors: What makes r uncertain at the iterate.
        most_rank: The highest rank that J has had.
        radius: The bound on ‖D s‖. It is infinite until the first step is planned.
        share: The length of the step on trial, as a share of the Gauss-Newton step.
        ratio: The ratio of the last trial.
        next_step: See `minimum_test.expected_step`.
        last_step: The relative length of the last Gauss-Newton step whose gain could not be seen.
        last_change: The change in r at the last probe, divided by ‖r‖.
        is_regular: Whether the probes go along a direction in which J is regular.
        has_vanished: See `minimum_test.has_vanished`.
        is_root: Whether the fit has ended where F is rounding, or meets the target.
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
    check: NoiseCheck | None
    is_fresh: Array
    errors: Errors
    most_rank: Array
    radius: Array
    share: Array
    ratio: Array
    next_step: Array
    last_step: Array
    last_change: Array
    is_regular: Array
    has_vanished: Array
    is_root: Array
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    trace: Trace | None

    @staticmethod
    def new(
        problem: FitProblem, earlier: Departure, x0: Array, f: Array, aux: Any
    ) -> "LevenbergMarquardt":
        """Begin an attempt for one system, given F and aux at a start x₀ within the bounds."""
        point, zero = problem.point(x0, f, aux), jnp.zeros((), x0.dtype)
        target, is_first = problem.rtol * safe_norm(f), earlier.num_evals == 0
        target = jnp.where(target < jnp.inf, target, 0)
        if problem.atol is None:
            target = jnp.where(target > 0, target, -1)
        else:
            target = jnp.maximum(problem.atol, target)
        fit = LevenbergMarquardt(
            phase=jnp.int32(Phase.RENEW_JACOBIAN),
            query=x0,
            point=point,
            x0=earlier.x0,
            first_norm=jnp.where(earlier.first_norm < jnp.inf, earlier.first_norm, point.norm),
            extent=jnp.abs(earlier.x0),
            target=jnp.where(is_first, target, earlier.target),
            model=LinearModel.placeholder(x0, len(f)),
            secant=SecantJacobian.placeholder(problem, x0, len(f))
            if problem.uses_differences
            else None,
            check=NoiseCheck.new(problem, x0, f) if problem.uses_differences else None,
            is_fresh=jnp.bool_(False),
            errors=Errors(terms=zero, noise=problem.noise),
            most_rank=earlier.most_rank,
            radius=zero + jnp.inf,
            share=zero,
            ratio=zero + 1,
            next_step=zero + jnp.inf,
            last_step=zero + jnp.inf,
            last_change=jnp.zeros_like(f),
            is_regular=jnp.bool_(False),
            has_vanished=jnp.bool_(False),
            is_root=jnp.bool_(False),
            num_steps=earlier.num_steps,
            num_evals=earlier.num_evals + 1,
            num_jacobians=earlier.num_jacobians,
            trace=earlier.trace,
        )
        fit = fit._enter(Status.NONFINITE_START, ~((point.norm < jnp.inf) & jnp.isfinite(x0).all()))
        fit = fit._enter(Status.INVALID_BOUNDS, ~jnp.all(problem.lower <= problem.upper))
        fit = select(is_first, fit._write_trace_row(zero), fit)
        return fit._request_jacobian(problem).apply_budgets(problem)

    @property
    def departure(self) -> Departure:
        counts = self.num_steps, self.num_evals, self.num_jacobians
        return Departure(self.x0, self.first_norm, self.target, self.most_rank, *counts, self.trace)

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
        is_probe = self.at(_FIRST_PROBE) | self.at(_SECOND_PROBE) | self.at(_THIRD_PROBE)
        fit = when(self.at(_TRIAL), lambda fit: fit._assess_trial(problem, trial), fit)
        fit = when(is_probe, lambda fit: fit._assess_probe(problem, trial), fit)
        if self.secant is None:
            return fit._request_jacobian(problem)
        fit = when(self.at(_NOISE), lambda fit: fit._take_noise_value(problem, trial), fit)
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
        x, size = jnp.abs(self.point.x), self.point.norm
        jacobian, size = when(problem.is_scout, self._with_even_rows, (jacobian, size))
        row_terms = dot(jnp.abs(jacobian), x[None], axis=1)
        terms, extent = safe_norm(row_terms), jnp.maximum(self.extent, x)
        measured = self.relative_noise * (terms + size) / len(row_terms) ** 0.5
        errors = Errors(terms, jnp.maximum(problem.noise, measured))
        flaws = 0.0 if self.secant is None else self.secant.errors(jacobian, terms + size)
        least_gain = minimum_test.resolution(problem, one_if_zero(size), errors)
        model = self.model.renewed(problem, self.point, self._sizes, jacobian, flaws, least_gain)
        rank = jnp.where(self.is_fresh, model.clear_rank, 0)
        fit = self.replace(
            model=model,
            errors=errors,
            extent=extent,
            most_rank=jnp.maximum(self.most_rank, rank),
            has_vanished=minimum_test.has_vanished(
                problem, self.point, jacobian, extent, self.first_norm
            ),
        )
        is_root = minimum_test.is_root(problem, model, self.point, row_terms, errors.noise)
        is_root &= self.is_fresh | (self.next_step <= problem.thresholds.negligible)
        is_fading = minimum_test.is_fading(problem, model, self.first_norm)
        fit = fit._enter(Phase.FALLBACK_STEP)._enter(Status.PLATEAU, is_fading | problem.is_scout)
        return fit._end_at_root(_at_root(problem), is_root)._succeed_if_met()

    def _with_even_rows(self, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        """Divide each row of J by its terms and its residual, and return it with the new ‖r‖."""
        (jacobian, _), r = pair, jnp.abs(self.point.f)
        sizes = one_if_zero(dot(jnp.abs(jacobian), jnp.abs(self.point.x)[None], axis=1) + r)
        return jacobian / sizes[:, None], norm(r / sizes)

    def _end_at_root(self, status: Status, is_root: Array) -> "LevenbergMarquardt":
        return self.replace(is_root=self.is_root | is_root)._enter(status, is_root)

    def _succeed_if_met(self) -> "LevenbergMarquardt":
        return self._end_at_root(Status.SUCCESS, safe_norm(self.point.aux[0]) <= self.target)

    @property
    def _sizes(self) -> Array:
        return jnp.maximum(jnp.abs(self.point.x), jnp.abs(self.x0))

    def is_pressed(self, problem: FitProblem) -> Array:
        """Return whether a bound holds an unknown that is not fixed. That can lower the rank of J,
        as an amplitude of zero does."""
        return reduce_axis(jnp.logical_or, self.model.is_held & (problem.lower < problem.upper))

    def _has_its_rank(self, problem: FitProblem) -> Array:
        """Return whether J has the highest rank that it has had, or a bound may be the reason."""
        return (self.model.rank >= self.most_rank) | self.is_pressed(problem)

    def _gain_at(self, trial: Point) -> Array:
        """Return the share of ‖r‖² that `trial` has removed."""
        fall = trial.norm / self.model.size
        return (1 - fall) * (1 + fall)

    def _assess_trial(self, problem: FitProblem, trial: Point) -> "LevenbergMarquardt":
        """Accept or reject the trial, set the radius, and choose what the next model comes from."""
        s, model = trial.x - self.point.x, self.model
        noise, promised = (
            minimum_test.rounding_level(problem, model.size, self.errors),
            model.promised(s),
        )
        # Where both gains are lost in rounding, the ratio tends to 1.
        ratio = (self._gain_at(trial) + noise) / (jnp.maximum(promised, 0) + noise)
        ratio = compute_once(jnp.where(promised > -noise, ratio, jnp.minimum(ratio, 0)))
        accepted = (ratio > ARMIJO) | (trial.norm < minimum_test.FAST * model.size)
        length = jnp.minimum(norm(model.scales * s), self.radius)
        shorter = jnp.where(ratio < -1, length / 4, length / 2)
        radius = jnp.where(ratio > _GOOD, jnp.maximum(self.radius, 2 * length), self.radius)
        fit = self.replace(
            point=select(accepted, trial, self.point),
            extent=jnp.where(~accepted & (trial.x == 0), 0, self.extent),
            is_fresh=self.is_fresh & ~accepted,
            radius=jnp.where((ratio < _POOR) & self.is_fresh, shorter, radius),
            ratio=ratio,
            next_step=minimum_test.expected_step(s, trial.x, trial.norm / model.size),
            num_steps=self.num_steps + 1,
        )
        fit = fit._enter(Phase.FALLBACK_STEP)
        if self.secant is None:
            fit = fit._enter(Phase.RENEW_JACOBIAN, accepted)
        else:
            secant = self.secant.updated(problem, model.scales, self.point, trial)
            check = cast(NoiseCheck, self.check).replace(step=s, change=trial.f - self.point.f)
            fit = fit.replace(secant=select(accepted, secant, self.secant), check=check)
            is_free = problem.workers > len(s)
            fit = fit._enter(Phase.RENEW_JACOBIAN if is_free else Phase.FACTORISE, accepted)
            fit = fit._enter(Phase.RENEW_JACOBIAN, (ratio < _POOR) & ~self.is_fresh)
            fit = fit._succeed_if_met()
        return fit._write_trace_row(jnp.where(accepted, self.share, 0))

    def _assess_probe(self, problem: FitProblem, trial: Point) -> "LevenbergMarquardt":
        """Ask for the next probe, or give the verdict. A probe that lowers the cost is a step."""
        rise, x = -self._gain_at(trial), self.point.x
        noise = minimum_test.rounding_level(problem, self.model.size, self.errors)
        r, change = self.point.f / self.model.size, (trial.f - self.point.f) / self.model.size
        # A flat direction shows so little that noise must be allowed for. If the last trial lost
        # far more than rounding explains, then F is that noisy.
        doubt = jnp.maximum(
            noise * jnp.maximum(-self.ratio, 1), minimum_test.unseen_noise(problem) / 4
        )
        noise = jnp.where(self.is_regular, noise, doubt)
        has_risen = minimum_test.rises(r, self.last_change, change, noise)
        is_modelled = minimum_test.is_modelled(self.model, self._sizes, trial.x - x, change)
        curves_upwards = minimum_test.curves_upwards(self.model, r, self.last_change, change)
        is_plain = self.is_regular & is_modelled
        factor = jnp.where(self.at(_FIRST_PROBE), minimum_test.PROBE_RATIO, -1).astype(x.dtype)
        wanted = x + factor * (trial.x - x)
        farther = problem.clip(wanted)
        is_two_sided = ~is_plain & reduce_axis(jnp.logical_and, farther == wanted)
        has_risen = jnp.where(
            self.at(_THIRD_PROBE),
            minimum_test.rises_on_both_sides(r, self.last_change, change),
            has_risen & (is_plain | curves_upwards),
        )
        fit = self._enter(Status.PLATEAU)._enter(_at_minimum(problem), has_risen)
        fit = fit._enter(_THIRD_PROBE, self.at(_SECOND_PROBE) & has_risen & is_two_sided)
        fit = fit._enter(_SECOND_PROBE, self.at(_FIRST_PROBE))
        moved = self.replace(
            point=trial,
            is_fresh=jnp.zeros_like(self.is_fresh),
            radius=norm(self.model.scales * (trial.x - x)),
            ratio=jnp.ones_like(rise),
            last_step=jnp.full_like(rise, jnp.inf),
        )._enter(Phase.RENEW_JACOBIAN)
        is_lower = rise < -minimum_test.resolution(problem, self.model.size, self.errors)
        return select(is_lower, moved, fit.replace(query=farther, last_change=change))

    # Choosing the next request.

    def plan(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Choose the next request, in the lanes that have none."""
        fit = when(self.at(Phase.FALLBACK_STEP), lambda fit: fit._plan_step(problem), self)
        fit = when(fit.at(Phase.BEGIN_TEST), lambda fit: fit._judge(problem), fit)
        return fit._request_jacobian(problem)._check_for_noise(problem).apply_budgets(problem)

    def _check_for_noise(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Put off a verdict that rests on differences, unless the last trial has confirmed them."""
        if self.check is None:
            return self
        has_failed = (self.phase == int(Status.STALLED)) | (self.phase == int(Status.PLATEAU))
        is_doubted = (self.phase == int(Status.SUCCESS)) & self.check.doubts(self._differenced)
        is_met = (safe_norm(self.point.aux[0]) <= self.target) | (self.point.norm == 0)
        is_due = (has_failed | is_doubted) & ~(self.check.is_final | problem.is_scout | is_met)
        check = self.check.begin(self.phase)
        begun = self.replace(check=check, query=check.query(problem, self._differenced))
        return select(is_due, begun._enter(_NOISE), self)

    @property
    def _differenced(self) -> Differenced:
        secant, terms = cast(SecantJacobian, self.secant), self.errors.terms
        return Differenced(self.point, self._sizes, secant, self.model, terms, self.is_root)

    def _take_noise_value(self, problem: FitProblem, trial: Point) -> "LevenbergMarquardt":
        """Ask for the next value of that check, give its verdict, or go on with the new noise."""
        check, goes_on = cast(NoiseCheck, self.check).take(problem, self._differenced, trial)
        fit = self.replace(check=check, query=check.query(problem, self._differenced))
        fit = fit.replace(phase=jnp.where(check.is_final, check.verdict, self.phase))
        unknown = jnp.full_like(self.radius, jnp.inf)
        again = fit.replace(
            radius=unknown,
            last_step=unknown,
            is_root=jnp.zeros_like(self.is_root),
            # The columns so far may have been mere noise.
            model=self.model.replace(peaks=jnp.zeros_like(self.model.peaks)),
            most_rank=jnp.zeros_like(self.most_rank),
        )
        return select(goes_on, again._enter(Phase.RENEW_JACOBIAN), fit)

    @property
    def relative_noise(self) -> Array:
        return jnp.zeros_like(self.radius) if self.check is None else self.check.relative_noise

    @property
    def noise_at_failure(self) -> Array:
        """The noise that was measured last, unless the fit has succeeded."""
        size = jnp.zeros_like(self.radius) if self.check is None else self.check.size
        return jnp.where(self.phase == int(Status.SUCCESS), 0, size)

    def _plan_step(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Ask for a trial, unless the steps have converged or the radius has collapsed."""
        model, x = self.model, self.point.x
        least = minimum_test.resolution(problem, model.size, self.errors)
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
            query=problem.clip(self._with_zeros(problem, x + step)),
            radius=radius,
            share=share,
            last_step=jnp.where(self.is_fresh, jnp.where(is_flat, length, jnp.inf), self.last_step),
        )
        fit = fit._enter(_TRIAL)._enter(Phase.BEGIN_TEST, ends)
        return fit._enter(
            Phase.RENEW_JACOBIAN, ~self.is_fresh & (ends | (model.gain < _STALE_GAIN))
        )

    def _with_zeros(self, problem: FitProblem, goal: Array) -> Array:
        """Set to zero the entries that have fallen below ε^1.5 of their `extent`, and still fall.

        A root at zero would otherwise never be reached.
        """
        size = jnp.abs(goal)
        has_faded = (size <= problem.eps**1.5 * self.extent) & (size < jnp.abs(self.point.x))
        return jnp.where(has_faded, 0, goal)

    def _judge(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Apply `minimum_test.py` at the end of the steps, and ask for a probe if it needs one."""
        model, errors, x, sizes = self.model, self.errors, self.point.x, self._sizes
        lost = minimum_test.lost_columns(model, errors) & ~self.is_pressed(problem)
        has_columns = ~reduce_axis(jnp.logical_or, lost)
        is_stationary = model.gain <= minimum_test.noise_level(problem, model, errors)
        is_regular = is_stationary & self._has_its_rank(problem) & has_columns
        is_regular &= minimum_test.has_clear_rank(model, len(self.point.f))
        is_regular &= minimum_test.is_curved(problem, model, errors, x)
        if self.secant is not None:
            is_regular &= minimum_test.is_located(
                model, len(self.point.f), sizes, jnp.sqrt(self.secant.noise)
            )
        way = minimum_test.unsettled_part(problem, model.gauss_newton_step(), sizes)
        # A start at which the gradient vanishes may as well be a maximum.
        way = jnp.where(self.point.norm < self.first_norm, way, model.telling_step())
        # Only values of F can show that J is wrong, as the user's or a column of zeros may be.
        is_unused = (model.norms == 0) & ~model.is_held
        is_doubted = reduce_axis(jnp.logical_or, is_unused) | problem.has_given_jacobian
        way = jnp.where(is_doubted & (max_norm(way) == 0), minimum_test.any_way(model, sizes), way)
        probe = jnp.where(
            is_regular,
            minimum_test.regular_probe(problem, model, errors, way),
            minimum_test.singular_probe(problem, model, errors, sizes, lost),
        )
        may_be_minimum = is_regular | minimum_test.has_small_gradient(problem, model, errors)
        probe = minimum_test.kept_local(model, errors, probe, sizes)
        fit = self.replace(query=problem.perturb(x, probe), is_regular=is_regular)
        fit = fit._enter(Status.STALLED)._enter(_FIRST_PROBE, may_be_minimum)
        fit = fit._enter(_at_minimum(problem), is_regular & (max_norm(way) == 0))
        is_multiple_root = self.has_vanished & has_columns & ~self._has_its_rank(problem)
        return fit._end_at_root(_at_root(problem), is_multiple_root)

    def _request_jacobian(self, problem: FitProblem) -> "LevenbergMarquardt":
        is_due = self.at(Phase.RENEW_JACOBIAN)
        if self.secant is None:
            return self._enter(Phase.JACOBIAN, is_due)
        # Spare workers take differences before r is known, so the last model gives its size.
        total = self.errors.terms + jnp.where(
            self.errors.terms > 0, self.model.size, self.point.norm
        )
        given = problem.noise * len(self.point.f) ** 0.5 / one_if_zero(total)
        noise = jnp.clip(jnp.maximum(given, self.relative_noise), problem.eps, MOST_NOISE)
        secant = self.secant.begin(problem, self.point.x, self.x0, total / self.model.peaks, noise)
        begun = self.replace(secant=secant, query=secant.query(problem, self.point.x))
        # With every unknown fixed by its bounds, the start is the minimum.
        begun = begun._enter(_DIFFERENCE)._enter(_at_minimum(problem), secant.is_complete)
        return select(is_due, begun._succeed_if_met(), self)

    def apply_budgets(self, problem: FitProblem) -> "LevenbergMarquardt":
        has_no_steps = self.at(_TRIAL) & (self.num_steps >= problem.max_steps)
        is_spent = self.running & (self.num_evals >= problem.max_evals)
        return select(is_spent, self.out_of_evals(), self._enter(Status.MAX_STEPS, has_no_steps))

    def out_of_evals(self) -> "LevenbergMarquardt":
        """End the fit, since the budget cannot pay for its request."""
        return self._enter(Status.MAX_EVALS)._succeed_if_met()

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
