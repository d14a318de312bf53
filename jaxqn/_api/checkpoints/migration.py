"""The one migration: take what the user can see of an old solve, with B and the pending query, and
resume from there. A search goes on as it was. Any other stage starts afresh."""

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
from jaxqn._solver.state.iterate import ConvergenceMonitor, Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.trust_region.restarts import Restarts

# The version of the leaves of a `State`. Any change in them needs a new one in `formats.py`.
FORMAT = 3
# In version 2, the phases from the first to the second of these waited for F.
_START, _SEARCH_TRIAL = -1, -12
_PROBE, _SEARCH_STEP, _NO_REQUEST = -2, -13, -21


def for_each_system(function: Callable[..., Any], status: Any) -> Callable[..., Any]:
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
    if not strategy._search and plan.first_model == "jacobian":
        plan = dataclasses.replace(plan, first_model="none")
    signature, settings = dataclasses.replace(signature, plan=plan), fields["_settings"]
    if settings is not None:
        parts = vars(settings.problem) | {"plan": plan, "strategy": settings.strategy}
        del parts["factors"]
        settings = Settings(Problem(**parts), settings.layout)
    resume = for_each_system(lambda seen: resume_solver(seen, plan, strategy), fields["status"])
    solver = jax.jit(resume)(read_version_2(fields["_solver"]))
    private = {
        "_solver": solver,
        "_settings": settings,
        "_signature": None if settings else signature,
    }
    return fields | private | {"_format": jnp.full_like(fields["status"], FORMAT)}


def read_version_2(old: Any) -> Fields:
    """Pick the parts that are read, from the solver in a pickle or from its `Fields`."""
    names = (
        "phase query point best start target num_steps num_evals num_jacobians approximation trace"
    )
    seen = Fields(**{name: getattr(old.iterate, name) for name in names.split()})
    seen.search, seen.factors = old.search, getattr(old.jacobian, "factors", None)
    seen.tested = () if old.test else None
    seen.region = old.hybrid and _read_trust_region(old.hybrid, old.hybrid.restarts)
    return seen


def read_version_1(old: Fields) -> Fields:
    """Such a state stood between two steps."""
    carry = old.carry
    seen = Fields(**vars(carry), query=carry.point.x, search=None, factors=None)
    seen.phase = jnp.where(carry.status < 0, _NO_REQUEST, carry.status)
    seen.tested = () if carry.audit else None
    seen.region = carry.hybrid and _read_trust_region(carry.hybrid, carry.hybrid)
    return seen


def read_optax_version_1(old: Fields, like: Iterate) -> Fields:
    """It waited for F at `asked`. Until it had `started`, only its table held F(x0)."""
    seen, first = read_version_1(old.state), Point.at(old.points[0], old.values[0], None)
    for name in ("point", "best", "start"):
        setattr(seen, name, select(old.started, getattr(seen, name).replace(aux=None), first))
    probes = ~old.started & (old.size == 1)
    waits = jnp.where(old.started | (old.size > 0), jnp.where(probes, _PROBE, _PROBE - 1), _START)
    seen.phase, seen.query = (
        jnp.where(old.started & (seen.phase >= 0), seen.phase, waits),
        old.asked,
    )
    seen.target = jnp.maximum(seen.target, 0)  # The adapter sets it in each update.
    seen.num_evals, known = seen.num_evals + old.size, seen.approximation
    if type(known.model) is not type(like.approximation.model):
        identity = jnp.eye(len(seen.query), dtype=seen.query.dtype)
        model = DenseInverse(jax.vmap(known.model.in_turn, 1, 1)(identity))
        seen.approximation = like.approximation.forgetting().replace(
            model=model, informed=known.informed
        )
    return seen


def _read_trust_region(hybrid: Any, restarts: Any) -> Fields:
    model = getattr(hybrid.local, "model", None)
    model = model if isinstance(model, DenseInverse) else None
    return Fields(
        model=model, opening=hybrid.opening, number=restarts.number, valley=restarts.valley
    )


def resume_solver(seen: Fields, plan: Plan, strategy: Any) -> Solver:
    """Return one system's solver."""
    known, region, old = seen.approximation, seen.region, seen.phase
    if region and region.model and plan.storage == "dense":
        stepped = (region.number > 0) | ((region.number == 0) & ~region.opening)
        known = select(
            stepped, known.forgetting().replace(model=region.model, informed=stepped), known
        )
    if seen.factors is not None:
        # The model held updates of the factors, and means nothing without them.
        blank = known.forgetting().replace(
            model=known.model.emptied(), informed=~seen.factors.valid
        )
        known = select(seen.factors.valid, blank, known)
    phase = jnp.where(old >= _SEARCH_TRIAL, int(Phase.PENDING), int(Phase.FIRST_DIRECTION))
    phase = jnp.where(old >= 0, old, phase).astype(jnp.int32)
    same = "query point best start target num_steps num_evals num_jacobians trace"
    it = Iterate(
        phase=phase,
        approximation=known,
        start_size=norm(seen.start.x),
        monitor=None if seen.tested is None else ConvergenceMonitor.new(),
        **{name: getattr(seen, name) for name in same.split()},
    )
    it = it.entering(Phase.START, old == _START).entering(Phase.PROBE, old == _PROBE)
    solver = Solver.around(it, plan, strategy).with_fallback(plan, strategy, seen.factors)
    if seen.search is not None and type(seen.search) is type(solver.search):
        it = it.entering(Phase.SEARCH_STEP, old == _SEARCH_STEP).entering(
            Phase.SEARCH_TRIAL, old == _SEARCH_TRIAL
        )
        solver = solver.replace(iterate=it, search=seen.search)

    def skip_done(node: Any) -> Any:
        """The attempt that was under way begins again. The first two find their own valley."""
        if not isinstance(node, Restarts):
            return node
        number = jnp.minimum(region.number, len(node.attempts.rows) - 1)
        return node.replace(number=jnp.where(number > 1, number - 1, -1), valley=region.valley)

    fallback = jax.tree.map(skip_done, solver.fallback, is_leaf=lambda n: isinstance(n, Restarts))
    return solver.replace(fallback=fallback)
