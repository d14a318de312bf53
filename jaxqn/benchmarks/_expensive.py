"""Black boxes: evaluations on general systems, with noise, and rounds with several workers."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jaxqn
from jaxqn.benchmarks._fitting import ratio_of_calls
from jaxqn.benchmarks._table import show

_ATOL = 1e-8
# The solver was developed on other draws than these.
_FIRST_SEED = 100
_NOISES = 1e-8, 1e-6, 1e-4


class Simulator(NamedTuple):
    f: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray


def simulators(seed: int, sizes: tuple[int, ...] = (3, 6, 14)) -> Iterator[Simulator]:
    """Yield smooth systems with a planted root. In half of them, J is far from the identity."""
    random = np.random.default_rng(seed)
    for n, is_turned, h in itertools.product(
        sizes, (False, True), (np.tanh, np.exp, np.sin, np.square)
    ):
        a, inner, outer = (random.normal(size=s) / n**0.5 for s in ((n, n), (2 * n, n), (n, 2 * n)))
        a += 1.5 * (np.linalg.qr(random.normal(size=(n, n)))[0] if is_turned else np.eye(n))
        root = random.normal(size=n)
        yield Simulator(_planted(a, inner, outer, h, root), root + 0.7 * random.normal(size=n))


def _planted(a: Any, inner: Any, outer: Any, h: Any, root: Any) -> Callable[[Any], np.ndarray]:
    return lambda x: a @ (x - root) + outer @ (h(inner @ x) - h(inner @ root)) / 2


def hard_systems(seed: int) -> Iterator[Simulator]:
    """Yield small systems with products, exponentials, valleys, cubes or plateaus, from afar."""
    random = np.random.default_rng(seed)
    for n, kind in itertools.product((2, 3, 6), range(6)):
        a, b, c = random.normal(size=(3, n, n)) / n**0.5
        turn, root = np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=n)
        g = functools.partial(_hard, kind, a, b, c, turn)
        yield Simulator(functools.partial(_less, g, g(root)), root + 1.5 * random.normal(size=n))


def _hard(kind: int, a: Any, b: Any, c: Any, turn: Any, x: np.ndarray) -> np.ndarray:
    u = turn @ x
    return (
        (a @ x) * (b @ x) + c @ x,
        turn @ np.exp(1.5 * a @ x) + 0.1 * x,
        np.logspace(0, 2, len(x)) * (u - np.r_[0, u[:-1] ** 2] / 2),
        a @ x**3 + b @ x,
        turn @ np.tanh(2 * a @ x) + 0.05 * x,
        u / (1 + (a @ x) ** 2) + 0.3 * b @ x,
    )[kind]


def _less(g: Callable[[Any], np.ndarray], value: np.ndarray, x: np.ndarray) -> np.ndarray:
    return g(x) - value


def with_noise(case: Simulator, size: float) -> Callable[[np.ndarray], np.ndarray]:
    random = np.random.default_rng(0)
    return lambda x: case.f(x) + size * random.normal(size=x.shape)


class _Solved(Exception):
    pass


class _Clock:
    """Counts the calls of F, and those rounds of SciPy's workers, until ‖F‖ is below `target`."""

    def __init__(self, case: Simulator, noise: float = 0.0) -> None:
        self.case, self.noisy, self.target = case, with_noise(case, noise), max(_ATOL, 100 * noise)
        self.points: set[bytes] = set()
        self.saved = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.points.add(x.tobytes())
        if np.linalg.norm(self.case.f(x)) <= self.target:
            raise _Solved
        return self.noisy(x)

    def map(self, f: Callable[..., Any], points: Any) -> list[Any]:
        values = list(map(f, points))
        self.saved += len(values) - 1
        return values

    def rounds(self, solver: Callable[..., Any], **options: Any) -> float:
        try:
            solver(self, self.case.x0, **options)
        except _Solved:
            return len(self.points) - self.saved
        return np.inf


