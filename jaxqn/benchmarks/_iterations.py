"""The calls that `fixed_point` needs, beside plain iteration, Anderson mixing and SQUAREM."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import norm

import jaxqn
from jaxqn.benchmarks._maps import MAPS, Map
from jaxqn.benchmarks._table import show

ATOL, BUDGET = 1e-8, 20_000
Solver = Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray], Any]


def plain(g: Any, x: np.ndarray) -> None:
    while np.all(np.isfinite(x)):
        x = g(x)


def anderson(g: Any, x: np.ndarray, history: int = 10) -> None:
    """The second kind, by least squares, with no damping and no safeguard."""
    points, images = [x], [g(x)]
    while np.all(np.isfinite(images[-1])):
        residuals = np.subtract(images, points)
        weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1])[0]
        x = images[-1] - weights @ np.diff(images, axis=0)
        points, images = [*points[-history:], x], [*images[-history:], g(x)]


def squarem(g: Any, x: np.ndarray) -> None:
    """Varadhan and Roland's third step length. Its limit grows fourfold while that works."""
    longest = 1.0
    while np.all(np.isfinite(x)):
        twice = g(once := g(x))
        r, v = once - x, twice - 2 * once + x
        length = np.clip(norm(r) / norm(v), 1, longest)
        far = x + 2 * length * r + length**2 * v
        x = g(far)
        if not norm(x - far) <= 1 + norm(twice - once):
            x, longest = twice, max(longest / 4, 1)
        elif length == longest:
            longest *= 4


def ours(g: Any, x: np.ndarray) -> None:
    jaxqn.fixed_point(jaxqn.blackbox(g), x, atol=ATOL)


class _Stop(Exception):
    pass


def cost(solver: Solver, case: Map) -> tuple[float, np.ndarray]:
    """Return the calls until |x - g(x)| <= `ATOL`, or infinity, and the last x."""
    calls, last, met = 0, case[1], False

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal calls, last, met
        image = case[0](x)
        calls, last, met = calls + 1, x.copy(), bool(norm(image - x) <= ATOL)
        if met or calls == BUDGET:
            raise _Stop
        return image

    with contextlib.suppress(_Stop, np.linalg.LinAlgError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver(counted, case[1])
    return calls if met else np.inf, last


def costs(name: str, seed: int, solvers: list[Solver]) -> list[float]:
    """Return the calls of plain iteration and of the `solvers`. They are negative for one that
    ends at another fixed point than it does, where they are isolated."""
    case = MAPS[name](np.random.default_rng(seed))
    runs = [cost(solver, case) for solver in (plain, *solvers)]
    comparable = runs[0][0] < np.inf and name not in ("douglas rachford", "sinkhorn")
    limit = runs[0][1]
    return [-n if comparable and norm(x - limit) > 1e-3 * norm(limit) else n for n, x in runs]


def iterations(seeds: int) -> None:
    table = np.array(
        [[costs(name, seed, [anderson, squarem, ours]) for seed in range(seeds)] for name in MAPS]
    )

    def cell(calls: np.ndarray) -> str:
        right = calls[(calls > 0) & (calls < np.inf)]
        lost = f" ({len(calls) - len(right)} lost)" * (len(right) < len(calls))
        return (f"{np.exp(np.log(right).mean()):.0f}" if len(right) else "") + lost

    show(
        f"Calls of g to |x - g(x)| <= {ATOL:g}: the geometric mean of {seeds} draws. One is lost "
        "if it fails, or ends\nat another fixed point than plain iteration",
        ["map", "n", "plain", "Anderson(10)", "SQUAREM", "fixed_point"],
        [
            [name, build(np.random.default_rng(0))[1].size, *map(cell, calls.T)]
            for (name, build), calls in zip(MAPS.items(), table, strict=True)
        ],
    )
    for column, name in enumerate(("plain iteration", "Anderson", "SQUAREM")):
        every = table[..., 3] / table[..., column]
        ratios = every[(every > 0) & (every < np.inf) & (table[..., 3] > 0)]
        mean = np.exp(np.log(ratios).mean())
        print(f"Against {name}: {mean:.2f} in the geometric mean, and {ratios.max():.2f} at worst")
