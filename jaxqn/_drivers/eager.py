"""A solve outside `jit`, which compiles each stage of `loop.py` only if it is reached.

The detection of a sparsity pattern is put off in the same way. A large system gets it once its
search is slow or stuck, and a smaller one once its first attempt with dense matrices has stalled.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxqn._drivers import quick
from jaxqn._drivers.loop import Stop, fallback, first_stage, in_one_kernel, run_compiled
from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.xla.platforms import on_each_platform
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.phase import Phase


def solve(task: Task, plan_again: Callable[[Task], Task], may_replan: bool) -> Outcome:
    """Solve one system. `plan_again` detects a pattern; a small system needs `may_replan`."""
    if task.problem.plan.quick:
        if int((outcome := _quick_compiled(task)).status) >= 0:
            return outcome
        task = task.after(outcome)
    stop, task = run_compiled(first_stage, False, task, None), task.replace(earlier=None)
    if stop.paused is not None and _is_running(stop):
        task = plan_again(task)
        is_merely_slow = int(stop.paused.iterate.phase) == Phase.AWAIT_PATTERN
        if task.problem.plan.sparsity is None and is_merely_slow:
            stop = run_compiled(_resumed_search, False, task, stop.paused)
    if not _is_running(stop):
        return stop.outcome
    if may_replan:
        return _fall_back_and_replan(task, stop, plan_again)
    return run_compiled(fallback, False, task, stop._replace(paused=None)).outcome


def _fall_back_and_replan(task: Task, stop: Stop, plan_again: Callable[[Task], Task]) -> Outcome:
    """Make one attempt with dense matrices.

    If that stalls, go on with a pattern if there is one.
    """

    def run_dense(solver: Solver | None, pauses: bool) -> Stop:
        problem = task.problem.replace(pauses_for_pattern=np.bool_(pauses))
        return run_compiled(_resumed_fallback, False, task.replace(problem=problem), solver)

    stop = run_dense(_compiled_fallback(task, stop), pauses=True)
    if not _is_running(stop):
        return stop.outcome
    if (sparse := plan_again(task).replace(warm=None)).problem.plan.sparsity is None:
        return run_dense(stop.paused, pauses=False).outcome
    stalled = Stop(stop.outcome.replace(warm=None), stop.handover, paused=None)
    # A later solve will begin with the first plan again, and needs a warm start of that shape.
    warm = stop.outcome.warm and stop.outcome.warm.replace(usable=np.False_)
    return run_compiled(fallback, False, sparse, stalled).outcome.replace(warm=warm)


def _is_running(stop: Stop) -> bool:
    return int(stop.outcome.status) < 0


def _resumed_search(task: Task, paused: Solver) -> Solver:
    return paused.replace(iterate=paused.iterate.enter(Phase.SEARCH_STEP))


def _resumed_fallback(task: Task, paused: Solver) -> Solver:
    return paused.replace(iterate=paused.iterate.enter(Phase.STUCK))


_quick_compiled = bounded_jit(on_each_platform(functools.partial(in_one_kernel, quick.solve)))
_compiled_fallback = bounded_jit(fallback)
