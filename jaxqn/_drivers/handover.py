"""Passing a solve from the loop that runs its search to the loop that runs its fallback.

The fallback has far more code and storage than the search, and most solves never reach it. So most
drivers run the search first, in a loop that holds nothing else, and start a second loop only for a
solve that is stuck. What passes between the two is the search's `Outcome`, and this record. It is
small, since a batch stores one for every system.
"""

from typing import Any

from jax import Array

from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax.pytree import Record
from jaxqn._solver.solver import Solver
from jaxqn._solver.start import set_start
from jaxqn._solver.state.monitor import ConvergenceMonitor, Trigger
from jaxqn._solver.state.noise_levels import NoiseLevels
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point


class Handover(Record):
    """The parts of the search's `Iterate` that the fallback needs, and that an `Outcome` lacks.

    Attributes:
        start_f: F(x₀).
        start_aux: The auxiliary output at x₀.
        direction: The search's last direction, which guides the steps of finite differences.
        monitor: The record of the root tests so far, if there is such a test.
        noise: What is known of the noise, if anything can be.
    """

    start_f: Array
    start_aux: Any
    direction: Array
    monitor: ConvergenceMonitor | None
    noise: NoiseLevels | None

    @staticmethod
    def of(solver: Solver) -> "Handover":
        it = solver.iterate
        return Handover(
            start_f=it.start.f,
            start_aux=it.start.aux,
            direction=it.direction,
            monitor=it.monitor,
            noise=it.noise,
        )

    def resume(self, task: Task, outcome: Outcome) -> Solver:
        """Return a solver without a search, whose fallback is about to take over from `outcome`.

        The `task` may have another plan than that of the search. If its B is then stored in another
        way, `outcome.warm` must be None.
        """
        solver = task.replace(warm=outcome.warm).solver(outcome.aux)
        start = Point.at(solver.iterate.query, self.start_f, self.start_aux)
        it = set_start(task.problem, solver.iterate, start).replace(
            best=Point.at(outcome.x, outcome.f, outcome.aux),
            num_steps=outcome.num_steps,
            num_evals=outcome.num_evals,
            num_jacobians=outcome.num_jacobians,
            trace=outcome.trace,
            monitor=self.monitor,
            noise=self.noise,
        )
        it = it.with_direction(self.direction).replace(phase=outcome.phase(Phase.STUCK))
        if self.monitor is not None:
            it = it.enter(
                Phase.IN_DOUBT, outcome.running & self.monitor.has_trigger(Trigger.IN_DOUBT)
            )
        solver = solver.replace(iterate=it, search=None, has_start=False)
        return solver.with_all_stages(task.problem)
