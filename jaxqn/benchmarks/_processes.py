"""Measurements in processes of their own."""

import concurrent.futures
import multiprocessing
import platform
import sys
from collections.abc import Callable
from typing import Any

import jax


def peak_memory() -> str:
    """Return the device's peak or, on a CPU, that of the whole process."""
    if stats := jax.devices()[0].memory_stats():
        return f"{stats['peak_bytes_in_use'] / 1e9:.2f} GB"
    if sys.platform == "win32":
        return "unknown"
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB"


def _in_float64(function: Callable[..., Any], *args: Any) -> Any:
    with jax.enable_x64(True):
        return function(*args)


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Peak memory can only rise within a process, so each measurement gets its own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_in_float64, function, *args).result()


def machine() -> str:
    return f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {platform.machine()}"
