"""The text of a result: its `message`, and what `print` shows."""

import collections
from typing import Any

import jax
import numpy as np

from jaxqn._frontend.planning import DENSE_SIZE
from jaxqn._jax.layout import Layout
from jaxqn._jax.names import Names, shortened
from jaxqn._jax.tracing.traced_function import is_traced
from jaxqn._jax.user_trees import user_map
from jaxqn._solver.state.status import Status

_LARGE = (
    "A system of this size may need a preconditioner, or its pattern as sparsity where that "
    "cannot be detected."
)


def message(result: Any) -> str:
    """Return the message of the result's status or, for a batch, a line for each status in it."""
    if np.ndim(result.status) == 0:
        return _explained(result, Status(int(result.status)))
    total = np.size(result.status)
    return "\n".join(f"{n} of {total}: {_explained(result, s)}" for s, n in _tally(result.status))


def _explained(result: Any, status: Status) -> str:
    """Return the message of `status`. That of a failure begins with any noise that was found."""
    levels, text = result._measured_noise(), _with_remedies(result, status)
    level = 0 if levels is None else np.max(np.asarray(levels)[np.asarray(result.status) == status])
    if status <= 0 or not level > 0:
        return text
    return f"F is noisy: errors of about {level:.1g} were measured in it. {text}"


def _with_remedies(result: Any, status: Status) -> str:
    """Return the message of `status`, with the remedies that suit this result's dtype and size."""
    if status in result._messages:
        return result._messages[status]
    leaves = jax.tree.leaves(result.x)
    if status == Status.NONFINITE_START and (names := _nonfinite_equations(result)):
        return f"{status.message} NaN or infinite: {shortened(names)}."
    if status == Status.PRECISION_LIMIT and any(np.finfo(a.dtype).bits < 64 for a in leaves):
        return f"{status.message} Using float64 does that."
    unknowns = sum(np.size(leaf) for leaf in leaves) // np.size(result.status)
    if status in (Status.STALLED, Status.MAX_EVALS) and unknowns > DENSE_SIZE:
        return f"{status.message} {_LARGE}"
    return status.message


def _nonfinite_equations(result: Any) -> tuple[str, ...]:
    """Name the equations that are not finite in some system, unless each system has only one."""
    failed = np.asarray(result.status) == Status.NONFINITE_START
    flags = user_map(lambda a: ~np.isfinite(np.asarray(a)[failed]).all(axis=0), result.residual)
    if isinstance(flags, np.generic):
        return ()
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(flags)])
    return Names(Layout.of(flags)).of(np.flatnonzero(flat))


def _tally(statuses: Any) -> list[tuple[Status, int]]:
    """Return each status that occurs, with its count."""
    counts = collections.Counter(np.ravel(statuses).tolist())
    return [(Status(code), count) for code, count in sorted(counts.items())]


def summary(result: Any) -> str:
    name, shown = type(result).__name__, jax.tree.leaves((result.x, result.residual, result.status))
    if is_traced(shown) or not all(
        isinstance(a, np.ndarray | np.generic | jax.Array) for a in shown
    ):
        return f"{name}(x={result.x!r}, status={result.status!r})"
    rows = (
        _batch_rows(result) if np.ndim(result.status) else result._shown_rows(_single_rows(result))
    )
    rows = {label: text.replace("\n", "\n" + 11 * " ") for label, text in rows.items()}
    return "\n".join([name, *(f"  {label:<9}{text}" for label, text in rows.items())])


def _single_rows(result: Any) -> dict[str, str]:
    return {
        "status": f"{Status(int(result.status)).name}: {result.message}",
        "x": _brief(result.x),
        "|F|": f"{_norms(result):.3g}",
        "work": (
            f"{result.num_steps} steps, {result.num_evals} evaluations, "
            f"{result.num_jacobians} Jacobians"
        ),
    }


def _batch_rows(result: Any) -> dict[str, str]:
    rows = {"batch": " x ".join(map(str, np.shape(result.status))) + " systems"}
    if np.size(result.status):
        evals = np.asarray(result.num_evals)
        rows["status"] = ", ".join(f"{n} {status.name}" for status, n in _tally(result.status))
        rows["x"] = str(jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", result.x))
        rows["|F|"] = f"median {np.median(_norms(result)):.3g}, most {_norms(result).max():.3g}"
        rows["work"] = f"median {np.median(evals):g} evaluations, most {evals.max()}"
    return rows


def _norms(result: Any) -> Any:
    """Return ‖F‖ for each system, without overflow."""
    batch = np.shape(result.status)
    entries = [np.abs(np.asarray(a)).reshape(*batch, -1) for a in jax.tree.leaves(result.residual)]
    return np.hypot.reduce(np.concatenate(entries, axis=-1), axis=-1)


def _brief(tree: Any) -> str:
    """Return a pytree of arrays as one short line."""

    def line(array: Any) -> str:
        array = np.ravel(array) if np.size(array) > 8 else np.asarray(array)
        return " ".join(np.array2string(array, threshold=8, edgeitems=3).split())

    return str(user_map(line, tree)).replace("'", "")
