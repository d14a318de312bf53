"""The table of verdicts for the public functions other than `solve`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import tqdm

import jaxqn
from jaxqn.benchmarks._families import (
    all_roots,
    equilibria,
    fixed_points,
    minima,
    scalar,
    steady_states,
)
from jaxqn.benchmarks._families.common import Verdicts
from jaxqn.benchmarks._table import show

Family = Callable[[np.random.Generator, int, Any], Verdicts]

# For each function, its families, and their problems as a share of the solves of `solve`.
FAMILIES: dict[str, dict[Family, float]] = {
    "solve_scalar": {scalar.fading: 0.1, scalar.steep: 0.1},
    "fixed_point": {fixed_points.kinks: 0.002, fixed_points.drifts: 0.001},
    "steady_state": {
        steady_states.enzyme_cycles: 0.002,
        steady_states.fed_pairs: 0.001,
        steady_states.oscillators: 0.0005,
        steady_states.repelling_states: 0.002,
    },
    "find_roots": {all_roots.products: 0.001},
    "least_squares": dict.fromkeys(minima.FAMILIES, 0.002),
    "complementarity": dict.fromkeys([*equilibria.CLASSICS, equilibria.degenerate], 0.0005),
}
# The fewest problems of a family, so that each of its kinds occurs.
_FEWEST = 20


def verdicts_by_function(solves: int) -> None:
    rows = []
    cases = [(name, *pair) for name, families in FAMILIES.items() for pair in families.items()]
    for name, family, share in tqdm(cases, "families", leave=False):
        for dtype in (np.float64, np.float32):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jaxqn.ConvergenceWarning)
                count = max(round(solves * share), _FEWEST)
                counts = family(np.random.default_rng(0), count, dtype).counts()
            totals = (f"{total:,}" for total in counts.values())
            rows.append([name, family.__name__.replace("_", " "), dtype.__name__, *totals])
    show("Verdicts of the other functions", ["function", "family", "dtype", *counts], rows)
