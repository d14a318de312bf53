"""`begin`, `ask` and `tell`: a solve in which the caller evaluates F."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._api.checkpoints.record import Checkpoint, split
from jaxqn._api.hidden_nans import hide_nans, reveal_nans
from jaxqn._api.results import Solution, State, stored_fields
from jaxqn._drivers import host
from jaxqn._drivers.task import Outcome, Task
from jaxqn._frontend.call import prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.settings import OptionFunctions, Settings
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.layout import Layout, as_array, as_arrays
from jaxqn._jax.sharding import explicit_shardings, replicated
from jaxqn._jax.tracing.traced_function import is_traced
from jaxqn._jax.user_trees import in_key_order
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.problem import Point


@without_debug_modes
def begin(x0: Any, *, aux: Any = None, **options: Any) -> State:
    """Begin a solve in which you evaluate F, with `ask` and `tell`. Nothing is evaluated yet.

    It asks for the points that a solve of a `blackbox` visits.

    Args:
        x0: The start, as for `solve`.
        aux: An example of the aux that `tell` will get, for its shapes and dtypes. It is needed
            where the structure of the state must not change: in a traced loop, or for `restore`.
        **options: Those of `solve`, which the state holds. `jacobian` cannot be "autodiff", and a
            function for it takes x alone.
    """
    checked = Options.of(options)
    if isinstance(checked.jacobian, str) and checked.jacobian == "autodiff":
        raise ValueError('begin has no f to differentiate. Use jacobian="finite-difference".')
    call = prepare(None, x0, (), checked, stepwise=True)
    state = _begin(call.system.unknowns, call.task, jax.tree.map(as_array, aux))
    return _with_host_fields(state, OptionFunctions.of(checked))


@without_debug_modes
def ask(state: State) -> Any:
    """Return the point at which F is wanted or, once `state.done`, the result. It is like x0."""
    layout, record = _settings_of("ask", state).layout, cast(Checkpoint, state._record)
    return in_key_order(_ask(layout, record.status, record.query, record.best.x), layout.order)


@without_debug_modes
def tell(state: State, residual: Any, aux: Any = None) -> State:
    """Return the state that follows from F at the point of `ask`. `state` itself stays usable.

    Args:
        state: The result of `begin` or `tell`. A finished state comes back unchanged.
        residual: F there, in any structure with as many entries as x. If the evaluation failed,
            give NaN, and the solver tries elsewhere.
        aux: Any pytree of arrays to keep with this point. That of the result is `state.aux`.
    """
    layout = _settings_of("tell", state).layout
    if batch := np.shape(state.status):
        raise ValueError(f"The state holds a batch of shape {batch}. Use jax.vmap(jaxqn.tell).")
    residual = as_arrays(residual, "The residual")
    given, aux = Layout.of(residual), jax.tree.map(as_array, aux)
    failed = not is_traced(residual) and any(np.isnan(a).any() for a in jax.tree.leaves(residual))
    if failed and given.size == 1:
        residual = jax.tree.map(lambda a: a + np.nan, layout.zeros())
    elif sum(given.sizes) != sum(layout.sizes):
        raise ValueError(
            f"The residual has {sum(given.sizes)} entries for {sum(layout.sizes)} unknowns."
        )
    elif given.is_complex and not layout.is_complex:
        raise TypeError("The residual is complex, which needs a complex x0.")
    if aux is None and failed:
        aux = state.aux
    known, told = Layout.of(state.aux), Layout.of(aux)
    first = state.aux is None and (is_traced(state.num_evals) or int(state.num_evals) == 0)
    if not first and (known.structure, known.shapes) != (told.structure, told.shapes):
        raise ValueError(
            f"aux must be alike in every call: the state holds {known.structure} with shapes "
            f"{known.shapes}, but this is {told.structure} with shapes {told.shapes}."
        )
    return _with_host_fields(_tell(state, residual, aux), state._option_functions)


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


@jax.jit
def _tell(state: State, residual: Any, aux: Any) -> State:
    state, residual, aux = lax.stop_gradient((state, residual, aux))
    settings, solver = _settings_of("tell", state), state._solver
    if state.aux is None:
        solver = _map_aux(solver, lambda _: jax.tree.map(jnp.zeros_like, aux))
    solver = _map_aux(solver, lambda old: jax.tree.map(_widen_dtype, old, aux))
    aux = jax.tree.map(lambda new, old: new.astype(old.dtype), aux, solver.iterate.point.aux)
    f = settings.layout.flatten(settings.layout.distribute(_placed_for(solver, residual)))
    return state_of(settings, host.tell(settings.problem, reveal_nans(solver), f, aux))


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
    return State(**vars(solution), **stored, _settings=settings)
