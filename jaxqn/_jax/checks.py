"""Checks of the user's settings, and warnings. A setting is checked only if its value is known."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], wanted: str) -> None:
    """Raise an error unless `value` is real and `holds(value)` is true in every entry.

    The message says that `name` must be `wanted`. A traced value cannot be checked, and passes.
    """
    if isinstance(value, jax.core.Tracer):
        return
    known = np.asarray(value)
    if known.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if not np.all(holds(known)):
        raise ValueError(f"{name} must be {wanted}, got {value}.")


def require_fraction(name: str, value: Any) -> None:
    require(name, value, lambda v: (v > 0) & (v < 1), "in the open interval (0, 1)")


def require_positive(name: str, value: Any) -> None:
    require(name, value, lambda v: v > 0, "positive")


def require_size(name: str, value: Any) -> None:
    """Raise unless `value` is a positive integer that can fix an array's shape."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} fixes a shape, so it must be a Python integer, got {value!r}.")
    require_positive(name, value)


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")


def require_pair(name: str, value: Any) -> None:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError(f"{name} must be a pair (lower, upper), got {value!r}.")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points to the user's line, the first one outside our private modules."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxqn._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
