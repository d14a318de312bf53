"""Pictures of convergence, of solver comparisons and of a diagnosis. They need matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import jaxqn

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter
except ImportError as error:
    raise ImportError("jaxqn.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "diagnosis", "performance_profile"]

# Curves often coincide, and colour alone would hide all but the last.
_LINE_STYLES = ("-", "--", "-.", ":")
# An axis has room for this many names.
_MOST_LABELS = 40


def convergence(results: Any, *, ax: Axes | None = None) -> Axes:
    """Draw |F| against the evaluations of F.

    Args:
        results: A `Solution` with a trace or a `Trace`, or a sequence of them, or a mapping from
            labels to them. A batch gives a curve for each system.
        ax: The axes to draw on. By default a new figure is made.
    """
    if isinstance(results, Mapping):
        labelled = list(results.items())
    else:
        labelled = [(None, r) for r in (results if isinstance(results, Sequence) else [results])]
    traces: list[Any] = [getattr(result, "trace", result) for _, result in labelled]
    if not traces or not all(isinstance(trace, jaxqn.Trace) for trace in traces):
        raise ValueError("convergence needs one or more traces. Solve with trace=True.")
    ax = ax or plt.subplots(layout="constrained")[1]
    for i, ((label, _), trace) in enumerate(zip(labelled, traces, strict=True)):
        rows = trace.num_evals.shape[-1]
        all_evals = np.reshape(np.asarray(trace.num_evals), (-1, rows))
        all_norms = np.reshape(np.asarray(trace.residual_norm), (-1, rows))
        for lane, (evals, norms) in enumerate(zip(all_evals, all_norms, strict=True)):
            style: dict[str, Any] = {"marker": ".", "color": f"C{i}", "ls": _LINE_STYLES[i % 4]}
            ax.semilogy(
                evals[evals >= 0], norms[evals >= 0], label=None if lane else label, **style
            )
    ax.set(xlabel="evaluations of F", ylabel="‖F‖")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def performance_profile(costs: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Draw Dolan and Moré's profile: the share of problems solved within τ times the least cost.

    Args:
        costs: For each solver, its positive cost on each problem; infinity or NaN for a failure.
        ax: The axes to draw on. By default a new figure is made.
    """
    rows = [np.asarray(row, float) for row in costs.values()]
    if len({row.shape for row in rows}) != 1 or rows[0].ndim != 1 or not rows[0].size:
        raise ValueError("Every solver needs one cost for each of the same problems.")
    table = np.stack(rows)
    table[np.isnan(table)] = np.inf
    if np.any(table <= 0):
        raise ValueError("Costs must be positive. Mark a failure with infinity or NaN.")
    solved = np.isfinite(table)
    ratios = np.divide(table, table.min(axis=0), out=np.full_like(table, np.inf), where=solved)
    end = 1.2 * ratios[solved].max(initial=2)
    taus = np.unique([1, *ratios[solved], end])
    ax = ax or plt.subplots(layout="constrained")[1]
    for i, (label, row) in enumerate(zip(costs, ratios, strict=True)):
        share = np.mean(row[:, None] <= taus, axis=0)
        ax.step(taus, share, where="post", label=label, ls=_LINE_STYLES[i % 4])
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(ScalarFormatter())
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(xlim=(1, end), ylim=(0, 1.02), xlabel="τ", ylabel="share solved within τ × best")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return ax


def diagnosis(result: jaxqn.Diagnosis, *, ax: Axes | None = None) -> Axes:
    """Draw the pattern of the Jacobian, with the faulty equations and unknowns marked.

    Args:
        result: What `jaxqn.diagnose` has returned.
        ax: The axes to draw on. By default a new figure is made.
    """
    if not isinstance(result, jaxqn.Diagnosis):
        raise TypeError(
            f"diagnosis needs the result of jaxqn.diagnose, got {type(result).__name__}."
        )
    ax = ax or plt.subplots(figsize=(7, 7), layout="constrained")[1]
    (m, n), (rows, columns) = result.pattern.shape, result.pattern.nonzero()
    side = np.clip(200 / max(m, n), 0.5, 12)
    ax.plot(columns, rows, "s", color="0.25", markersize=side, markeredgewidth=0)
    marks = (
        ("not finite", result.nonfinite, result.equations, ax.hlines, n, "C3"),
        ("dependent", result.dependent, result.equations, ax.hlines, n, "C1"),
        ("undetermined", result.undetermined, result.unknowns, ax.vlines, m, "C0"),
    )
    for label, faulty, names, draw, length, colour in marks:
        if faulty:
            style: dict[str, Any] = {"colors": colour, "alpha": 0.35, "lw": max(1.4 * side, 2)}
            draw(_places(faulty, names), -0.5, length - 0.5, label=label, **style)
    ax.set_yticks(*_ticks(result.equations, result.nonfinite + result.dependent), fontsize="small")
    ax.set_xticks(*_ticks(result.unknowns, result.undetermined), fontsize="small", rotation=90)
    ax.set(xlim=(-0.5, n - 0.5), ylim=(m - 0.5, -0.5), xlabel="unknowns", ylabel="equations")
    if ax.collections:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def _places(chosen: Sequence[str], names: Sequence[str]) -> list[int]:
    wanted = set(chosen)
    return [i for i, name in enumerate(names) if name in wanted]


def _ticks(names: Sequence[str], faulty: Sequence[str]) -> tuple[list[int], list[str]]:
    """Return one place and name for each stretch of an axis: a faulty one, if there is any."""
    stretch = -(-len(names) // _MOST_LABELS)
    candidates = [*range(0, len(names), stretch), *reversed(_places(faulty, names))]
    places = list({i // stretch: i for i in candidates}.values())
    return places, [names[i] for i in places]
