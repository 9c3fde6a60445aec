"""Terms that between them use every operation that the fused kernel has a rule for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsa

TABLE = np.linspace(1, 2, 600).reshape(300, 2)  # Large enough to be passed, and not compiled in.


def smooth(x):
    a, b = x
    waves = jnp.sin(a) + jnp.cos(b) + jnp.tan(a / 4)
    growth = jnp.exp(-a) + jnp.exp2(b) + jnp.expm1(a) + jnp.sinh(b) + jnp.cosh(a) + jnp.tanh(b)
    size = 1 + jnp.square(a)
    powers = size**1.5 + size**-3 + b**2.0 + size**b + jnp.sqrt(size) + lax.rsqrt(size)
    return waves + growth + powers + jnp.log(size) + jnp.log1p(b**2) + jax.nn.sigmoid(a)


def rough(x):
    a, b = x
    steps = jnp.floor(a) + jnp.ceil(b) + jnp.round(a) + lax.round(b) + jnp.sign(a) + a % 0.7
    tests = ((a > b) ^ (a >= 0)) | ~(b != 0) | ((a < 0) == (b <= 1)) & jnp.isfinite(a)
    limited = lax.clamp(*jnp.array([-1, a, 1], a.dtype)) + jnp.maximum(abs(a), -b)
    whole = (3 * a).astype(jnp.int32)
    counted = whole // 2 + whole % 3 + (~whole & 1)
    return steps + tests + limited + counted + lax.cond(a > 0, jnp.sin, jnp.cos, b) + (x > 0).any()


def shaped(x, i, weights):
    square = jnp.stack([x, x[::-1]]).T
    joined = jnp.concatenate(jnp.split(square.reshape(4), 2)[::-1])
    looped = lax.scan(lambda total, w: (total / 2 + w * x[0], None), x[1], weights[:3])[0]
    tables = jnp.asarray(TABLE)[i] @ x + (weights / weights.sum())[i] + x[i % 2]
    beyond = weights.at[i + 2].get(mode="fill", fill_value=0.5) + jnp.arange(9.0)[i]
    reduced = square.prod() + square.max() + square.min(axis=0).sum() + (x < 1).all()
    return (
        joined[:3].sum() + jnp.linalg.norm(square @ x) + looped + tables + beyond * x[0] + reduced
    )


def term(x, i, weights):
    return smooth(x) + rough(x) + shaped(x, i, weights)


def everything():
    options = {"site_size": 2, "indexed": True, "bounds": (-2, 2), "args": (np.arange(1.0, 5),)}
    return jaxsa.problems.separable(term, 4, **options)


def _of_large_arrays(x, table):
    square, ramp = x.reshape(4, 6), jnp.arange(24.0)
    moved = jnp.concatenate([x[:7], jnp.pad(x[::-2], (2, 3))]) * ramp / 24
    halves = jnp.stack(jnp.split(jnp.tile(x, 2), 2)).T[:, 1]
    edited = lax.dynamic_update_slice(x.at[jnp.array([3, 3, 99])].add(0.5), x[:2], (20,))
    fitted = jnp.tanh(table @ x) ** 2
    extremes = x.max() - x.min() + (1 + x / 50).prod() + (x > 0).any() + (x < 0.9).all()
    gathered = x[np.random.default_rng(0).permutation(24)] * lax.cumsum(x, reverse=True) / 9
    others = moved.sum() + halves @ edited + gathered.sum() + (square.T @ square).max(axis=0).sum()
    return fitted.sum() + extremes + others


def of_large_arrays():
    table = np.random.default_rng(1).normal(size=(30, 24))
    return jaxsa.Problem(_of_large_arrays, bounds=[(-1, 1)] * 24, args=(table,))


def costly(x):
    """Each of its entries would be worked out again for every use."""
    for size in 400, 401, 402:
        x = jnp.tanh(np.sin(np.arange(size * len(x))).reshape(size, -1) @ x)
    return x.sum()


def star():
    edges = [[k % 2, k] for k in range(2, 700)]
    return jaxsa.problems.graph(lambda a, b: (a - b) ** 2, edges, 700, bounds=(-1, 1))


def found_pairs():
    def energy(x):
        i, j = np.triu_indices(20, 1)
        return jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=-1)) + jnp.sum(x**2)

    return jaxsa.Problem(energy, np.random.default_rng(0).normal(size=(20, 3)))


def of_sums():
    """The first site holds nearly all of a sum, until it moves."""
    return jaxsa.Problem(lambda x: jnp.log(jnp.exp(-(x**2)).sum()), 4.0 - 4 * np.eye(400)[0])


def evaporating():
    """Pairs of atoms far apart. When a pair parts, the logarithm feels what density is left."""
    points = np.repeat(4.0 * np.indices((3, 3, 1)).reshape(3, -1).T, 2, axis=0)
    points[::2, 2] = 0.5
    functions = lambda r2: 0.01 * r2, lambda r2: jnp.exp(-r2), lambda density: jnp.log(density) / 9
    return jaxsa.problems.embedded_atom(*functions, 18, x0=points, bounds=(-30, 30))


def glasses():
    couplings = np.triu(np.random.default_rng(0).normal(size=(3, 24, 24)), 1)
    return jaxsa.problems.ising(jaxsa.each(couplings))
