"""`begin`, `ask` and `tell`: a solve in which the caller evaluates F."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._api.answers import Expected, stacked
from jaxqn._api.asked_fit import FitState, begin_fit, tell_fit
from jaxqn._api.checkpoints.record import Checkpoint, split
from jaxqn._api.hidden_nans import hide_nans, reveal_nans
from jaxqn._api.results import Solution, State, stored_fields
from jaxqn._drivers import rounds, runs
from jaxqn._drivers.rounds import Request
from jaxqn._drivers.runs import RootRun
from jaxqn._drivers.task import Outcome, Task
from jaxqn._frontend.call import prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.settings import OptionFunctions, Settings
from jaxqn._jax.checks import require_flag, require_size
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.layout import Layout, as_array
from jaxqn._jax.sharding import explicit_shardings, replicated
from jaxqn._jax.tracing.traced_function import is_traced
from jaxqn._jax.user_trees import in_key_order
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.problem import Point


@without_debug_modes
def begin(
    x0: Any,
    *,
    aux: Any = None,
    workers: int | None = None,
    least_squares: bool = False,
    **options: Any,
) -> State:
    """Begin a solve in which you evaluate F, with `ask` and `tell`. Nothing is evaluated yet.

    It asks for the points that a solve of a `blackbox` visits.

    Args:
        x0: The start, as for `solve`.
        aux: An example of the aux that `tell` will get, for its shapes and dtypes. It is needed
            where the structure of the state must not change: in a traced loop, or for `restore`.
        workers: With a number k, `ask` returns up to k points along a leading axis.
        least_squares: Whether this is a fit. The state then has the fields of a `Fit` too.
        **options: Those of `solve` or of `least_squares`, which the state holds. `jacobian` cannot
            be "autodiff", and a function for it takes x alone.
    """
    if workers is not None:
        require_size("workers", workers)
    require_flag("least_squares", least_squares)
    if isinstance(jacobian := options.get("jacobian"), str) and jacobian == "autodiff":
        raise ValueError('begin has no f to differentiate. Use jacobian="finite-difference".')
    aux = jax.tree.map(as_array, aux)
    if least_squares:
        return begin_fit(x0, aux, workers, options)
    checked = Options.of(options)
    call = prepare(None, x0, (), checked, stepwise=True, workers=workers or 1)
    state = _begin(call.system.unknowns, call.task, aux)
    if workers is not None:
        state = dataclasses.replace(state, _request=_first_request(state, workers))
    return _with_host_fields(state, OptionFunctions.of(checked))


@without_debug_modes
def ask(state: State) -> Any:
    """Return the point at which F is wanted or, once `state.done`, the result. It is like x0.

    With `workers`, its leaves have a leading axis of points. Under `jit` and `vmap` that has the
    full length, and the points that are not needed repeat the first.
    """
    layout, request = _settings_of("ask", state).layout, state._request
    if request is None:
        record = cast(Checkpoint, state._record)
        return in_key_order(_ask(layout, record.status, record.query, record.best.x), layout.order)
    rows = slice(_num_points(state)) if _has_workers(state) else 0
    points = _ask_rows(layout, state.status, request.points, state.x)
    index = (slice(None),) * np.ndim(state.status) + (rows,)
    return in_key_order(jax.tree.map(lambda a: a[index], points), layout.order)


@without_debug_modes
def tell(state: State, residual: Any, aux: Any = None) -> State:
    """Return the state that follows from F at the point of `ask`. `state` itself stays usable.

    Args:
        state: The result of `begin` or `tell`. A finished state comes back unchanged.
        residual: F there, in any structure with as many entries as x, or in a fit as the first. If
            the evaluation failed, give NaN, and the solver tries elsewhere. With `workers`, it has
            a leading axis of points, or is a list with a value for each.
        aux: Any pytree of arrays to keep with this point. That of the result is `state.aux`.
    """
    unknowns = _settings_of("tell", state).layout
    if batch := np.shape(state.status):
        raise ValueError(f"The state holds a batch of shape {batch}. Use jax.vmap(jaxqn.tell).")
    is_first = state.aux is None and (is_traced(state.num_evals) or int(state.num_evals) == 0)
    expected = Expected(unknowns, "unknowns", state.aux, is_first)
    if isinstance(state, FitState):
        known = None if state.cost is None else Layout.of(state.residual)
        expected = Expected(known, "residuals before", state.aux, is_first and known is None)
    if state._request is None:
        new = _tell(state, *expected.checked(residual, aux))
        return _with_host_fields(new, state._option_functions)
    if _has_workers(state):
        rows = expected.checked_rows(residual, aux, _num_points(state))
    else:
        rows = [expected.checked(residual, aux)]
    equations = expected.residual or Layout.of(rows[0][0])
    values, aux = stacked(rows, equations, unknowns.dtype, len(state._request.points))
    if isinstance(state, FitState):
        return tell_fit(state, equations, values, aux)
    return _with_host_fields(_tell_rows(state, values, aux), state._option_functions)


def _has_workers(state: State) -> bool:
    return state._fit_settings.has_workers if isinstance(state, FitState) else True


def _num_points(state: State) -> int:
    """Return how many rows `ask` returns, for a state with workers."""
    request = cast(Request, state._request)
    if is_traced(request.count) or np.ndim(request.count):
        return request.points.shape[-2]
    return max(int(request.count), 1)


def restart_at(state: State, x0: Array) -> State:
    """Return a new state with the options of `state`, at the flat start `x0`."""
    settings, solver = _settings_of("begin", state), state._solver
    task = Task(settings.problem, None, _placed_for(solver, x0), None)
    return _with_host_fields(_begin(settings.layout, task, state.aux), state._option_functions)


def with_tolerances(state: State, atol: Array, rtol: Array) -> tuple[State, Array]:
    """Change the tolerances of a state that has an `atol`, for the optax adapter.

    The second result says whether the state had succeeded, but does not meet the new tolerances.
    """
    settings, solver = _settings_of("tell", state), state._solver
    it = solver.iterate
    atol, rtol = (jnp.asarray(tolerance, it.target.dtype) for tolerance in (atol, rtol))
    target = jnp.where(it.target < 0, it.target, jnp.maximum(atol, rtol * it.start.norm))
    settings = settings.replace(problem=settings.problem.replace(atol=atol, rtol=rtol))
    changed = state_of(settings, solver.replace(iterate=it.replace(target=target)))
    return _with_host_fields(changed, state._option_functions), state.success & (
        it.best.norm > target
    )


def _settings_of(name: str, state: Any) -> Settings:
    """Return the settings of a state from `begin`. For any other, the function `name` raises."""
    if not isinstance(state, State) or state._settings is None:
        raise TypeError(f"{name} needs the State that begin or tell returns.")
    return state._settings


def _with_host_fields(state: State, sources: OptionFunctions | None) -> State:
    """Add to a state what a jitted function cannot return: the order of keys, and Python
    functions."""
    order = _settings_of("tell", state).layout.order
    x, residual = (in_key_order(tree, order) for tree in (state.x, state.residual))
    return dataclasses.replace(state, x=x, residual=residual, _option_functions=sources)


@functools.partial(jax.jit, static_argnums=0)
def _begin(layout: Layout, task: Task, aux: Any) -> State:
    task = lax.stop_gradient(task)
    solver = task.solver(jax.tree.map(jnp.zeros_like, aux))
    return state_of(Settings(task.problem, layout), solver.with_all_stages(task.problem))


@functools.partial(jax.jit, static_argnums=0)
def _ask(layout: Layout, status: Array, query: Array, best: Array) -> Any:
    return layout.unflatten(jnp.where(status[..., None] < 0, query, best))


@functools.partial(jax.jit, static_argnums=0)
def _ask_rows(layout: Layout, status: Array, points: Array, x: Any) -> Any:
    def choose(asked: Array, result: Array) -> Array:
        is_running = status.reshape(status.shape + (1,) * (asked.ndim - status.ndim)) < 0
        return jnp.where(is_running, asked, jnp.expand_dims(result, status.ndim))

    return jax.tree.map(choose, layout.unflatten(points), x)


@jax.jit
def _tell(state: State, residual: Any, aux: Any) -> State:
    state, residual, aux = lax.stop_gradient((state, residual, aux))
    settings, solver = _settings_of("tell", state), _solver_for(state, aux)
    f = settings.layout.flatten(settings.layout.distribute(_placed_for(solver, residual)))
    run = runs.tell(RootRun(settings.problem, solver), f, _like_aux_of(solver, aux))
    run.show_progress()
    return state_of(settings, run.solver)


@jax.jit
def _tell_rows(state: State, values: Array, aux: Any) -> State:
    state, values, aux = lax.stop_gradient((state, values, aux))
    settings = _settings_of("tell", state)
    solver = _solver_for(state, jax.tree.map(lambda a: a[0], aux))
    run, request = RootRun(settings.problem, solver), cast(Request, state._request)
    run, request = rounds.exchange(run, request, values, _like_aux_of(solver, aux))
    return dataclasses.replace(state_of(settings, run.solver), _request=request)


def _first_request(state: State, workers: int) -> Request:
    """Return x₀ and what can be evaluated with it, by telling the state no values at all."""
    x0 = cast(Checkpoint, state._record).query
    nothing = dataclasses.replace(state, _request=Request.of(x0, workers, 0))
    rows = jax.tree.map(lambda a: jnp.zeros((workers, *a.shape), a.dtype), (x0, state.aux))
    return cast(Request, _tell_rows(nothing, *rows)._request)


def _solver_for(state: State, aux: Any) -> Solver:
    """Return the state's solver, with room for an aux like this."""
    solver = reveal_nans(state._solver)
    if state.aux is None:
        solver = _map_aux(solver, lambda _: jax.tree.map(jnp.zeros_like, aux))
    return _map_aux(solver, lambda old: jax.tree.map(_widen_dtype, old, aux))


