"""Black boxes: evaluations on general systems, with noise, and rounds with several workers."""

import contextlib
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


def expensive(seeds: int) -> None:
    cases = [case for seed in range(seeds) for case in simulators(seed)]
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(np.errstate(all="ignore"))
        hybr = [by_hybr(case) for case in cases]
        runs: dict[str, Callable[[Simulator], float]] = {
            "SciPy hybr": by_hybr,
            "jaxqn": lambda case: by_jaxqn(case, atol=_ATOL),
            "jaxqn, 4 workers": lambda case: rounds_by_jaxqn(case, 4, atol=_ATOL),
            "jaxqn, n + 1 workers": lambda case: rounds_by_jaxqn(
                case, len(case.x0) + 1, atol=_ATOL
            ),
            "the same, default test": lambda case: rounds_by_jaxqn(case, len(case.x0) + 1),
            "SciPy least_squares, n workers": by_scipy_workers,
        }
        rows = [[name, _cell([*map(run, cases)], hybr)] for name, run in runs.items()]
        show(f"Rounds on {len(cases)} smooth systems, against hybr", ["solver", "solved"], rows)
        rows = []
        for noise in _NOISES:
            hybr = [by_hybr(case, noise) for case in cases]
            settings: list[dict[str, Any]] = [{"noise": noise}, {"atol": 100 * noise}, {}]
            ours = [[by_jaxqn(case, noise, **given) for case in cases] for given in settings]
            rows.append([f"{noise:g}", *(_cell(costs, hybr) for costs in (hybr, *ours))])
        header = ["noise", "hybr, given eps", "given noise", "given atol", "given neither"]
        show("The same systems with noise", header, rows)
