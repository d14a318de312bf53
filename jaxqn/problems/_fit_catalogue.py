"""The runs of MINPACK's test driver for least squares."""

import functools
from typing import Any

import numpy as np

from jaxqn.problems import _fits, _systems
from jaxqn.problems._catalogue import Problem, get

# For each problem: its function, m if that takes it, the start, and how many of the start factors
# 1, 10 and 100 are run.
_RUNS: tuple[tuple[Any, int | None, Any, int], ...] = (
    *((_fits.linear_full_rank, m, np.ones(5), 1) for m in (10, 50)),
    *((_fits.linear_rank_one, m, np.ones(5), 1) for m in (10, 50)),
    *((_fits.linear_rank_one_with_zeros, m, np.ones(5), 1) for m in (10, 50)),
    (_systems.rosenbrock, None, get("rosenbrock").x0, 3),
    (_systems.helical_valley, None, get("helical_valley").x0, 3),
    (_systems.powell_singular, None, get("powell_singular").x0, 3),
    (_fits.freudenstein_roth, None, (0.5, -2), 3),
    (_fits.bard, None, np.ones(3), 3),
    (_fits.kowalik_osborne, None, (0.25, 0.39, 0.415, 0.39), 3),
    (_fits.meyer, None, (0.02, 4000, 250), 2),
    *((_fits.watson_residuals, None, np.zeros(n), 3) for n in (6, 9, 12)),
    (_fits.box, 10, (0, 10, 20), 1),
    (_fits.jennrich_sampson, 10, (0.3, 0.4), 1),
    (_fits.brown_dennis, 20, (25, 5, -5, -1), 3),
    (_systems.chebyquad, 8, get("chebyquad", 1).x0, 3),
    *((_systems.chebyquad, None, get("chebyquad", n).x0, 1) for n in (8, 9, 10)),
    (_systems.brown_almost_linear, None, np.full(10, 0.5), 3),
    *((_systems.brown_almost_linear, None, np.full(n, 0.5), 1) for n in (30, 40)),
    (_fits.osborne_1, None, (0.5, 1.5, -1, 0.01, 0.02), 1),
    (_fits.osborne_2, None, (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5), 1),
)


def least_squares53() -> list[Problem]:
    """Return 53 runs on the 18 least-squares problems of Moré, Garbow and Hillstrom.

    Their sizes and starts are those of MINPACK's test driver. The f of each returns its residuals.
    """
    problems = []
    for function, m, start, runs in _RUNS:
        f, x0 = function if m is None else functools.partial(function, m=m), np.array(start, float)
        for factor in (1, 10, 100)[:runs]:
            moved = factor * (x0 if x0.any() or factor == 1 else np.ones_like(x0))
            problems.append(Problem(function.__name__, f, moved, factor))
    return problems
