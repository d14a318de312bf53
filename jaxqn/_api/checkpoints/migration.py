"""Resuming a solve from a `State` in the stored format 1 or 2.

Each format has a `read_` function, which picks out the same few parts: the points and counts that
the user can see, B, and the point that was asked for. `resume_solver` builds a present solver from
those. A search goes on as it was. Any other stage starts afresh from the stored iterate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._api.checkpoints.old_formats import Fields
from jaxqn._frontend.settings import Settings, Signature
from jaxqn._jax.pickling import CLASSES
from jaxqn._jax.pytree import select
from jaxqn._linalg.vectors import norm
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.monitor import ConvergenceMonitor
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.stage import Strategy
from jaxqn._solver.trust_region.restarts import Restarts

# The version of the present stored format. Any change in the leaves of a `State` needs a new
# version, and a template for the old one in `old_formats.py`.
FORMAT = 3
# The numbers of some phases in version 2. Those from the first to the second waited for F.
_START, _SEARCH_TRIAL = -1, -12
_PROBE, _SEARCH_STEP, _NO_REQUEST = -2, -13, -21


def for_each_system(function: Callable[..., Any], status: Any) -> Callable[..., Any]:
    """Map a function of one system over the batch axes, which are those of a state's `status`."""
    for _ in status.shape:
        function = jax.vmap(function)
    return function


