"""The input and the output of a driver: a `Task` and its `Outcome`."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select, static
from jaxqn._jax.sharding import mark_varying, varying_axes
from jaxqn._jax.tracing.traced_function import TracedFunction, callbacks_in
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import max_norm
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.trace import Trace

# Up to this many unknowns, a vector is too short for the CPU's vector units, and launching a kernel
# takes longer than its arithmetic.
_SMALL_SIZE = 32


def is_small(problem: Problem, x: Array) -> bool:
    """Return whether a solve is best compiled as one CPU kernel, and batched along a last axis."""
    return problem.plan.storage == "dense" and x.shape[-1] <= _SMALL_SIZE


@dataclasses.dataclass(frozen=True)
class BatchSchedule:
    """How a batch is run.

    Attributes:
        chunk: The systems that search side by side. None chooses by device and size.
        keep_models: Whether the results hold their approximate Jacobians, for warm starts.
        progress: The total that a progress bar shows, or None for no bar.
    """

    chunk: int | None = None
    keep_models: bool = True
    progress: int | None = None


class Task(Record):
    """One system on flat vectors, with all that a driver needs to solve it.

    Attributes:
        problem: The settings.
        function: Maps x to F(x) and aux. It is None if Python evaluates F.
        x0: The start.
        warm: What an earlier solve has passed on, if anything.
        schedule: How to run a batch of such tasks.
        earlier: The result of the quick stage, once that has run.
        takes_columns_in_turn: Whether the columns of a Jacobian are computed one after another.
    """

    problem: Problem
    function: TracedFunction | None
    x0: Array
    warm: WarmStart | None
    schedule: BatchSchedule = static(default=BatchSchedule())
    earlier: "Outcome | None" = None
    takes_columns_in_turn: bool = static(default=False)

    @property
    def is_small(self) -> bool:
        return is_small(self.problem, self.x0)

    @property
    def callbacks(self) -> list[Any]:
        """The Python callbacks in F, the user's Jacobian and the preconditioner."""
        return callbacks_in(self.function, self.problem.jacobian, self.problem.preconditioner)

    def after(self, outcome: "Outcome") -> "Task":
        """Return the task of going on from the quick stage's `outcome`."""
        return self.replace(earlier=outcome.replace(warm=None))

    def solver(self, aux: Any = None) -> Solver:
        """Return the solver before its first evaluation.

        Without a `function`, it needs an `aux` with the right shapes.
        """
        aux = aux if self.function is None else self.function.zero_output()[1]
        solver = Solver.new(self.problem, self.x0, aux, self.warm)
        if self.earlier is not None:
            solver = solver.replace(iterate=self.earlier.carried_into(solver.iterate))
        return mark_varying(solver, varying_axes(self.x0))

    def outcome(self, solver: Solver) -> "Outcome":
        """Return the result of `solver`, at its best point.

        The structure of the result depends only on the task, and not on the stages that the solver
        has. So the results of a search and of its fallback can be the two sides of a branch.
        """
        it, plan, factors = solver.iterate, self.problem.plan, None
        warm = solver.warm_start(plan, began_warm=self.warm is not None and self.warm.usable)
        if plan.keeps_factors:
            factors = self.problem.warm_factors
            factors = factors or Factors.placeholder(cast(Sparsity, plan.sparsity), self.x0.dtype)
            if warm.factors is not None and warm.factors.sparsity == factors.sparsity:
                factors = warm.factors
        warm = warm.replace(factors=factors)
        outcome = Outcome.of(it.replace(point=it.best), warm if self.schedule.keep_models else None)
        return outcome.replace(
            noise=max_norm(it.noise_levels.measured) if plan.measures_noise else None
        )


class Outcome(Record):
    """The fields of a `Solution`, on flat vectors.

    Attributes:
        f: F(x).
        noise: The largest level of noise that was measured in F, if the solve may look for that.
    """

    x: Array
    f: Array
    aux: Any
    status: Array
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    trace: Trace | None
    warm: WarmStart | None
    noise: Array | None = None

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    def phase(self, if_running: int) -> Array:
        """Return the phase in which a later stage begins. A solve that has ended stays so."""
        return jnp.where(self.running, int(if_running), self.status)

    def carried_into(self, it: Iterate) -> Iterate:
        """Return a new iterate, which asks for F(x₀), with the best point and the counts of this.

        An F = 0 that was not accepted as a root is left behind. The trust region would take it for
        a plateau, although it may be a multiple root.
        """
        best = Point.at(self.x, self.f, self.aux)
        return it.replace(
            phase=self.phase(Phase.START),
            best=select(self.running & (best.norm == 0), it.best, best),
            num_steps=self.num_steps,
            num_evals=self.num_evals,
            num_jacobians=self.num_jacobians,
            trace=self.trace,
        )

    @staticmethod
    def of(it: Iterate, warm: WarmStart | None = None) -> "Outcome":
        """Report the best point of a solve that has ended, and the iterate of one that has not."""
        point = select(it.running, it.point, it.best)
        return Outcome(
            x=point.x,
            f=point.f,
            aux=point.aux,
            status=jnp.maximum(it.phase, int(Status.RUNNING)),
            num_steps=it.num_steps,
            num_evals=it.num_evals,
            num_jacobians=it.num_jacobians,
            trace=it.trace,
            warm=warm,
        )