def _like_aux_of(solver: Solver, aux: Any) -> Any:
    return jax.tree.map(lambda new, old: new.astype(old.dtype), aux, solver.iterate.point.aux)


def _placed_for(solver: Solver, tree: Any) -> Any:
    """Return whole copies of arrays that a mesh splits, unless the solver's own are split too."""
    return tree if any(explicit_shardings(solver.iterate.query)) else replicated(tree)


def _widen_dtype(old: Array, new: Array) -> Array:
    """Return `old` in a dtype that can hold `new`.

    The first aux may be an integer by chance, and must not truncate those that follow.
    """
    return old if np.can_cast(new.dtype, old.dtype, "same_kind") else old.astype(new.dtype)


def _map_aux(solver: Solver, change: Callable[[Any], Any]) -> Solver:
    """Apply `change` to the aux of every `Point` that the solver holds."""

    def is_point(node: Any) -> bool:
        return isinstance(node, Point)

    return jax.tree.map(
        lambda a: a.replace(aux=change(a.aux)) if is_point(a) else a, solver, is_leaf=is_point
    )


def state_of(settings: Settings, solver: Solver) -> State:
    """Return the `State` that holds this solver, with its public fields filled in."""
    outcome, unflatten = Outcome.of(solver.iterate), settings.layout.unflatten
    solution = Solution._of(outcome, unflatten(outcome.x), unflatten(outcome.f), settings.layout)
    stored = stored_fields(*split(hide_nans(solver), None, settings.plan))
    return State(**solution._shared_fields(), **stored, _settings=settings)