def by_hybr(case: Simulator, noise: float = 0.0) -> float:
    options = {"diag": np.ones(len(case.x0)), "xtol": 0, "eps": noise or None}
    return _Clock(case, noise).rounds(scipy.optimize.root, options=options)


def by_scipy_workers(case: Simulator) -> float:
    clock, tight = _Clock(case), dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return clock.rounds(scipy.optimize.least_squares, workers=clock.map, **tight)


def by_jaxqn(case: Simulator, level: float = 0.0, **options: Any) -> float:
    """Return the evaluations. A success where the true ‖F‖ is far above the noise is an error."""
    sol = jaxqn.solve(jaxqn.blackbox(with_noise(case, level)), case.x0, **options)
    if sol.success and np.linalg.norm(case.f(np.asarray(sol.x))) > max(_ATOL, 1000 * level):
        raise AssertionError(f"False success with noise {level} and {options}: {sol}")
    return int(sol.num_evals) if sol.success else np.inf


def rounds_by_jaxqn(case: Simulator, workers: int, **options: Any) -> float:
    state, rounds = jaxqn.begin(case.x0, workers=workers, **options), 0
    while not state.done:
        state, rounds = (
            jaxqn.tell(state, np.array([*map(case.f, np.array(jaxqn.ask(state)))])),
            rounds + 1,
        )
    return rounds if state.success else np.inf


def _cell(costs: list[float], reference: list[float]) -> str:
    ratio = ratio_of_calls(np.array(costs), np.array(reference))
    return f"{np.isfinite(costs).sum()} at {ratio:.2f}"


def _evaluations(smooth: list[Simulator], hard: list[Simulator]) -> None:
    runs: dict[str, Callable[[Simulator], float]] = {
        "SciPy hybr": by_hybr,
        "jaxqn": functools.partial(by_jaxqn, atol=_ATOL),
        "jaxqn GaySchnabel(0.3)": lambda c: by_jaxqn(c, atol=_ATOL, method=jaxqn.GaySchnabel(0.3)),
    }
    costs = {name: [[*map(run, suite)] for suite in (smooth, hard)] for name, run in runs.items()}
    rows = [[name, *map(_cell, row, costs["SciPy hybr"])] for name, row in costs.items()]
    show(
        "Evaluations, against hybr", ["solver", f"{len(smooth)} smooth", f"{len(hard)} hard"], rows
    )


def _rounds(cases: list[Simulator]) -> None:
    runs: dict[str, Callable[[Simulator], float]] = {
        "jaxqn, 4 workers": lambda case: rounds_by_jaxqn(case, 4, atol=_ATOL),
        "jaxqn, n + 1 workers": lambda case: rounds_by_jaxqn(case, len(case.x0) + 1, atol=_ATOL),
        "the same, default test": lambda case: rounds_by_jaxqn(case, len(case.x0) + 1),
        "SciPy least_squares, n workers": by_scipy_workers,
    }
    hybr = [*map(by_hybr, cases)]
    rows = [[name, _cell([*map(run, cases)], hybr)] for name, run in runs.items()]
    show("Rounds on the smooth systems, against hybr's evaluations", ["solver", "solved"], rows)


def _noise(cases: list[Simulator]) -> None:
    rows = []
    for noise in _NOISES:
        hybr = [by_hybr(case, noise) for case in cases]
        settings: list[dict[str, Any]] = [{"noise": noise}, {"atol": 100 * noise}, {}]
        ours = [[by_jaxqn(case, noise, **given) for case in cases] for given in settings]
        rows.append([f"{noise:g}", *(_cell(costs, hybr) for costs in (hybr, *ours))])
    header = ["noise", "hybr, given eps", "given noise", "given atol", "given neither"]
    show("The smooth systems with noise", header, rows)


def expensive(seeds: int) -> None:
    smooth = [case for seed in range(seeds) for case in simulators(_FIRST_SEED + seed)]
    hard = [case for seed in range(seeds) for case in hard_systems(_FIRST_SEED + seed)]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        _evaluations(smooth, hard)
        _rounds(smooth)
        _noise(smooth)
