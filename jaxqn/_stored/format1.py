"""Version 1 of the stored format, that of release 0.1.

A `Solution` has the same leaves as now, less any sparse factors. The dictionaries here list those
of a `State` and of an optax state, in their order.
"""

import sys
import types
from collections import OrderedDict as Fields
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._core.iterate import Iterate, Monitor
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point
from jaxqn._core.secant import Approximation, Factorised, Warm
from jaxqn._core.status import Status
from jaxqn._core.trace import Trace
from jaxqn._entry.asking import ask, state_of, tell
from jaxqn._entry.results import Solution, State
from jaxqn._linalg.vectors import norm
from jaxqn._models.dense import Dense
from jaxqn._models.limited import Limited
from jaxqn._plumbing.pytree import select
from jaxqn._solver.solver import Solver
from jaxqn._stages.dogleg import Dogleg
from jaxqn._stages.extrapolation import Extrapolation
from jaxqn._stages.hybrid import Hybrid
from jaxqn._stages.jacobian import Jacobian
from jaxqn._stages.newton_krylov import NewtonKrylov
from jaxqn._stages.restarts import Restarts
from jaxqn._stages.scales import Scales
from jaxqn._stages.search import Search

# The phases by their stored numbers.
_PHASES = (Phase.SEARCH_STEP, Phase.STUCK, Phase.REBUILD, Phase.REGION_STEP)
_PUBLIC = ("x", "residual", "aux", "status", "num_steps", "num_evals", "num_jacobians", "trace")
_HYBRID = ("region", "opening", "merit", "progress", "at_noise")
# Above this size the fallback had no matrices.
_DENSE_SIZE = 1024
# The optax adapter had limited memory above this size, and this many rows in its table beyond
# those for a Jacobian.
_OPTAX_DENSE_SIZE, _OPTAX_SPARE_ROWS, _OPTAX_CAPACITY = 128, 16, 16


def register_pickled_names() -> None:
    """Let `pickle` find classes under the names of the modules that held them."""
    moved: dict[str, dict[str, type]] = {
        "jaxqn._loop": {},
        "jaxqn._loop.carry": {"Trace": Trace},
        "jaxqn._loop.first_model": {"Warm": Warm},
        "jaxqn._loop.status": {"Status": Status},
    }
    for name, classes in moved.items():
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(classes)


def _is_optax(node: Any) -> bool:
    # The adapter is loaded on first use, and without it no such state can exist.
    adapter = sys.modules.get("jaxqn.interop.optax")
    return adapter is not None and isinstance(node, adapter.QuasiNewtonState)


def _has_changed(node: Any) -> bool:
    if isinstance(node, State):
        return node._solver is not None and node._settings is None
    return _is_optax(node)


def _is_node(node: Any) -> bool:
    return _has_changed(node) or isinstance(node, Factorised)


def _was_matrix_free(solver: Solver) -> bool:
    """Whether the fallback had no matrices. Today that of a large system may."""
    it = solver.iterate
    large = isinstance(it.approximation.model, Limited) and len(it.query) > _DENSE_SIZE
    return large or solver.jacobian is None


def _for_each_system(function: Callable[..., Any], node: Any) -> Callable[..., Any]:
    for _ in (node.done if _is_optax(node) else node.status).shape:
        function = jax.vmap(function)
    return function


def template(like: Any) -> Any:
    """Return a pytree whose leaves have the shapes and order that `like` had in version 1."""

    def earlier(node: Any) -> Any:
        if isinstance(node, Factorised):
            return node.without_factors()
        if not _has_changed(node):
            return node
        fields = _optax_fields if _is_optax(node) else _state_fields
        return jax.eval_shape(_for_each_system(fields, node), node)

    return jax.tree.map(earlier, like, is_leaf=_is_node)


def upgraded(like: Any, stored: Any) -> Any:
    """Turn a filled `template(like)` into the structure of `like`."""

    def present(node: Any, fields: Any) -> Any:
        if isinstance(node, Factorised):
            return Factorised(
                fields.model, fields.usable, jax.tree.map(jnp.zeros_like, node.factors)
            )
        if not _has_changed(node):
            return fields
        upgrade = _optax_state if _is_optax(node) else _state
        node = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jnp.zeros_like(a), node)
        return jax.jit(_for_each_system(upgrade, node))(node, fields)

    return jax.tree.map(present, like, stored, is_leaf=_is_node)


