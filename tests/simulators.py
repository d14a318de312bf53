"""Functions that worker processes can import without JAX."""

import numpy as np

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=20)


def smooth(x, load=1.0):
    return 2 * np.roll(x, 1) + np.sin(x) - load * np.arange(len(x))


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - Y


def refuse(x):
    raise LookupError("no licence")
