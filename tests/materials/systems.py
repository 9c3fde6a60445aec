"""Small systems that the tests of materials share."""

import jax.numpy as jnp
import numpy as np

from jaxsa import problems

SKEWED = np.array([[4.0, 0, 0], [1.5, 3.8, 0], [-1.0, 0.9, 4.2]])
KINDS = [0, 2, 0, 0, 2, 5, 0, 2]
DEPTH = np.arange(36.0).reshape(6, 6) / 10 + 1  # Not symmetric, so that the order of a pair shows.


def points(n=8, seed=0, spacing=1.2):
    """Near the sites of a cubic lattice."""
    side = int(np.ceil(n ** (1 / 3) - 1e-9))
    lattice = np.indices([side] * 3).reshape(3, -1).T[:n]
    return spacing * (lattice + np.random.default_rng(seed).uniform(0.1, 0.25, (n, 3)))


def well(r2):
    return r2**-2 - 2 / r2


def mixed(r2, a, b):
    return DEPTH[a, b] * well(r2) if a != b else jnp.exp(-(1 + a) * r2)


def density(r2, a, b):
    return (1 + a + 3 * b) / (1 + r2) ** 3


def embedding(rho, a):
    return -(1 + a / 4) * jnp.sqrt(rho)


def alloy(**options):
    return problems.embedded_atom(mixed, density, embedding, 8, species=KINDS, **options)


def squared_distances(x, vectors=()):
    """To the nearest image, by trying them all."""
    apart = x[:, None] - x[None]
    if not len(vectors):
        return (apart**2).sum(-1)
    cells = np.indices([11] * len(vectors)).reshape(len(vectors), -1).T - 5
    return ((apart[:, :, None] + cells @ vectors) ** 2).sum(-1).min(-1)


def by_hand(x, pair, vectors=(), cutoff=np.inf, kinds=None, embedded=False):
    r2, n = squared_distances(np.asarray(x, float), vectors), len(x)
    near = [(i, j) for i in range(n) for j in range(n) if i != j and r2[i, j] < cutoff**2]
    labels = (lambda i, j: sorted([kinds[i], kinds[j]])) if kinds else lambda i, j: ()
    energy = sum(float(pair(r2[i, j], *labels(i, j))) for i, j in near if i < j)
    for k in range(n * embedded):
        rho = sum(density(r2[i, j], kinds[i], kinds[j]) for i, j in near if i == k)
        energy -= (1 + kinds[k] / 4) * np.sqrt(rho)
    return energy