def _state_fields(state: Any) -> Any:
    solver, it = state._solver, state._solver.iterate
    known, search, hybrid = it.approximation, solver.search, solver.hybrid
    real, count, flag = it.target, it.phase, known.informed
    carry: Any = Fields(point=it.point, start=it.start, best=it.best, num_evals=count, target=real)
    carry.update(status=count, phase=count, num_steps=count, num_jacobians=count)
    carry.update(vars(known), watch=None, recovery=None, audit=None, trace=it.trace)
    if isinstance(search, Search):
        carry["watch"] = Fields(size=real, radius=real, progress=search.progress, rejections=count)
    if hybrid is not None:
        # The true Jacobian, B, its inverse and the weights; or J times the Newton step.
        local = it.query if _was_matrix_free(solver) else (*[solver.jacobian.matrix] * 3, it.query)
        carry["recovery"] = Fields(local=local, region=hybrid.region, attempt=count, opening=flag)
        carry["recovery"].update(merit=real, progress=hybrid.progress, newton_length=real)
        carry["recovery"].update(at_noise=flag, valley=it.query)
    if it.monitor is not None:
        carry["audit"] = Fields(due=flag, noisy=flag, step=real, milestone=real, reach=it.query)
    return Fields(**{name: getattr(state, name) for name in _PUBLIC}, carry=carry)


def _state(like: Any, fields: Any) -> State:
    solution = Solution(**{name: fields[name] for name in _PUBLIC}, _warm=None)
    solver = _solver(like._solver, fields["carry"])
    if solver.sparse is not None:
        solver = solver.replace(sparse=solver.sparse.unused(solver.iterate.query))
    return State._of(solution, solver, like._signature)


def _solver(like: Solver, carry: Any) -> Solver:
    """Resume between two steps, where the stages hold nothing else."""
    phase = jnp.asarray(_PHASES, jnp.int32)[carry["phase"]]
    if like.hybrid is None:
        phase = jnp.where(phase == int(Phase.STUCK), int(Phase.DEAD_END), phase)
    monitor, search = None, like.search
    if audit := carry["audit"]:
        monitor = Monitor.new().replace(resume=phase)
        phase = jnp.where(audit["due"], int(Phase.TEST), phase)
    same = ("point", "best", "start", "target", "num_steps", "num_evals", "num_jacobians", "trace")
    it = Iterate(
        phase=jnp.where(carry["status"] < 0, phase, carry["status"]),
        query=carry["point"].x,
        approximation=Approximation(**{k: carry[k] for k in vars(like.iterate.approximation)}),
        start_size=norm(carry["start"].x),
        barrier=jax.tree.map(lambda a: jnp.full_like(a, jnp.inf), like.iterate.barrier),
        monitor=monitor,
        **{name: carry[name] for name in same},
    )
    x, jacobian, hybrid = it.point.x, like.jacobian, like.hybrid
    search = None if search is None else search.blank(x)
    if watch := carry["watch"]:
        length = jnp.minimum(1, watch["radius"] / norm(carry["direction"]))
        search = Search(length, watch["progress"], watch["rejections"])
    jacobian = jax.tree.map(jnp.zeros_like, jacobian)
    if hybrid is not None:
        hybrid = _hybrid(hybrid, carry["recovery"], it.point)
        if isinstance(jacobian, Jacobian) and isinstance(carry["recovery"]["local"], tuple):
            jacobian = jacobian.replace(matrix=carry["recovery"]["local"][0])
        elif jacobian is not None:
            # A step from GMRES is of no use beside a Jacobian, so it is worked out again.
            hybrid = hybrid.replace(region=hybrid.region.replace(moved=jnp.bool_(True)))
            it = it.replace(phase=_anew(it.phase))
            it = it.replace(monitor=monitor and monitor.replace(resume=_anew(monitor.resume)))
    test = None if like.test is None else like.test.blank(it.point)
    return like.replace(iterate=it, search=search, jacobian=jacobian, hybrid=hybrid, test=test)


def _anew(phase: jax.Array) -> jax.Array:
    return jnp.where(phase == int(Phase.REGION_STEP), int(Phase.REBUILD), phase)


