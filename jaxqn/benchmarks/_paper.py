"""The experiment in section 5 of Burdakov and Kamandi."""

import itertools
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jaxqn
from jaxqn import plot, problems
from jaxqn.benchmarks._table import show

METHODS = {
    "QN1": "broyden",
    "QN2": "gay-schnabel",
    "QN3": "multipoint-secant",
    "QN4": "interpolation",
}
_STARTS = {"identity": "B₀ = I", "finite-difference": "B₀ by finite differences"}


def run(suite: list[problems.Problem], method: str, jacobian: str) -> np.ndarray:
    """Return for each problem the steps and evaluations (infinite if it fails) and damped steps."""
    # One black box for all problems, so that those of one size share a compilation.
    f = jaxqn.blackbox(np.errstate(all="ignore")(lambda x, which: suite[which].f(x)))
    settings: dict[str, Any] = {"strategy": jaxqn.LiFukushima(), "atol": 1e-10, "rtol": 1e-10}
    solve = jax.jit(
        lambda x0, which: jaxqn.solve(
            f, x0, which, method=method, jacobian=jacobian, max_steps=500, trace=True, **settings
        )
    )
    rows = []
    for which, problem in enumerate(suite):
        sol = solve(problem.x0, which)
        costs = (sol.num_steps, sol.num_evals) if sol.success else (np.inf, np.inf)
        rows.append((*costs, np.sum(np.asarray(sol.trace.theta) < 1)))
    return np.array(rows, float)


def report(title: str, suite: list[problems.Problem], results: dict[str, np.ndarray]) -> None:
    def cell(row: np.ndarray) -> str:
        return f"{row[0]:.0f} / {row[1]:.0f}" if np.isfinite(row[0]) else "fails"

    tables = list(results.values())
    rows: list[list[Any]] = [
        [p.name, p.n, *(cell(table[i]) for table in tables)] for i, p in enumerate(suite)
    ]
    evals = np.array([table[:, 1] for table in tables])
    solved = np.isfinite(evals)
    common = evals[:, solved.all(axis=0)]
    rows += [
        ["solved", "", *solved.sum(axis=1)],
        ["fewest evaluations, or tied", "", *np.sum(solved & (evals == evals.min(axis=0)), axis=1)],
        [
            f"mean evaluations on the {common.shape[1]} that all solve",
            "",
            *np.exp(np.log(common).mean(axis=1)).round(1),
        ],
        ["runs with some θ ≠ 1", "", *(np.count_nonzero(table[:, 2]) for table in tables)],
    ]
    show(
        f"{title}: iterations / evaluations (means are geometric)", ["problem", "n", *results], rows
    )


def main(output: Path) -> None:
    suite = problems.paper22()
    output.mkdir(parents=True, exist_ok=True)
    results: dict[str, dict[str, np.ndarray]] = {start: {} for start in _STARTS}
    for start, label in tqdm(list(itertools.product(_STARTS, METHODS)), leave=False):
        results[start][label] = run(suite, METHODS[label], start)
    for start, title in _STARTS.items():
        report(title, suite, results[start])
    for column, name in enumerate(("iterations", "evaluations")):
        figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
        for ax, (start, title) in zip(axes, _STARTS.items(), strict=True):
            costs = {label: table[:, column] for label, table in results[start].items()}
            plot.performance_profile(costs, ax=ax).set_title(f"{name.capitalize()}, {title}")
        path = output / f"profile-{name}.png"
        figure.savefig(path, dpi=100)
        plt.close(figure)
        print(f"Wrote {path}")