def from_pickle(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the present fields of a `State` that was pickled with these."""
    fields = dict(fields)
    if (version := fields.pop("version", 2)) > FORMAT:
        raise ValueError(f"This State has version {version} of the stored format. Upgrade jaxqn.")
    if version == FORMAT or fields["_solver"] is None:
        return fields
    signature = Signature(*(value for _, value in fields["_signature"]))
    plan, strategy = signature.plan, CLASSES[signature.strategy]()
    if not strategy._has_search and plan.first_model == "jacobian":
        plan = dataclasses.replace(plan, first_model="none")
    signature, settings = dataclasses.replace(signature, plan=plan), fields["_settings"]
    if settings is not None:
        parts = vars(settings.problem) | {"plan": plan, "strategy": settings.strategy}
        del parts["factors"]
        settings = Settings(Problem(**parts), settings.layout)
    resume = for_each_system(lambda stored: resume_solver(stored, plan, strategy), fields["status"])
    solver = jax.jit(resume)(read_version_2(fields["_solver"]))
    private = {
        "_solver": solver,
        "_settings": settings,
        "_signature": None if settings else signature,
    }
    return fields | private | {"_format": jnp.full_like(fields["status"], FORMAT)}


def read_version_2(old: Any) -> Fields:
    """Return the parts to resume from, given the solver in a pickle or in a filled template."""
    names = (
        "phase query point best start target num_steps num_evals num_jacobians approximation trace"
    )
    stored = Fields(**{name: getattr(old.iterate, name) for name in names.split()})
    stored.search, stored.factors = old.search, getattr(old.jacobian, "factors", None)
    stored.tested = () if old.test else None
    stored.region = old.hybrid and _read_trust_region(old.hybrid, old.hybrid.restarts)
    return stored


def read_version_1(old: Fields) -> Fields:
    """Return the parts to resume from.

    Such a state stood between two steps, and asked for nothing.
    """
    carry = old.carry
    stored = Fields(**vars(carry), query=carry.point.x, search=None, factors=None)
    stored.phase = jnp.where(carry.status < 0, _NO_REQUEST, carry.status)
    stored.tested = () if carry.audit else None
    stored.region = carry.hybrid and _read_trust_region(carry.hybrid, carry.hybrid)
    return stored


def read_optax_version_1(old: Fields, like: Iterate) -> Fields:
    """Return the parts to resume from, for the optax adapter. `like` is a present iterate.

    That state waited for F at `asked`. Until it had `started`, only its table held F(x₀).
    """
    stored, first = read_version_1(old.state), Point.at(old.points[0], old.values[0], None)
    for name in ("point", "best", "start"):
        setattr(stored, name, select(old.started, getattr(stored, name).replace(aux=None), first))
    probes = ~old.started & (old.size == 1)
    waits = jnp.where(old.started | (old.size > 0), jnp.where(probes, _PROBE, _PROBE - 1), _START)
    stored.phase, stored.query = (
        jnp.where(old.started & (stored.phase >= 0), stored.phase, waits),
        old.asked,
    )
    stored.target = jnp.maximum(stored.target, 0)  # The adapter sets it in each update.
    stored.num_evals, approximation = stored.num_evals + old.size, stored.approximation
    if type(approximation.model) is not type(like.approximation.model):
        identity = jnp.eye(len(stored.query), dtype=stored.query.dtype)
        model = DenseInverse(jax.vmap(approximation.model.apply_in_sequence, 1, 1)(identity))
        stored.approximation = like.approximation.clear_history().replace(
            model=model, initialised=approximation.initialised
        )
    return stored


def _read_trust_region(hybrid: Any, restarts: Any) -> Fields:
    """Return the trust region's B⁻¹, if that was dense, and the state of its attempts."""
    model = getattr(hybrid.local, "model", None)
    model = model if isinstance(model, DenseInverse) else None
    return Fields(
        model=model,
        at_first_step=hybrid.at_first_step,
        number=restarts.number,
        valley=restarts.valley,
    )


def resume_solver(stored: Fields, plan: Plan, strategy: Strategy) -> Solver:
    """Return the solver of one system, from the parts that a `read_` function has picked out."""
    approximation, region, old = stored.approximation, stored.region, stored.phase
    if region and region.model and plan.storage == "dense":
        stepped = (region.number > 0) | ((region.number == 0) & ~region.at_first_step)
        approximation = select(
            stepped,
            approximation.clear_history().replace(model=region.model, initialised=stepped),
            approximation,
        )
    if stored.factors is not None:
        # The model held updates of the factors, and means nothing without them.
        empty = approximation.clear_history().replace(
            model=approximation.model.drop_updates(), initialised=~stored.factors.valid
        )
        approximation = select(stored.factors.valid, empty, approximation)
    phase = jnp.where(old >= _SEARCH_TRIAL, int(Phase.RESUMED_QUERY), int(Phase.FIRST_DIRECTION))
    phase = jnp.where(old >= 0, old, phase).astype(jnp.int32)
    same = "query point best start target num_steps num_evals num_jacobians trace"
    it = Iterate(
        phase=phase,
        approximation=approximation,
        start_size=norm(stored.start.x),
        monitor=None if stored.tested is None else ConvergenceMonitor.new(),
        **{name: getattr(stored, name) for name in same.split()},
    )
    it = it.enter(Phase.START, old == _START).enter(Phase.SLOPE_PROBE, old == _PROBE)
    solver = Solver.without_fallback(it, plan, strategy).with_fallback(
        plan, strategy, stored.factors
    )
    if stored.search is not None and type(stored.search) is type(solver.search):
        it = it.enter(Phase.SEARCH_STEP, old == _SEARCH_STEP).enter(
            Phase.SEARCH_TRIAL, old == _SEARCH_TRIAL
        )
        solver = solver.replace(iterate=it, search=stored.search)

    def skip_done(node: Any) -> Any:
        """Skip the attempts that were finished, and begin the one that was under way again.

        If that was the second, the first is repeated too, since it finds the valley for later ones.
        """
        if not isinstance(node, Restarts):
            return node
        number = jnp.minimum(region.number, len(node.attempts.rows) - 1)
        return node.replace(number=jnp.where(number > 1, number - 1, -1), valley=region.valley)

    fallback = jax.tree.map(skip_done, solver.fallback, is_leaf=lambda n: isinstance(n, Restarts))
    return solver.replace(fallback=fallback)