def _hybrid(like: Hybrid, recovery: Any, point: Point) -> Hybrid:
    local = like.local
    if isinstance(recovery["local"], tuple):
        _, matrix, inverse, weights = recovery["local"]
        local = Dogleg(matrix, Dense(inverse), Scales(weights, jnp.ones_like(weights)))
    elif isinstance(local, NewtonKrylov):
        # The Newton step p was stored with J p.
        local = local.replace(gmres=local.gmres.replace(residual=-point.f - recovery["local"]))
    restarts, attempt = Restarts.blank(point.x, like.attempts), recovery["attempt"]
    # The attempt from a shrunk start has come in after the first two.
    attempt = jnp.minimum(jnp.where(attempt < 2, attempt, attempt + 1), len(like.attempts.rows) - 1)
    return like.replace(
        local=local,
        restarts=restarts.replace(number=attempt, valley=recovery["valley"]),
        extrapolation=like.extrapolation and Extrapolation.at(point.x, recovery["merit"]),
        **{name: recovery[name] for name in _HYBRID},
    )


def _optax_fields(node: Any) -> Any:
    """It held a `State` whose aux was a flag, and a table of the values told since that step."""
    state, size = node.internal
    x, flag = state.x, node.done
    fields = _state_fields(state)
    carry, dense = fields["carry"], x.size <= _OPTAX_DENSE_SIZE
    fields["aux"] = flag
    carry.update({name: carry[name].replace(aux=flag) for name in ("point", "start", "best")})
    if not dense:
        problem = state._settings.problem
        depth = min(x.size, problem.method._depth(3))
        carry["model"] = Limited.identity(x, max(_OPTAX_CAPACITY, depth))
        carry["history"] = problem.method._init(x, depth)
        if carry["recovery"]:
            carry["recovery"]["local"] = x
    rows = jnp.zeros((_OPTAX_SPARE_ROWS + dense * x.size, x.size), x.dtype)
    table = Fields(points=rows, values=rows, size=state.status)
    return Fields(done=flag, state=fields, started=flag, table=table, asked=x, first_size=size)


def _optax_state(like: Any, fields: Any) -> Any:
    state, carry, table = like.internal.state, fields["state"]["carry"], fields["table"]
    blank, settings = state._solver, state._settings
    carry.update({name: carry[name].replace(aux=None) for name in ("point", "start", "best")})
    if isinstance(carry["model"], Limited) and isinstance(blank.iterate.approximation.model, Dense):
        _make_dense(carry, blank)
    solver = _solver(blank, carry)
    # Like any state from `begin`, it must stand at a request. No stage waits for this value.
    resumed = tell(state_of(settings, solver), solver.iterate.point.f)
    x0 = jnp.where(table["size"] > 0, table["points"][0], fields["asked"])
    state = select(fields["started"], resumed, state_of(settings, settings.solver(x0, None)))

    def replay(row: jax.Array, state: State) -> State:
        x = table["points"][row]
        same = norm(ask(state) - x) <= jnp.finfo(x.dtype).eps ** 0.75 * norm(x)
        return select(same, tell(state, table["values"][row]), state)

    state = jax.lax.fori_loop(0, table["size"], replay, state)
    return type(like)(state.done, type(like.internal)(state, fields["first_size"]))


def _make_dense(carry: Any, blank: Solver) -> None:
    """Multiply out a limited-memory model. A fallback without matrices starts its step again."""
    identity = jnp.eye(len(carry["direction"]), dtype=carry["direction"].dtype)
    carry["model"] = Dense(jax.vmap(carry["model"].in_turn, 1, 1)(identity))
    history = blank.iterate.approximation.history
    if jax.tree.map(jnp.shape, history) != jax.tree.map(jnp.shape, carry["history"]):
        carry["history"] = jax.tree.map(jnp.zeros_like, history)
    if (recovery := carry["recovery"]) and blank.hybrid is not None:
        recovery["local"] = identity, identity, identity, jnp.ones_like(identity[0])
        recovery["region"] = recovery["region"].replace(moved=jnp.bool_(True))
        carry["phase"] = jnp.minimum(carry["phase"], _PHASES.index(Phase.REBUILD))
