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
