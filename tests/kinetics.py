"""Two published kinase cascades, with conserved totals."""

import types

import jax.numpy as jnp
import numpy as np


def _saturating(most, half, substrate):
    return most * substrate / (half + substrate)


def _tier(kinase, phosphatase, forms):
    up = _saturating(0.025 * kinase, 15, forms[:2])
    net = up - _saturating(phosphatase, 15, forms[1:])
    return jnp.stack([-net[0], net[0] - net[1], net[1]])


def _oscillating_rates(x):
    net = _saturating(2.5, 10, x[0]) / (1 + x[7] / 9) - _saturating(0.25, 8, x[1])
    return jnp.concatenate(
        [jnp.stack([-net, net]), _tier(x[1], 0.75, x[2:5]), _tier(x[4], 0.5, x[5:])]
    )


# Kholodenko (2000). Its steady state repels.
oscillator = types.SimpleNamespace(
    rates=_oscillating_rates,
    START=np.array([90.0, 10, 280, 10, 10, 280, 10, 10]),
    LAWS=np.eye(3).repeat([2, 3, 3], axis=0),
)

# Huang and Ferrell (1996): the substrate, enzyme, complex and product of each reaction.
_SPECIES = np.array(
    [
        [2, 3, 4, 5, 5, 6, 7, 8, 8, 9],
        [0, 1, 3, 11, 3, 11, 6, 10, 6, 10],
        [12, 13, 14, 19, 15, 18, 16, 21, 17, 20],
        [3, 2, 5, 4, 6, 5, 8, 7, 9, 8],
    ]
)


def _stiff_rates(x, constants):
    substrate, enzyme, bound, product = _SPECIES
    off, on, out = constants.T
    binds, releases = on * x[substrate] * x[enzyme] - off * x[bound], out * x[bound]
    change = jnp.zeros_like(x).at[substrate].add(-binds).at[product].add(releases)
    return change.at[enzyme].add(releases - binds).at[bound].add(binds - releases)


_STIFF_START = np.zeros(22, np.float32)
_STIFF_START[[0, 1, 2, 4, 7, 10, 11]] = 3e-5, 3e-4, 3e-3, 1.2, 1.2, 0.12, 3e-4
_ENZYMES = [0, 12], [1, 13], [10, 20, 21], [11, 18, 19]
cascade = types.SimpleNamespace(
    rates=_stiff_rates,
    START=_STIFF_START,
    LAWS=np.array([np.isin(np.arange(22), members) for members in _ENZYMES], float).T,
)
