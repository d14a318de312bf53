"""The Levenberg-Marquardt method, in Moré's form with a trust region.

Each trial is the step of `gauss_newton.py` within the radius, projected onto the bounds. The ratio
of the gain that it delivers to the one that the model promised decides on it, and on the next
radius.

Like the root finder, this solver never calls F. A driver answers the request in its `phase`:

    a value of F at the query:   fit.take_value(...).plan(...)
    the Jacobian at the iterate: fit.take_jacobian(...).plan(...)

`verdict.py` judges the point at which the steps end.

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
from jaxqn._jax.pytree import select
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import dot, max_norm, norm, one_if_zero, safe_norm
from jaxqn._solver.least_squares import minimum_test, verdict
from jaxqn._solver.least_squares.fit_iterate import FitIterate, at_minimum, at_root
from jaxqn._solver.least_squares.fit_problem import Departure, FitProblem
from jaxqn._solver.least_squares.gauss_newton import LinearModel
from jaxqn._solver.least_squares.minimum_test import Errors
from jaxqn._solver.least_squares.noise_check import NoiseCheck
from jaxqn._solver.least_squares.secant_jacobian import SecantJacobian
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.progress import ARMIJO
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import MOST_NOISE

_TRIAL = new_phase(Kind.VALUE, "trust region")  # the end of a step
_DIFFERENCE = new_phase(Kind.VALUE, "Jacobian")  # x + h eⱼ

# A step is poor below the first of these ratios, and good above the second.
_POOR, _GOOD = 0.25, 0.75
# An updated B is renewed once it promises less than this share of ‖r‖². The rest of r is then
# nearly orthogonal to J, and small errors in B would mislead.
_STALE_GAIN = 0.01


class LevenbergMarquardt(FitIterate):
    """One attempt at a fit."""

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
            is_first=is_first,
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
        fit = fit.enter(Status.NONFINITE_START, ~((point.norm < jnp.inf) & jnp.isfinite(x0).all()))
        fit = fit.enter(Status.INVALID_BOUNDS, ~jnp.all(problem.lower <= problem.upper))
        fit = select(is_first, fit.write_trace_row(zero), fit)
        return fit._request_jacobian(problem).apply_budgets(problem)

    # Taking in the answers of the driver.

    def take_value(self, problem: FitProblem, f: Array, aux: Any) -> "LevenbergMarquardt":
        """Take in F and aux at the query, in the lanes that want them."""
        trial = compute_once(problem.point(self.query, f, aux))
        fit = self.replace(
            num_evals=jnp.where(self.wants_value, self.num_evals + 1, self.num_evals)
        )
        fit = verdict.take_value(fit, problem, trial)
        fit = when(self.at(_TRIAL), lambda fit: fit._assess_trial(problem, trial), fit)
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
        ).enter(Phase.FACTORISE, secant.is_complete)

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
        model = self.model.renewed(problem, self.point, self.sizes, jacobian, flaws, least_gain)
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
        # After a far start, only a true Jacobian can tell a root from underflow.
        is_root &= self.is_fresh | (
            self.is_first & (self.next_step <= problem.thresholds.negligible)
        )
        is_fading = minimum_test.is_fading(problem, model, self.first_norm)
        fit = fit.enter(Phase.FALLBACK_STEP).enter(Status.PLATEAU, is_fading | problem.is_scout)
        return fit.end_at_root(at_root(problem), is_root).succeed_if_met()

    def _with_even_rows(self, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        """Divide each row of J by its terms and its residual, and return it with the new ‖r‖."""
        (jacobian, _), r = pair, jnp.abs(self.point.f)
        sizes = one_if_zero(dot(jnp.abs(jacobian), jnp.abs(self.point.x)[None], axis=1) + r)
        return jacobian / sizes[:, None], norm(r / sizes)

    def _assess_trial(self, problem: FitProblem, trial: Point) -> "LevenbergMarquardt":
        """Accept or reject the trial, set the radius, and choose what the next model comes from."""
        s, model = trial.x - self.point.x, self.model
        noise, promised = (
            minimum_test.rounding_level(problem, model.size, self.errors),
            model.promised(s),
        )
        # Where both gains are lost in rounding, the ratio tends to 1.
        ratio = (self.gain_at(trial) + noise) / (jnp.maximum(promised, 0) + noise)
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
        fit = fit.enter(Phase.FALLBACK_STEP)
        if self.secant is None:
            fit = fit.enter(Phase.RENEW_JACOBIAN, accepted)
        else:
            secant = self.secant.updated(problem, model.scales, self.point, trial)
            check = cast(NoiseCheck, self.check).replace(step=s, change=trial.f - self.point.f)
            fit = fit.replace(secant=select(accepted, secant, self.secant), check=check)
            is_free = problem.workers > len(s)
            fit = fit.enter(Phase.RENEW_JACOBIAN if is_free else Phase.FACTORISE, accepted)
            fit = fit.enter(Phase.RENEW_JACOBIAN, (ratio < _POOR) & ~self.is_fresh)
            fit = fit.succeed_if_met()
        return fit.write_trace_row(jnp.where(accepted, self.share, 0))

    # Choosing the next request.

    def plan(self, problem: FitProblem) -> "LevenbergMarquardt":
        """Choose the next request, in the lanes that have none."""
        fit = when(self.at(Phase.FALLBACK_STEP), lambda fit: fit._plan_step(problem), self)
        fit = when(fit.at(Phase.BEGIN_TEST), lambda fit: verdict.judge(fit, problem), fit)
        return verdict.check_for_noise(fit._request_jacobian(problem), problem).apply_budgets(
            problem
        )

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
        fit = fit.enter(_TRIAL).enter(Phase.BEGIN_TEST, ends)
        return fit.enter(Phase.RENEW_JACOBIAN, ~self.is_fresh & (ends | (model.gain < _STALE_GAIN)))

    def _with_zeros(self, problem: FitProblem, goal: Array) -> Array:
        """Set to zero the entries that have fallen below ε^1.5 of their `extent`, and still fall.

        A root at zero would otherwise never be reached.
        """
        size = jnp.abs(goal)
        has_faded = (size <= problem.eps**1.5 * self.extent) & (size < jnp.abs(self.point.x))
        return jnp.where(has_faded, 0, goal)

    def _request_jacobian(self, problem: FitProblem) -> "LevenbergMarquardt":
        is_due = self.at(Phase.RENEW_JACOBIAN)
        if self.secant is None:
            return self.enter(Phase.JACOBIAN, is_due)
        # Spare workers take differences before r is known, so the last model gives its size.
        total = self.errors.terms + jnp.where(
            self.errors.terms > 0, self.model.size, self.point.norm
        )
        given = problem.noise * len(self.point.f) ** 0.5 / one_if_zero(total)
        noise = jnp.clip(jnp.maximum(given, self.relative_noise), problem.eps, MOST_NOISE)
        secant = self.secant.begin(problem, self.point.x, self.x0, total / self.model.peaks, noise)
        begun = self.replace(secant=secant, query=secant.query(problem, self.point.x))
        # With every unknown fixed by its bounds, the start is the minimum.
        begun = begun.enter(_DIFFERENCE).enter(at_minimum(problem), secant.is_complete)
        return select(is_due, begun.succeed_if_met(), self)

    def apply_budgets(self, problem: FitProblem) -> "LevenbergMarquardt":
        has_no_steps = self.at(_TRIAL) & (self.num_steps >= problem.max_steps)
        is_spent = self.running & (self.num_evals >= problem.max_evals)
        return select(is_spent, self.out_of_evals(), self.enter(Status.MAX_STEPS, has_no_steps))
