"""Published problems with constraints or whole numbers. `below` must be ≤ 0, and `zero` = 0.

The g problems are those of Liang and others, "Problem Definitions and Evaluation Criteria for the
CEC 2006 Special Session on Constrained Real-Parameter Optimization". The pressure vessel and the
gear train are Sandgren's (1990), and the spring is Arora's (1989).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Published(NamedTuple):
    minimum: float
    bounds: list
    energy: Callable
    below: Callable | None = None
    zero: Callable | None = None
    integrality: list | None = None


def g01(x):
    a, b, c, d, e, f, g, h, i, j, k, m, _ = x
    pairs = [2 * a + 2 * b + j + k - 10, 2 * a + 2 * c + j + m - 10, 2 * b + 2 * c + k + m - 10]
    return [*pairs, j - 8 * a, k - 8 * b, m - 8 * c, j - 2 * d - e, k - 2 * f - g, m - 2 * h - i]


def g04(x):
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c * c
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def g05(x):
    a, b, c, d = x
    return [
        1000 * (np.sin(-c - 0.25) + np.sin(-d - 0.25)) + 894.8 - a,
        1000 * (np.sin(c - 0.25) + np.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (np.sin(d - 0.25) + np.sin(d - c - 0.25)) + 1294.8,
    ]


def g07_energy(x):
    squares = [1, 4, 1, 2, 5, 7, 2, 1] @ (x[2:] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2
    return x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + squares + 45


def g07(x):
    a, b, c, d, e, f, g, h, i, j = x
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c * c - 7 * d - 120,
        5 * a * a + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a * a + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e * e - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def g08_energy(x):
    a, b = x
    return -(np.sin(2 * np.pi * a) ** 3) * np.sin(2 * np.pi * b) / (a**3 * (a + b))


def g09_energy(x):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f * f + g**4 - 4 * f * g - 10 * f - 8 * g


def g09(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a * a + 3 * b**4 + c + 4 * d * d + 5 * e - 127,
        7 * a + 3 * b + 10 * c * c + d - e - 282,
        23 * a + b * b + 6 * f * f - 8 * g - 196,
        4 * a * a + b * b - 3 * a * b + 2 * c * c + 5 * f - 11 * g,
    ]


def g10(x):
    a, b, c, d, e, f, g, h = x
    return [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * e + b * d - b * g - 1250 * d,
        1250000 + c * e - c * h - 2500 * e,
    ]


def vessel_cost(x):
    shell, head, r, length = x * [0.0625, 0.0625, 1, 1]  # Plates come in sixteenths of an inch.
    return (
        0.6224 * shell * r * length
        + 1.7781 * head * r * r
        + shell**2 * (3.1661 * length + 19.84 * r)
    )


def vessel(x):
    shell, head, r, length = x * [0.0625, 0.0625, 1, 1]
    return [0.0193 * r - shell, 0.00954 * r - head, 1296000 - np.pi * r * r * (length + 4 * r / 3)]


def spring(x):
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


PROBLEMS = {
    "g01": Published(
        -15,
        [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)],
        lambda x: 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum(),
        g01,
    ),
    "g04": Published(
        -30665.5386718,
        [(78, 102), (33, 45)] + [(27, 45)] * 3,
        lambda x: 5.3578547 * x[2] ** 2 + (0.8356891 * x[4] + 37.293239) * x[0] - 40792.141,
        g04,
    ),
    "g05": Published(
        5126.4981096,
        [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
        lambda x: [x[2] - x[3] - 0.55, x[3] - x[2] - 0.55],
        g05,
    ),
    "g06": Published(
        -6961.8138756,
        [(13, 100), (0, 100)],
        lambda x: ((x - [10, 20]) ** 3).sum(),
        lambda x: [100 - ((x - 5) ** 2).sum(), ((x - [6, 5]) ** 2).sum() - 82.81],
    ),
    "g07": Published(24.3062091, [(-10, 10)] * 10, g07_energy, g07),
    "g08": Published(
        -0.0958250414,
        [(0, 10)] * 2,
        g08_energy,
        lambda x: [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2],
    ),
    "g09": Published(680.6300574, [(-10, 10)] * 7, g09_energy, g09),
    "g10": Published(
        7049.2480205,
        [(100, 10000)] + [(1000, 10000)] * 2 + [(10, 1000)] * 5,
        lambda x: x[:3].sum(),
        g10,
    ),
    "g13": Published(
        0.0539498478,
        [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3,
        lambda x: np.exp(x.prod()),
        zero=lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
    ),
    "pressure vessel": Published(
        6059.714335, [(1, 99)] * 2 + [(10, 200)] * 2, vessel_cost, vessel, integrality=[1, 1, 0, 0]
    ),
    "spring": Published(
        0.0126652328,
        [(0.05, 2), (0.25, 1.3), (2, 15)],
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        spring,
    ),
    "gear train": Published(
        2.700857e-12,
        [(12, 60)] * 4,
        lambda x: (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2,
        integrality=[1] * 4,
    ),
}
