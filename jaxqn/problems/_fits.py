"""Residuals of the least-squares problems that are not among the square systems.

Formulas and data are from Moré, Garbow and Hillstrom, Testing unconstrained optimization software,
ACM TOMS 7 (1981). A function that takes `m` has that many residuals.
"""

import numpy as np

from jaxqn.problems._systems import Vector

# fmt: off
_BARD = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]
_KOWALIK_OSBORNE = [
    [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625],
    [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246],
]
_MEYER = [
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307,
    2872,
]
# In thousandths.
_OSBORNE_1 = [
    844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603, 580, 558, 538,
    522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411, 406,
]
_OSBORNE_2 = [
    1366, 1191, 1112, 1013, 991, 885, 831, 847, 786, 725, 746, 679, 608, 655, 616, 606, 602, 626,
    651, 724, 649, 649, 694, 644, 624, 661, 612, 558, 533, 495, 500, 423, 395, 375, 372, 391, 396,
    405, 428, 429, 523, 562, 607, 653, 672, 708, 633, 668, 645, 632, 591, 559, 597, 625, 739, 710,
    729, 720, 636, 581, 428, 292, 162, 98, 54,
]
# fmt: on


def _like(x: Vector, values: Vector) -> Vector:
    return np.asarray(values, x.dtype)


def linear_full_rank(x: Vector, m: int) -> Vector:
    return x.__array_namespace__().pad(x, (0, m - x.size)) - 2 * x.sum() / m - 1


def linear_rank_one(x: Vector, m: int) -> Vector:
    return _like(x, range(1, m + 1)) * (_like(x, range(1, x.size + 1)) * x).sum() - 1


def linear_rank_one_with_zeros(x: Vector, m: int) -> Vector:
    return _like(x, [*range(m - 1), 0]) * (_like(x, range(2, x.size)) * x[1:-1]).sum() - 1


def freudenstein_roth(x: Vector) -> Vector:
    a, b = x
    rows = [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]
    return x.__array_namespace__().stack(rows)


def bard(x: Vector) -> Vector:
    u = _like(x, range(1, 16))
    return _like(x, _BARD) - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def kowalik_osborne(x: Vector) -> Vector:
    u, y = _like(x, _KOWALIK_OSBORNE)
    return y - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def meyer(x: Vector) -> Vector:
    t = _like(x, range(50, 130, 5))
    return x[0] * x.__array_namespace__().exp(x[1] / (t + x[2])) - _like(x, _MEYER)


def watson_residuals(x: Vector) -> Vector:
    xp, powers = x.__array_namespace__(), np.vander(np.arange(1, 30) / 29, x.size, increasing=True)
    slopes = (_like(x, powers[:, :-1] * np.arange(1, x.size)) * x[1:]).sum(1)
    values = (_like(x, powers) * x).sum(1)
    return xp.concatenate([slopes - values**2 - 1, xp.stack([x[0], x[1] - x[0] ** 2 - 1])])


def box(x: Vector, m: int) -> Vector:
    exp, t = x.__array_namespace__().exp, _like(x, range(1, m + 1)) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def jennrich_sampson(x: Vector, m: int) -> Vector:
    exp, i = x.__array_namespace__().exp, _like(x, range(1, m + 1))
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def brown_dennis(x: Vector, m: int) -> Vector:
    t = _like(x, range(1, m + 1)) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osborne_1(x: Vector) -> Vector:
    exp, t = x.__array_namespace__().exp, _like(x, range(0, 330, 10))
    return _like(x, _OSBORNE_1) / 1000 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def osborne_2(x: Vector) -> Vector:
    exp, t = x.__array_namespace__().exp, _like(x, range(65)) / 10
    peaks = sum(x[k] * exp(-((t - x[k + 7]) ** 2) * x[k + 4]) for k in (1, 2, 3))
    return _like(x, _OSBORNE_2) / 1000 - x[0] * exp(-t * x[4]) - peaks
