"""False successes and missed roots of the default test, judged in extended precision."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jaxqn
from jaxqn.benchmarks._table import show

Data = dict[str, Any]

# Systems in one compiled call.
_BATCH = 2500
# cos x = x here.
_DOTTIE = np.longdouble("0.739085133215160641655312087673873")
# An error of this many epsilons is rounding, so the root has been reached.
_REACHED = 8
_DTYPES = np.float64, np.float32
# The options of each setting, and its solves as a share of the default's.
_SETTINGS: dict[str, tuple[dict[str, Any], float]] = {
    "autodiff": ({}, 1),
    "differences": ({"jacobian": "finite-difference"}, 0.1),
    "limited memory": ({"limited_memory": True}, 0.02),
    "Newton()": ({"strategy": jaxqn.Newton()}, 0.25),
    "Newton(), differences": ({"strategy": jaxqn.Newton(), "jacobian": "finite-difference"}, 0.05),
}


@dataclasses.dataclass(frozen=True)
class Family:
    """Random systems. The functions take NumPy or JAX arrays, with any leading axes.

    Attributes:
        draw: Maps a generator, a count and a dtype to starts and data.
        error: The oracle: how far x is from being a root, relative to what matters there.
        share: Its part of the benchmark.
    """

    draw: Callable[[np.random.Generator, int, Any], tuple[np.ndarray, Data]]
    f: Callable[[Any, Data], Any]
    error: Callable[[np.ndarray, Data], np.ndarray]
    share: float

    def scaled(self, x: Any, p: Data) -> Any:
        return p["rows"] * self.f(x / p["units"], p)

    def sample(self, seed: int, count: int, dtype: Any) -> tuple[np.ndarray, Data]:
        """Draw systems, and in two of three give one unknown or one equation an extreme unit."""
        random = np.random.default_rng(seed)
        x0, p = self.draw(random, count, dtype)
        orders = p.pop("orders")
        extreme = 10 ** random.uniform(-orders, orders, (count, 1))
        chosen = random.integers(3 * x0.shape[1], size=(count, 1)) - np.arange(x0.shape[1])
        p["units"] = p.get("units", 1) * np.where(chosen == 0, extreme, 1)
        p["rows"] = p.get("rows", 1) * np.where(chosen == x0.shape[1], extreme, 1)
        return jax.tree.map(lambda a: a.astype(dtype), (x0 * p["units"], p))

    def errors(self, x: Any, p: Data) -> np.ndarray:
        x, p = jax.tree.map(lambda a: np.asarray(a).astype(np.longdouble), (x, p))
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.error(x / p["units"], p), nan=np.inf)


def _times(matrix: Any, v: Any) -> Any:
    return (matrix * v[..., None, :]).sum(-1)


def _draw_equilibria(random: np.random.Generator, count: int, dtype: Any) -> tuple[Any, Data]:
    """Three components, and three complexes of two each, at 1e-14 to 1."""
    root, pairs = 10 ** random.uniform(-14, 0, (count, 6)), random.integers(3, size=(2, count, 3))
    left, right = np.eye(3)[pairs]
    free, bound = root[:, :3], root[:, 3:]
    p = {"left": left, "right": right, "orders": 4 if dtype == np.float32 else 60}
    p["constants"] = _times(left, free) * _times(right, free) / bound
    p["tiny"] = np.full((count, 1), np.finfo(dtype).tiny)
    p["totals"] = free + _times((left + right).mT, bound)
    distance = random.choice([0.3, 1, 3], (count, 1))
    return root * 10 ** (distance * random.uniform(-1, 1, root.shape)), p


def _equilibrium_terms(x: Any, p: Data) -> tuple[Any, Any]:
    xp, free, bound = x.__array_namespace__(), x[..., :3], x[..., 3:]
    products = _times(p["left"], free) * _times(p["right"], free)
    amounts = free + _times((p["left"] + p["right"]).mT, bound)
    return xp.concat([products, amounts], axis=-1), xp.concat(
        [p["constants"] * bound, p["totals"]], axis=-1
    )


def _equilibrium(x: Any, p: Data) -> Any:
    ours, wanted = _equilibrium_terms(x, p)
    return ours - wanted


def _equilibrium_error(x: np.ndarray, p: Data) -> np.ndarray:
    # The solver is told zero if both terms underflow.
    residual = np.abs(_equilibrium(x, p)) - 2 * p["tiny"] / np.minimum(p["rows"], 1)
    return np.max(residual / sum(_equilibrium_terms(np.abs(x), p)), axis=-1)


def _draw_noisy(random: np.random.Generator, count: int, dtype: Any) -> tuple[Any, Data]:
    """Entries that are zero by symmetry, and start at zero, at its noise or elsewhere."""
    rotation = np.linalg.qr(random.normal(size=(count, 8, 8)))[0]
    mask = np.arange(8) < random.integers(1, 8, (count, 1))
    others = random.choice([0, np.finfo(dtype).eps, 1], (count, 1))
    x0 = random.uniform(0.3, 1.2, mask.shape) * np.where(mask, 1, others)
    return x0, {"rotation": rotation, "mask": mask, "orders": 15 if dtype == np.float32 else 100}


def _noisy(x: Any, p: Data) -> Any:
    field = p["mask"] * x.__array_namespace__().cos(x)
    return x - _times(p["rotation"].mT, _times(p["rotation"], field))


def _noisy_error(x: np.ndarray, p: Data) -> np.ndarray:
    return np.max(np.abs(x - _DOTTIE * p["mask"]), axis=-1)


def _draw_traps(random: np.random.Generator, count: int, dtype: Any) -> tuple[Any, Data]:
    """Cubic systems in any units. In five of eight, the last equation cannot be met."""
    spread = random.choice([0, 1, 3], (count, 1))

    def scales(orders: int) -> np.ndarray:
        common = random.uniform(-orders, orders, (count, 1))
        return 10 ** (spread * random.uniform(-1, 1, (count, 4)) + common)

    p: Data = {"matrix": random.normal(size=(count, 4, 4)), "root": random.normal(size=(count, 4))}
    p |= {"rows": scales(8), "units": scales(4), "kind": np.arange(count) % 8}
    # A much smaller gap is lost in the rounding of terms of size 100.
    p["gap"] = 10 ** random.uniform(np.log10(100 * np.finfo(dtype).eps ** 0.5), 1, count)
    p["edge"] = random.choice([3.0, np.inf], count)
    orders = 15 if dtype == np.float32 else 100
    return p["root"] + random.uniform(-1.5, 1.5, (count, 4)), p | {"orders": orders}


def _trap(x: Any, p: Data) -> Any:
    xp, d, gap = x.__array_namespace__(), x - p["root"], p["gap"]
    value = _times(p["matrix"], d) + 0.3 * d**3
    last = value[..., -1]
    kinds = [last, last, xp.tanh(last), last**2 + gap, xp.exp(-(last**2)), xp.sin(last) + 1 + gap]
    kinds += [value[..., 0] + gap, xp.sign(last) * gap + (last == 0) + last]
    last = xp.select([p["kind"] == kind for kind in range(8)], kinds)
    inside = xp.max(xp.abs(d), axis=-1) < p["edge"]
    return xp.where(
        inside[..., None], xp.concat([value[..., :-1], last[..., None]], axis=-1), xp.nan
    )


def _trap_error(x: np.ndarray, p: Data) -> np.ndarray:
    size = np.abs(x) + np.abs(p["root"])
    terms = _times(np.abs(p["matrix"]), size) + (x - p["root"]) ** 2 * size
    return np.where(p["kind"] < 3, np.max(np.abs(_trap(x, p)) / terms, axis=-1), np.inf)


FAMILIES = {
    "mass action": Family(_draw_equilibria, _equilibrium, _equilibrium_error, 0.64),
    "zeros with noise": Family(_draw_noisy, _noisy, _noisy_error, 0.32),
    # A failure costs twenty times the evaluations of a success.
    "mostly rootless": Family(_draw_traps, _trap, _trap_error, 0.04),
}


@functools.cache
def _solver(family: Family, **options: Any) -> Callable[..., jaxqn.Solution]:
    return jax.jit(jax.vmap(functools.partial(jaxqn.solve, family.scaled, **options)))


def tally(family: Family, dtype: Any, seed: int, count: int, **options: Any) -> dict[str, int]:
    """Solve `count` systems, and count the verdicts by what the oracle says."""
    x0, p = family.sample(seed, count, dtype)
    sol, eps = _solver(family, **options)(x0, p), np.finfo(dtype).eps
    error, success = family.errors(sol.x, p), np.asarray(sol.success)
    limit = np.asarray(sol.status) == jaxqn.Status.PRECISION_LIMIT
    flags = {
        "solves": np.ones(count, bool),
        "successes": success,
        "false successes": success & (error > eps**0.5),
        "missed roots": ~success & (error <= _REACHED * eps),
        "PRECISION_LIMIT far from a root": limit & (error > eps**0.25),
    }
    return {name: int(flag.sum()) for name, flag in flags.items()}


def verdicts(solves: int) -> None:
    rows = []
    for (name, family), setting, dtype in itertools.product(FAMILIES.items(), _SETTINGS, _DTYPES):
        options, share = _SETTINGS[setting]
        batches = max(round(solves * share * family.share / 2 / _BATCH), 1)
        counts = [
            tally(family, dtype, seed, _BATCH, **options)
            for seed in tqdm(range(batches), name, leave=False)
        ]
        totals = (f"{sum(count[key] for count in counts):,}" for key in counts[0])
        rows.append([name, setting, dtype.__name__, *totals])
    show("Verdicts of the default test", ["systems", "setting", "dtype", *counts[0]], rows)
