"""The functions among the options of `begin`. A pickle holds these, as it cannot hold programs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._base.pickling import Named
from jaxqn._flat.system import System
from jaxqn._planning.call import staged_functions
from jaxqn._planning.options import Options
from jaxqn._solver.settings import Settings
from jaxqn._solver.strategies import LiFukushima, Strategy


@dataclasses.dataclass(frozen=True)
class Sources(Named):
    """All are equal, since the programs that they gave tell two states apart."""

    jacobian: Any = dataclasses.field(compare=False)
    preconditioner: Any = dataclasses.field(compare=False)
    strategy: Strategy = dataclasses.field(compare=False)

    @staticmethod
    def of(options: Options) -> "Sources | None":
        jacobian = options.jacobian if callable(options.jacobian) else None
        eta = getattr(options.strategy, "eta", None)
        if jacobian is None and options.preconditioner is None and eta is None:
            return None
        return Sources(jacobian, options.preconditioner, LiFukushima(eta=eta))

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
        staged = staged_functions(system, options, sparsity.pattern if sparsity else None)
        staged = jax.tree.map(lambda a: jnp.broadcast_to(a, (*batch, *jnp.shape(a))), staged)
        present = {name: function for name, function in staged.items() if function is not None}
        return settings.replace(problem=settings.problem.replace(**present))
