"""What the families share."""

from typing import Any, NamedTuple

import jax
import numpy as np


class Verdicts(NamedTuple):
    """One flag for each problem.

    Attributes:
        has_answer: The problem has an answer.
        success: The function reported one.
        is_right: What it returned is one.
    """

    has_answer: Any
    success: Any
    is_right: Any

    def counts(self) -> dict[str, int]:
        has_answer, success, is_right = np.broadcast_arrays(*map(np.asarray, self))
        flags = {
            "problems": np.ones_like(success),
            "with an answer": has_answer,
            "successes": success,
            "false successes": success & ~(has_answer & is_right),
        }
        return {name: int(flag.sum()) for name, flag in flags.items()}


def log_uniform(random: np.random.Generator, low: float, high: float, shape: Any) -> np.ndarray:
    """Return numbers from 10^low to 10^high."""
    return 10 ** random.uniform(low, high, shape)


def typed(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda a: np.asarray(a, dtype), tree)


def eps(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)
