"""`complementarity`: a few solves of the equations in `_frontend/normal_map.py`.

The first solve is of the normal map itself, and as a rule the only one. If it fails, the map is
smoothed, and the smoothing is taken away again in steps. Under `jit` these solves are the passes of
one loop, so the solver is compiled only once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array

from jaxqn._api.dispatch import result_fields, run_driver, solution_of, warn_of_failure
from jaxqn._api.results import Solution
from jaxqn._drivers import batch
from jaxqn._drivers.task import Outcome
from jaxqn._frontend.call import Call, prepare
from jaxqn._frontend.normal_map import NormalMap, scaling_directions
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual
from jaxqn._jax.checks import require, require_pair
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.loops import when, while_any
from jaxqn._jax.pytree import select
from jaxqn._jax.tracing.traced_function import without_tangents
from jaxqn._linalg.vectors import norm, pseudo_random
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import RUNAWAY_GROWTH, SIGNIFICANCE

# The width of the smoothing in each solve, as a share of the size of z at the start.
_WIDTHS = (0, 1, 1e-1, 1e-2, 1e-3, 1e-4, 0)
# The failures that smoothing may mend.
_STUCK = (
    Status.STALLED,
    Status.PLATEAU,
    Status.MAX_EVALS,
    Status.SEARCH_STUCK,
    Status.NEWTON_STUCK,
    Status.SINGULAR,
)
_COUNTS = "num_steps", "num_evals", "num_jacobians"


@without_debug_modes
def complementarity(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: tuple[Any, Any] = (0, None),
    **options: Any,
) -> Solution:
    """Find an x within the bounds at which each Fᵢ is zero, or presses xᵢ against a bound.

    That is, Fᵢ may be positive where xᵢ is at its lower bound, and negative where it is at its
    upper one. `x`, `residual` and `aux` of the result can be differentiated, also by the bounds.

    Args:
        f: The function f(x, *args), whose result has the structure of x. It is called only within
            the bounds.
        x0: The start, as for `solve`. It is moved within the bounds.
        args: Further arguments of f, as for `solve`.
        bounds: A pair (lower, upper) of scalars, pytrees like x0, or None.
        **options: Those of `solve`. `jacobian` and `sparsity` describe F. `atol` applies to the
            entries of F that no bound excuses.

    Returns:
        A `Solution` whose `residual` is F(x).
    """
    require_pair("bounds", bounds)
    checked = dataclasses.replace(Options.of(options), bounds=bounds)
    residual = Residual(f, checked.has_aux, belongs_to_x=True)
    original = prepare(residual, x0, args, checked)
    solves, system = _Solves(original, residual), original.system
    outcome = solves.run()
    x, values, aux = solution_of(solves.plain, outcome).aux
    if (trace := outcome.trace) is not None and trace.x is not None:
        path = jax.vmap(solves.normal_map.project)(trace.x)
        outcome = outcome.replace(trace=dataclasses.replace(trace, x=without_tangents(path)))
    trees = system.sharded_like_x0(system.unknowns.unflatten(x)), system.equations.unflatten(values)
    return warn_of_failure(Solution(**result_fields(system, outcome, *trees, aux)))


class _Progress(NamedTuple):
    """The `number` of the next solve, its start `z`, and the best `outcome` with all counts."""

    number: Array
    z: Array
    outcome: Outcome


class _Solves:
    """The solves for one problem, whose F and options are those of the `original` call.

    Attributes:
        normal_map: G, without smoothing.
        plain: The call that solves it from the start.
    """

    def __init__(self, original: Call, residual: Residual) -> None:
        self._options, self._is_eager = original.options, original.context.eager
        task = (
            original.plan_again(original.task)
            if original.context.pattern_pending
            else original.task
        )
        sparsity = task.problem.plan.sparsity
        self._pattern = sparsity.pattern if sparsity else None
        bounds = cast(tuple[Array, Array], task.problem.bounds)
        directions = scaling_directions(without_tangents(task.x0), sparsity)
        self._setup_evals = setup = 1 + len(directions)
        if self._options.max_evals is not None:
            require("max_evals", self._options.max_evals, lambda v: v > setup, f"above {setup}")
        self.normal_map, z0, self._sizes = NormalMap.at_start(
            original.system, residual, bounds, directions
        )
        self.plain = self._call(z0, jnp.zeros((), z0.dtype))

    def _call(self, z: Array, width: Array) -> Call:
        """Plan a solve of G from z, with this relative `width` of the smoothing."""
        equations = dataclasses.replace(self.normal_map, widths=width * self._sizes)
        jacobian, sparsity = self._options.jacobian, None
        if callable(jacobian):
            jacobian = functools.partial(equations.jacobian, jacobian, self._pattern)
        if self._pattern is not None:
            sparsity = self._pattern.matrix() + scipy.sparse.eye_array(len(z), dtype=bool)
        options = dataclasses.replace(
            self._options, has_aux=True, bounds=None, jacobian=jacobian, sparsity=sparsity
        )
        return prepare(
            Residual(equations, True), equations.system.unknowns.unflatten(z), (), options
        )

    def run(self) -> Outcome:
        """Return the outcome for z, whose aux is that of G."""
        z0, first = self.plain.task.x0, jnp.int32(0)
        if self._is_eager:
            progress = self._record(
                first, z0, None, run_driver(self._with_budget(self.plain, None))
            )
            while progress.number < len(_WIDTHS):
                progress = self._advance(progress)
            if self._may_settle(progress.outcome):
                return self._settled(progress.outcome)
            return progress.outcome
        shapes = jax.eval_shape(batch.solve, without_tangents(self.plain.task))
        nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

        def is_open(progress: _Progress) -> Array:
            return progress.number < len(_WIDTHS)

        outcome = while_any(
            is_open,
            lambda progress: select(is_open(progress), self._advance(progress), progress),
            _Progress(
                first, without_tangents(z0), nothing.replace(num_evals=first + self._setup_evals)
            ),
        ).outcome
        return when(self._may_settle(outcome), self._settled, outcome)

    def _advance(self, progress: _Progress) -> _Progress:
        width = jnp.asarray(_WIDTHS, progress.z.dtype).at[progress.number].get(mode="clip")
        call = self._with_budget(self._call(progress.z, width), progress)
        return self._record(*progress, run_driver(call))

    def _with_budget(self, call: Call, progress: _Progress | None) -> Call:
        """Take what is spent from the user's budgets. Each solve gets a default budget anew."""
        problem = call.task.problem
        evals, steps = problem.max_evals, problem.max_steps
        if self._options.max_evals is not None:
            evals = evals - (self._setup_evals if progress is None else progress.outcome.num_evals)
        if progress is not None:
            if self._options.max_steps is not None:
                steps = steps - progress.outcome.num_steps
            # A system of a batch that is done takes the least that a solve can.
            evals = jnp.where(progress.number < len(_WIDTHS), evals, 1)
        task = call.task.replace(problem=problem.replace(max_evals=evals, max_steps=steps))
        return dataclasses.replace(call, task=task)

    def _record(self, number: Array, start: Array, old: Outcome | None, new: Outcome) -> _Progress:
        """Add the outcome of the solve with this `number` and `start`, and choose the next."""
        last, success = len(_WIDTHS) - 1, new.status == int(Status.SUCCESS)
        if old is None:
            best = new.replace(num_evals=new.num_evals + self._setup_evals)
        else:
            is_better = (number == 0) | ((number == last) & (success | (norm(new.f) < norm(old.f))))
            counts = {name: getattr(old, name) + getattr(new, name) for name in _COUNTS}
            best = (new if is_better else old) if self._is_eager else select(is_better, new, old)
            best = best.replace(**counts)
        # Smoothing is of no use if the root is found, or if the trouble is not in the kinks.
        is_done = (number == 0) & ~jnp.isin(new.status, jnp.array(_STUCK, jnp.int32))
        is_done |= (number == last) | self._is_spent(best, 1)
        following = jnp.where(success | (number == 0), number + 1, last)
        # The root test measures from the start of its solve, so none may start where one ran off.
        has_run_off = ~success & jnp.any(jnp.abs(new.x) > RUNAWAY_GROWTH * self._sizes)
        z = jnp.where((number == 0) | has_run_off, start, new.x)
        return _Progress(jnp.where(is_done, last + 1, following), z, best)

    def _is_spent(self, outcome: Outcome, wanted: int) -> Array:
        """Return whether the user's budgets leave no step, or fewer than `wanted` evaluations."""
        problem, is_spent = self.plain.task.problem, jnp.bool_(False)
        if self._options.max_evals is not None:
            is_spent |= outcome.num_evals > problem.max_evals - wanted
        if self._options.max_steps is not None:
            is_spent |= outcome.num_steps >= problem.max_steps
        return is_spent

    def _may_settle(self, outcome: Outcome) -> Array:
        is_moved = jnp.any(self._on_near_bounds(outcome.x) != outcome.x)
        return (outcome.status == int(Status.SUCCESS)) & is_moved & ~self._is_spent(outcome, 2)

    def _on_near_bounds(self, z: Array) -> Array:
        """Return z with the entries on their bounds that are all but on them."""
        reach = self.plain.task.problem.thresholds.negligible * self._sizes
        lower, upper = without_tangents((self.normal_map.lower, self.normal_map.upper))
        z = jnp.where((lower < z) & (z <= lower + reach), lower, z)
        return jnp.where((upper - reach <= z) & (z < upper), upper, z)

    def _settled(self, outcome: Outcome) -> Outcome:
        """Put entries on their bounds, if that changes G by no more than rounding.

        Where xᵢ is at its bound and Fᵢ is zero too, rounding leaves zᵢ on either side of the kink.
        A second evaluation, at a slightly different z, shows the size of the terms of G.
        """
        limits, z = self.plain.task.problem.thresholds, self._on_near_bounds(outcome.x)
        g, aux = without_tangents(self.normal_map.flat(z))
        probe = z * (1 + limits.probe_length * pseudo_random(z, jnp.int32(0)))
        terms = jnp.abs(without_tangents(self.normal_map.flat(probe))[0] - g) / limits.probe_length
        holds = jnp.all(jnp.abs(g) <= jnp.abs(outcome.f) + SIGNIFICANCE * limits.tolerance * terms)
        settled = select(holds, (z, g, aux), (outcome.x, outcome.f, outcome.aux))
        return outcome.replace(
            x=settled[0], f=settled[1], aux=settled[2], num_evals=outcome.num_evals + 2
        )
