"""What a `State` holds of the options that it was made with."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp

from jaxqn._frontend.call import trace_option_functions
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import System
from jaxqn._jax.layout import Layout
from jaxqn._jax.pickling import CLASSES, PickledByName
from jaxqn._jax.pytree import Record, static
from jaxqn._solver.state.problem import Plan, Problem
from jaxqn._solver.strategies import LiFukushima, Strategy


class Settings(Record):
    """All options of a state from `begin`, and the layout of its x."""

    problem: Problem
    layout: Layout = static()

    @property
    def plan(self) -> Plan:
        return self.problem.plan

    def outline(self) -> Problem:
        return Signature.of(self.problem).outline()


@dataclasses.dataclass(frozen=True)
class Signature(PickledByName):
    """The options that shape a state from `init`, by which `step` notices that its own differ.

    The fields are named after the options, for the error message. `atol`, `bounds` and
    `preconditioner` are true if that option is None.
    """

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
        return Signature(
            method=type(problem.method).__name__,
            strategy=problem.strategy._name,
            atol=problem.atol is None,
            bounds=problem.bounds is None,
            preconditioner=problem.preconditioner is None,
            warm_start=problem.plan.warm_started,
            jacobian=problem.plan.jacobian,
            plan=problem.plan,
        )

    def outline(self) -> Problem:
        """Return a problem that gives the stages their shapes. Its numbers mean nothing."""
        name, _, without_fallback = self.strategy.partition(" ")
        some: Any = 0
        return Problem(
            method=CLASSES[self.method](),
            strategy=CLASSES[name](**{"fallback": False} if without_fallback else {}),
            atol=None if self.atol else some,
            preconditioner=None if self.preconditioner else some,
            plan=self.plan,
            **dict.fromkeys(("rtol", "max_steps", "max_evals"), some),
            **dict.fromkeys(("jacobian", "eta", "bounds", "warm_factors"), cast(Any, None)),
        )

    def difference(self, other: "Signature") -> str | None:
        """Return the name of the first option in which the two differ, or None."""
        name = next((k for k, value in vars(self).items() if value != vars(other)[k]), None)
        return "memory, limited_memory, sparsity, trace or dtype" if name == "plan" else name


@dataclasses.dataclass(frozen=True)
class OptionFunctions(PickledByName):
    """The user's functions among the options of `begin`.

    A traced program cannot be pickled. So a pickle holds these functions instead, and they are
    traced again when it is loaded. All instances compare as equal, since their programs already
    tell two states apart. `strategy` is there only for its function `eta`.
    """

    jacobian: Any = dataclasses.field(compare=False)
    preconditioner: Any = dataclasses.field(compare=False)
    strategy: Strategy = dataclasses.field(compare=False)

    @staticmethod
    def of(options: Options) -> "OptionFunctions | None":
        """Return the functions among `options`, or None if there is none."""
        jacobian = options.jacobian if callable(options.jacobian) else None
        eta = getattr(options.strategy, "eta", None)
        if jacobian is None and options.preconditioner is None and eta is None:
            return None
        return OptionFunctions(jacobian, options.preconditioner, LiFukushima(eta=eta))

    def remove_from(self, settings: Settings) -> Settings:
        """Return `settings` without the programs of these functions, for pickling."""
        names = "preconditioner", "eta", *["jacobian"] * (self.jacobian is not None)
        return settings.replace(problem=settings.problem.replace(**dict.fromkeys(names)))

    def trace_into(self, settings: Settings, batch: tuple[int, ...]) -> Settings:
        """Put the programs back into `settings`, for a state with this `batch` shape."""
        system = System.without_f(settings.layout.zeros(), frozenset())
        sparsity = settings.problem.plan.sparsity
        options = Options(
            strategy=self.strategy,
            jacobian=self.jacobian or "auto",
            preconditioner=self.preconditioner,
        )
        traced = trace_option_functions(system, options, sparsity.pattern if sparsity else None)
        traced = jax.tree.map(lambda a: jnp.broadcast_to(a, (*batch, *jnp.shape(a))), traced)
        present = {name: function for name, function in traced.items() if function is not None}
        return settings.replace(problem=settings.problem.replace(**present))
