"""Algorithms 1 and 2 of Burdakov and Kamandi."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.lanes import select_given_any
from jaxqn._jax.loops import if_any
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.vectors import norm, reduce_axis
from jaxqn._solver.state.approximation import SecantPair
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase, Trigger
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.progress import ProgressCounter
from jaxqn._solver.termination import stopping

# A bound on Algorithm 1 for any beta. With beta = 0.1 the step underflows long before.
_MAX_TRIALS = 1000


class LiFukushimaSearch(Record):
    """lambda, and the trials that the present step has had."""

    step_length: Array
    trials: Array

    @staticmethod
    def blank(x: Array, plan: Plan) -> "LiFukushimaSearch":
        return LiFukushimaSearch(step_length=jnp.ones((), x.dtype), trials=jnp.int32(0))

    def opened(self, problem: Problem, it: Iterate) -> tuple[Iterate, "LiFukushimaSearch"]:
        full = norm(it.approximation.direction)
        return stopping.observe(problem, it.entering(Phase.SEARCH_STEP), it.start_size, full), self

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "LiFukushimaSearch"]:
        pair = transition(
            allowed & it.at(Phase.DEAD_END), LiFukushimaSearch._give_up, problem, (it, self)
        )
        return transition(
            allowed & it.at(Phase.SEARCH_STEP), LiFukushimaSearch._propose, problem, pair
        )

    def _give_up(self, problem: Problem, it: Iterate) -> tuple[Iterate, "LiFukushimaSearch"]:
        # The default test has looked for noise. A short secant step proves less than its failure.
        at_noise = stopping.at_noise_level(problem, it) & (it.monitor is None)
        return stopping.give_up(problem, it, at_noise), self

    def _propose(self, problem: Problem, it: Iterate) -> tuple[Iterate, "LiFukushimaSearch"]:
        x = problem.move(it.point.x, self.step_length * it.approximation.direction)
        return it.asking(Phase.SEARCH_TRIAL, x), self

    def judged(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "LiFukushimaSearch"]:
        """One trial of Algorithm 1. The first also serves the rho test of Algorithm 2."""
        constants = problem.strategy
        k, point, full = it.num_steps, it.point, norm(it.approximation.direction)
        if problem.eta is None:
            eta = it.start.norm / (k.astype(full.dtype) + 1) ** 2
        else:
            eta = problem.eta(k)
        square = (self.step_length * full) ** 2
        at_once = trial.norm <= constants.rho * point.norm - constants.sigma2 * square
        enough = trial.norm <= point.norm - constants.sigma1 * square + eta * point.norm
        accepted = (((self.trials == 0) & at_once) | enough) & (trial.norm < jnp.inf)
        moving = reduce_axis(jnp.logical_or, trial.x != point.x)
        over = accepted | ~moving | (self.trials == _MAX_TRIALS - 1)

        def finish(it: Iterate) -> Iterate:
            taken, updates = accepted & moving, active & over
            new = self._stepped(problem, it, trial, taken, updates)
            return select_given_any(updates, new, it.with_rows_of(new))

        it = if_any(active & over, finish, it)
        search = LiFukushimaSearch(
            step_length=jnp.where(over, 1, constants.beta * self.step_length),
            trials=jnp.where(over, 0, self.trials + 1),
        )
        return it.replace(query=search._propose(problem, it)[0].query), search

    def _stepped(
        self, problem: Problem, it: Iterate, trial: Point, taken: Array, active: Array
    ) -> Iterate:
        """The rest of an iteration of Algorithm 2: move, and update B."""
        point = select(taken, trial, it.point)
        idle = ProgressCounter.new(it.point.norm).after(point.norm).idle > 0
        pair = SecantPair(problem, it.approximation, it.point, point)
        learned, update = pair.learn(taken, active=active, theta_bar=problem.strategy.theta_bar)
        it = it.replace(point=point, approximation=learned).entering(Phase.DEAD_END, ~taken)
        it = it.stepped(jnp.where(taken, self.step_length, 0), update.theta)
        it = stopping.observe(problem, it, pair.size_after, norm(learned.direction), idle)
        return stopping.last_chance(
            problem, it, ~taken, pair.size_after, pair.full_length, Trigger.STAGNATING
        )
