"""Ten standard functions, shifted, and rotated where the bounds do not define the minimum.

Each has its minimum 0 at z = 0, where z = R(x − shift), and is written once for NumPy and JAX.
"""

import numpy as np
from scipy.stats import special_ortho_group


def sphere(z, xp):
    return (z**2).sum()


def ellipsoid(z, xp):
    return (np.logspace(0, 6, len(z)) * z**2).sum()


def zakharov(z, xp):
    weighted = (0.5 * np.arange(1, len(z) + 1) * z).sum()
    return (z**2).sum() + weighted**2 + weighted**4


def rosenbrock(z, xp):
    return (100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2).sum()


def rastrigin(z, xp):
    return (z**2 + 10 - 10 * xp.cos(2 * np.pi * z)).sum()


def ackley(z, xp):
    ripple = xp.exp(xp.cos(2 * np.pi * z).mean())
    return 20 + np.e - 20 * xp.exp(-0.2 * xp.sqrt((z**2).mean())) - ripple


def griewank(z, xp):
    return 1 + (z**2).sum() / 4000 - xp.cos(z / np.sqrt(np.arange(1, len(z) + 1))).prod()


def levy(z, xp):
    w = 1 + z / 4
    middle = ((w[:-1] - 1) ** 2 * (1 + 10 * xp.sin(np.pi * w[:-1] + 1) ** 2)).sum()
    last = (w[-1] - 1) ** 2 * (1 + xp.sin(2 * np.pi * w[-1]) ** 2)
    return xp.sin(np.pi * w[0]) ** 2 + middle + last


def styblinski_tang(z, xp):
    x = z - 2.903534027771177
    return ((x**4 - 16 * x**2 + 5 * x) / 2 + 39.16616570377141).sum()


def schwefel(z, xp):
    x = z + 420.9687463599821
    return (418.9828872724338 - x * xp.sin(xp.sqrt(abs(x)))).sum()


HALF_SIDES = {
    sphere: 100,
    ellipsoid: 100,
    zakharov: 10,
    rosenbrock: 5,
    rastrigin: 5.12,
    ackley: 32.768,
    griewank: 600,
    levy: 10,
    styblinski_tang: 5,
    schwefel: 500,
}
FUNCTIONS = {function.__name__: function for function in HALF_SIDES}
# These keep their usual minimum and their axes, and their box moves with them.
UNROTATED = {styblinski_tang: -2.903534027771177, schwefel: 420.9687463599821}


def instance(function, n, seed):
    """(shift, rotation) and the bounds. The minimum lies anywhere in the middle 80% of the box."""
    random, half = np.random.default_rng([seed, n]), HALF_SIDES[function]
    shift = random.uniform(-0.8 * half, 0.8 * half, n)
    if function in UNROTATED:
        centre = shift - UNROTATED[function]
        return (shift, np.eye(n)), np.stack([centre - half, centre + half], axis=1)
    return (shift, special_ortho_group.rvs(n, random_state=random)), half * np.tile(
        [-1.0, 1.0], (n, 1)
    )


def placed(function, xp):
    return lambda x, shift, rotation: function(rotation @ (x - shift), xp)
