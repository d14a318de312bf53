"""The progress bar of `solve_batch`."""

import functools
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.sharding import varying_axes

# The open bar for each size of batch. A compiled solve may run many times, so it cannot own its
# bar.
_BARS: dict[int, Any] = {}


def require_tqdm() -> None:
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm. Install it with: pip install tqdm")


def progress_bar(total: int, systems: Any = None) -> Any:
    """Return a tqdm bar for `total` systems, which wraps the iterable `systems` if that is
    given."""
    from tqdm.auto import tqdm

    return tqdm(systems, total=total, desc="solve_batch", unit=" systems")


def report(done: Array, size: int, total: int, result: Array) -> None:
    """From within a compiled program, show that `done` of this device's `size` systems are solved.

    The callback depends on `result`, so that it waits for that. With several devices, the first one
    reports for all `total` systems.
    """
    axes = tuple(sorted(varying_axes(result)))
    speaks = lax.axis_index(axes) == 0 if axes else jnp.bool_(True)
    jax.debug.callback(functools.partial(_show, size, total), done, speaks, result[0])


def _show(size: int, total: int, done: Array, speaks: Array, _: Array) -> None:
    if not speaks:
        return
    if total not in _BARS:
        _BARS[total] = progress_bar(total)
    bar = _BARS[total]
    bar.update(int(done) * total // size - bar.n)
    if int(done) == size:
        _BARS.pop(total).close()
