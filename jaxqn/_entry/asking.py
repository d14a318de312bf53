"""`begin`, `ask` and `tell`: a solve in which the caller evaluates F."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._drivers import host
from jaxqn._drivers.task import Task
from jaxqn._entry.arguments import Arguments
from jaxqn._entry.jacobians import JacobianSource
from jaxqn._entry.options import Options
from jaxqn._entry.results import Frame, Settings, State, outcome_of, signature
from jaxqn._entry.settings import make_task
from jaxqn._entry.system import flat_start
from jaxqn._plumbing.layout import Layout, as_array, as_arrays
from jaxqn._plumbing.modes import in_plain_modes
from jaxqn._plumbing.sharding import Axes, settle_axes, vary
from jaxqn._plumbing.staging import is_traced
from jaxqn._solver.solver import Solver


@in_plain_modes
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
    checked, (x0, layout) = Options.of(options), flat_start(x0)
    if isinstance(checked.jacobian, str) and checked.jacobian == "autodiff":
        raise ValueError('begin has no f to differentiate. Use jacobian="finite-difference".')

    def build(axes: Axes) -> Task:
        start, layouts = vary(x0, axes), (layout, layout)
        source = JacobianSource(checked, layouts, start, *Arguments.split(()))
        sparsity = source.sparsity(None, on_host=False)
        return make_task(
            checked, start, layouts, None, source.staged(sparsity), sparsity, stepwise=True
        )

    return _begin(layout, settle_axes(build, x0), jax.tree.map(as_array, aux))


@in_plain_modes
def ask(state: State) -> Any:
    """Return the point at which F is wanted or, once `state.done`, the result. It is like x0."""
    _require_begun("ask", state)
    assert state._solver is not None and state._settings is not None
    it = state._solver.iterate
    return _ask(state._settings.layout, it.phase, it.query, it.best.x)


@in_plain_modes
def tell(state: State, residual: Any, aux: Any = None) -> State:
    """Return the state that follows from F at the point of `ask`. `state` itself stays usable.

    Args:
        state: The result of `begin` or `tell`. A finished state comes back unchanged.
        residual: F there, in any structure with as many entries as x. If the evaluation failed,
            give NaN, and the solver tries elsewhere.
        aux: Any pytree of arrays to keep with this point. That of the result is `state.aux`.
    """
    _require_begun("tell", state)
    assert state._settings is not None
    if batch := np.shape(state.status):
        raise ValueError(f"The state holds a batch of shape {batch}. Use jax.vmap(jaxqn.tell).")
    layout, residual = state._settings.layout, as_arrays(residual, "The residual")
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
    return _tell(state, residual, aux)


def begun_again(state: State, x0: Array) -> State:
    """Return a new state with the options of `state`, at the flat start `x0`."""
    assert state._settings is not None
    return state_of(state._settings, state._settings.solver(x0, state.aux))


def with_tolerances(state: State, atol: Array, rtol: Array) -> State:
    """Change the tolerances of a state that was begun with an `atol`."""
    settings, solver = state._settings, state._solver
    assert settings is not None and solver is not None
    it = solver.iterate
    atol, rtol = (jnp.asarray(tolerance, it.target.dtype) for tolerance in (atol, rtol))
    target = jnp.where(it.target < 0, it.target, jnp.maximum(atol, rtol * it.start.norm))
    settings = settings.replace(problem=settings.problem.replace(atol=atol, rtol=rtol))
    return state_of(settings, solver.replace(iterate=it.replace(target=target)))


def is_outdone(state: State) -> Array:
    """Whether a success no longer meets the tolerances."""
    assert state._solver is not None
    return state.success & (state._solver.iterate.best.norm > state._solver.iterate.target)


def _require_begun(name: str, state: Any) -> None:
    if not isinstance(state, State) or state._settings is None:
        raise TypeError(f"{name} needs the State that begin or tell returns.")


@functools.partial(jax.jit, static_argnums=0)
def _begin(layout: Layout, task: Task, aux: Any) -> State:
    task = lax.stop_gradient(task)
    settings = Settings(task.problem, task.strategy, layout)
    return state_of(settings, settings.solver(task.x0, aux, task.warm))


@functools.partial(jax.jit, static_argnums=0)
def _ask(layout: Layout, phase: Array, query: Array, best: Array) -> Any:
    return layout.unflatten(jnp.where(phase[..., None] < 0, query, best))


@jax.jit
def _tell(state: State, residual: Any, aux: Any) -> State:
    state, residual, aux = lax.stop_gradient((state, residual, aux))
    settings, solver = state._settings, state._solver
    assert settings is not None and solver is not None
    if state.aux is None:
        solver = _with_aux(solver, jax.tree.map(jnp.zeros_like, aux))
    aux = jax.tree.map(lambda new, old: new.astype(old.dtype), aux, solver.iterate.point.aux)
    f = settings.layout.flatten(settings.layout.deal(residual))
    return state_of(settings, host.tell(settings.problem, settings.strategy, solver, f, aux))


def _with_aux(solver: Solver, aux: Any) -> Solver:
    it = solver.iterate
    points = {name: getattr(it, name).replace(aux=aux) for name in ("point", "best", "start")}
    test = solver.test and solver.test.replace(candidate=solver.test.candidate.replace(aux=aux))
    return solver.replace(iterate=it.replace(**points), test=test)


def state_of(settings: Settings, solver: Solver) -> State:
    solution = Frame(settings.layout, settings.layout).solution(outcome_of(solver))
    return State._of(solution, solver, signature(settings), settings)
