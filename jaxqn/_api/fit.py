"""The result of `least_squares`."""

from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.results import _Result
from jaxqn._frontend.options import require_choice
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.layout import Layout
from jaxqn._jax.names import MOST_SHOWN, Names
from jaxqn._jax.pytree import static
from jaxqn._jax.user_trees import KeyOrder, in_key_order, key_order
from jaxqn._solver.least_squares.covariance import Covariance
from jaxqn._solver.state.status import Status

# A printed fit lists this many unknowns.
_MOST_LISTED = 3 * MOST_SHOWN


class Fit(_Result):
    """The result of `least_squares`.

    It has the fields of a `Solution`, in which `x` is the minimum and `residual` is F there.

    Attributes:
        cost: ½‖F‖² or, with a loss ρ, ½ Σ ρ(Fᵢ).
    """

    _messages: ClassVar[dict[Status, str]] = {
        Status.SUCCESS: "A minimum was found.",
        Status.MAX_STEPS: "The budget of steps is spent. Raise max_steps, or give a better start.",
        Status.MAX_EVALS: (
            "The budget of evaluations is spent. Raise max_evals, or give a better start. If x is "
            "very large, the cost may have no minimum."
        ),
        Status.STALLED: (
            "The cost falls no further. With atol, |F| is above it at this minimum. Without, F has "
            "noise, a kink or the edge of its domain here, or a wrong jacobian."
        ),
        Status.PLATEAU: (
            "The descent led onto a plateau or along an asymptote, where the cost is flat and has "
            "no minimum, or rounding hides a direction in which it falls. Try another start, "
            "bounds that keep x away from there, centred and scaled data, or float64."
        ),
    }

    cost: Array | None = None
    _covariance: Covariance | None = None
    # The order of the keys in x0. That of `x` is lost when a fit leaves `jit` or `vmap`.
    _order: KeyOrder = static(default=())
    # The level of noise that differences have measured.
    _noise: Array | None = None

    @property
    @without_debug_modes
    def stderr(self) -> Any:
        """The standard errors, in the structure of x: the square roots of the variances.

        That of a complex entry has those of its real and imaginary parts as its own two parts.
        """
        errors = jnp.where(
            self.success[..., None], cast(Covariance, self._covariance).errors(), jnp.nan
        )
        return in_key_order(self._layout.unflatten(errors), key_order(self.x))

    @without_debug_modes
    def covariance(self, order: str | None = None) -> Array:
        """Return s²(JᵀJ)⁻¹, with s² = 2 cost / (m − rank J), or s = 1 with `absolute_sigma`.

        An unknown that the data do not determine has an infinite variance, and one that is fixed or
        held by a bound has none. Their covariances with the others are zero. After a failure, all
        are NaN.

        Args:
            order: The order of the rows: "given" for that of the keys in x0, or "leaves" for that
                of `jax.tree.leaves(x)`, which sorts them. It is needed only if the two differ.
        """
        places = Names(self._layout).places
        is_imaginary = np.arange(len(places)) >= sum(self._layout.sizes)
        given = np.lexsort([places, is_imaginary])
        if order is not None:
            require_choice("order", order, ("given", "leaves"))
        elif np.any(np.diff(given) < 0):
            raise ValueError(
                "The keys of x0 are not sorted, so the order of the rows must be stated. Use "
                'fit.stderr for errors by name, covariance(order="given") for the order of x0, or '
                'order="leaves" for the sorted one.'
            )
        matrix = cast(Covariance, self._covariance).matrix()
        matrix = matrix[..., given[:, None], given] if order == "given" else matrix
        return jnp.where(self.success[..., None, None], matrix, jnp.nan)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        super().__setstate__({"_order": key_order(fields["x"])} | fields)

    def _measured_noise(self) -> Array | None:
        return self._noise

    @property
    def _layout(self) -> Layout:
        """The layout of one fit's x."""
        batch = np.ndim(self.status)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[batch:], a.dtype), self.x)
        return Layout.of(in_key_order(one, self._order or key_order(self.x)))

    def _shown_rows(self, rows: dict[str, str]) -> dict[str, str]:
        """List each unknown as value ± error, and add the cost and the degrees of freedom."""
        layout, covariance = self._layout, cast(Covariance, self._covariance)
        names = Names(layout)
        entries = np.argsort(names.places[: len(names.all)])[:_MOST_LISTED]
        values, errors = (
            np.concatenate([np.ravel(a) for a in jax.tree.leaves(tree)])
            for tree in (self.x, self.stderr)
        )
        width, lines = max(map(len, names.all[:_MOST_LISTED])), []
        for name, i in zip(names.all, entries, strict=False):
            error = "(held)" if covariance.is_held[i] else f"± {errors[i]:.2g}"
            lines.append(
                f"{name:<{width}} = {values[i]:.6g} {error if self.success else ''}".rstrip()
            )
        if (rest := len(names.all) - len(lines)) > 0:
            lines.append(f"and {rest:,} more")
        freedom = Layout.of(self.residual).size - int(covariance.rank)
        cost = f"{self.cost:.6g}, with {freedom:,} degree{'s' * (freedom != 1)} of freedom"
        return {"status": rows["status"], "x": "\n".join(lines), "cost": cost, "work": rows["work"]}
