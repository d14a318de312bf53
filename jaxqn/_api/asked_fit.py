"""A fit by `begin`, `ask` and `tell`."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._api.checkpoints.record import FORMAT, Private, present_writer
from jaxqn._api.checkpoints.resume import for_each_system
from jaxqn._api.fit import Fit
from jaxqn._api.results import State
from jaxqn._drivers import rounds
from jaxqn._drivers.rounds import Request
from jaxqn._drivers.runs import FitRun
from jaxqn._frontend import jacobians
from jaxqn._frontend.fit_call import fit_options, prepare_asked_fit
from jaxqn._frontend.system import System
from jaxqn._jax.layout import Layout, as_array
from jaxqn._jax.pytree import Record, select, static
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._jax.user_trees import in_key_order
from jaxqn._solver.least_squares.covariance import Covariance
from jaxqn._solver.least_squares.fit_problem import Departure, FitProblem
from jaxqn._solver.least_squares.new_starts import Ending
from jaxqn._solver.state.status import Status


class FitSettings(Record):
    """All options of such a fit, and the layout of its x."""

    problem: FitProblem
    layout: Layout = static()
    has_workers: bool = static()


class FitState(Fit, State):
    """A fit between two values of F. It has the fields of a `Fit`, for the best point so far.

    Those fields, the settings, the request and a `Departure` as `_record` are its stored format.
    """

    _jacobian: Any = static(default=None)

    @property
    def _fit_settings(self) -> FitSettings:
        return cast(FitSettings, self._settings)

    def _warm_start(self) -> None:
        return None

    def _resumed(self) -> "FitState":
        """Return this state with a new first attempt, from its best point."""
        if self.cost is None:
            return self
        return jax.jit(for_each_system(_begun_again, self.status))(self)

    def _shown_rows(self, rows: dict[str, str]) -> dict[str, str]:
        return super()._shown_rows(rows) if self.done else rows


def begin_fit(x0: Any, aux: Any, workers: int | None, options: dict[str, Any]) -> FitState:
    checked, own = fit_options(options)
    system, problem = prepare_asked_fit(x0, checked, own, workers or 1)
    x, zero = problem.clip(system.x0), jnp.int32(0)
    return FitState(
        x=system.unknowns.unflatten(x),
        residual=jnp.full((), jnp.inf, x.dtype),
        aux=aux,
        status=jnp.int32(Status.RUNNING),
        num_steps=zero,
        num_evals=zero,
        num_jacobians=zero,
        trace=None,
        _warm=None,
        _format=jnp.int32(FORMAT),
        _settings=cast(Any, FitSettings(problem, system.unknowns, workers is not None)),
        _record=cast(Any, Departure.first(problem, x)),
        _request=Request.of(x, workers or 1, 1),
        _covariance=Covariance(jnp.zeros((len(x), 1), x.dtype), x == x, x != x),
        _order=system.unknowns.order,
        _jacobian=checked.jacobian if callable(checked.jacobian) else None,
    )


def tell_fit(state: FitState, equations: Layout, values: Array, aux: Any) -> FitState:
    """Return the state that follows from rows of flat `values` of F, and of aux."""
    unknowns, jacobian = state._fit_settings.layout, None
    if state._jacobian is not None:
        system = System(unknowns.flatten(unknowns.zeros()), unknowns, equations)
        jacobian = jacobians.trace_jacobian(state._jacobian, system, None)
    new = _tell(equations, state, jacobian, values, aux)
    x, residual = in_key_order(new.x, unknowns.order), in_key_order(new.residual, equations.order)
    return dataclasses.replace(new, x=x, residual=residual)


@functools.partial(jax.jit, static_argnums=0)
def _tell(
    equations: Layout, state: FitState, jacobian: TracedFunction | None, values: Array, aux: Any
) -> FitState:
    state, values, aux = lax.stop_gradient((state, values, aux))
    problem, request = state._fit_settings.problem.replace(jacobian=jacobian), state._request
    if state._private is None:
        first = jax.tree.map(lambda a: a[0], (values, aux))
        run = FitRun.new(problem, cast(Departure, state._record), *first)
    else:
        run = FitRun(problem, *cast(Any, state._private.solver))
        aux = jax.tree.map(lambda new, old: new.astype(old.dtype), aux, state.aux)
    run, request = rounds.exchange(run, cast(Request, request), values, aux)
    new = _holding(state, run, run.result(), equations)
    new = dataclasses.replace(new, _request=request)
    return new if state._private is None else select(state.done, state, new)


def _holding(state: FitState, run: FitRun, end: Ending, equations: Layout) -> FitState:
    """Return `state` with this `run`, and with the public fields of its `end`."""
    (f, aux), spent, unknowns = end.point.aux, end.departure, state._fit_settings.layout
    trace = spent.trace
    if trace is not None and trace.x is not None:
        trace = dataclasses.replace(trace, x=unknowns.unflatten(trace.x))
    return dataclasses.replace(
        state,
        x=unknowns.unflatten(end.point.x),
        residual=equations.unflatten(f),
        aux=aux,
        status=end.status,
        num_steps=spent.num_steps,
        num_evals=spent.num_evals,
        num_jacobians=spent.num_jacobians,
        trace=trace,
        cost=run.problem.loss.cost(f),
        _covariance=end.covariance,
        _noise=end.noise,
        _record=cast(Any, spent.replace(trace=None)),
        _private=_private(run),
    )


def _private(run: FitRun) -> Private:
    stages: Any = run.attempts, run.fit
    return Private(
        jnp.int32(present_writer()), jnp.int32(len(jax.tree.leaves(stages))), stages, None
    )


def _begun_again(state: FitState) -> FitState:
    settings, equations = state._fit_settings, Layout.of(state.residual)
    x, trace = settings.layout.flatten(state.x), state.trace
    if trace is not None and trace.x is not None:
        trace = dataclasses.replace(trace, x=jax.vmap(settings.layout.flatten)(trace.x))
    counts = {name: getattr(state, name) for name in ("num_steps", "num_evals", "num_jacobians")}
    first = cast(Departure, state._record).replace(x0=x, trace=trace, **counts)
    run = FitRun.new(settings.problem, first, equations.flatten(state.residual, x.dtype), state.aux)
    return dataclasses.replace(state, _private=_private(run))


def like_saved(state: FitState, leaves: list[Any]) -> FitState:
    """Return the shapes that a new `state` had when it was saved as the first of these `leaves`.

    Those begin with x, the residual, aux, the status and the counts.
    """
    arrays = [np.asarray(leaf) for leaf in leaves[len(jax.tree.leaves(state.x)) :]]
    aux_leaves = jax.tree.leaves(state.aux)
    size = _leading_floats(arrays) - _leading_floats(aux_leaves)
    num_evals = arrays[size + len(aux_leaves) + 2 :][:1]
    if size <= 0 or not np.any(num_evals):
        return state
    parts = [as_array(a) for a in arrays[:size]]
    equations = Layout.of(parts[0] if size == 1 else parts)
    rows = len(cast(Request, state._request).points)
    values = jnp.zeros((rows, equations.size), state._fit_settings.layout.dtype)
    aux = jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), state.aux)
    return jax.eval_shape(lambda state: tell_fit(state, equations, values, aux), state)


def _leading_floats(arrays: list[Any]) -> int:
    return next((i for i, a in enumerate(arrays) if a.dtype.kind not in "fc"), len(arrays))
