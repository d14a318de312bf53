"""What a `State` holds of its options."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._frontend.call import trace_option_functions
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import System
from jaxqn._jax.layout import Layout
from jaxqn._jax.pickling import PickledByName
from jaxqn._jax.pytree import Record, static
from jaxqn._solver.state.problem import Plan, Problem
from jaxqn._solver.strategies import LiFukushima, Strategy


class Settings(Record):
    """All of them, for a state from `begin`."""

    problem: Problem
    layout: Layout = static()


@dataclasses.dataclass(frozen=True)
class Signature(PickledByName):
    """Those that shape a state, by the names that a user knows. A flag says if it is absent."""

    method: str
    strategy: str
    atol: bool
    bounds: bool
    preconditioner: bool
    warm_start: bool
    jacobian: str
    plan: Plan

    @staticmethod
    def of(problem: Problem) -> "Signature":
        method, strategy, plan = type(problem.method).__name__, problem.strategy._name, problem.plan
        atol, bounds, preconditioner = (
            a is None for a in (problem.atol, problem.bounds, problem.preconditioner)
        )
        return Signature(
            method, strategy, atol, bounds, preconditioner, plan.warm, plan.jacobian, plan
        )

    def difference(self, other: "Signature") -> str | None:
        name = next((k for k, value in vars(self).items() if value != vars(other)[k]), None)
        return "memory, limited_memory, sparsity, trace or dtype" if name == "plan" else name


@dataclasses.dataclass(frozen=True)
class OptionFunctions(PickledByName):
    """All are equal, since the programs that they gave tell two states apart."""

    jacobian: Any = dataclasses.field(compare=False)
    preconditioner: Any = dataclasses.field(compare=False)
    strategy: Strategy = dataclasses.field(compare=False)

    @staticmethod
    def of(options: Options) -> "OptionFunctions | None":
        jacobian = options.jacobian if callable(options.jacobian) else None
        eta = getattr(options.strategy, "eta", None)
        if jacobian is None and options.preconditioner is None and eta is None:
            return None
        return OptionFunctions(jacobian, options.preconditioner, LiFukushima(eta=eta))

    def removed_from(self, settings: Settings) -> Settings:
        names = "preconditioner", "eta", *["jacobian"] * (self.jacobian is not None)
        return settings.replace(problem=settings.problem.replace(**dict.fromkeys(names)))

    def traced_into(self, settings: Settings, batch: tuple[int, ...]) -> Settings:
        system, sparsity = (
            System.without_f(settings.layout.zeros(), frozenset()),
            settings.problem.plan.sparsity,
        )
        options = Options(
            strategy=self.strategy,
            jacobian=self.jacobian or "auto",
            preconditioner=self.preconditioner,
        )
        staged = trace_option_functions(system, options, sparsity.pattern if sparsity else None)
        staged = jax.tree.map(lambda a: jnp.broadcast_to(a, (*batch, *jnp.shape(a))), staged)
        present = {name: function for name, function in staged.items() if function is not None}
        return settings.replace(problem=settings.problem.replace(**present))
