"""Energies composed at random: either the terms give the change, or the full energy is kept.

Set JAXSA_TEST_ENERGIES to try more seeds than the suite does.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.terms.support import discovery_of, largest_error

pytestmark = [pytest.mark.unoptimized, pytest.mark.usefixtures("float64")]

SEEDS = int(os.environ.get("JAXSA_TEST_ENERGIES", 24))
SHAPE = 12, 3
UNARY = [
    jnp.sin,
    jnp.abs,
    jnp.square,
    jnp.negative,
    jax.nn.relu,
    jax.nn.softplus,
    lambda a: jnp.clip(a, -0.5, 1),
    lambda a: jnp.sqrt(1 + a**2),
    lambda a: jnp.where(a > 0.3, a, 2 * a),
    lambda a: 3 - a / 7,
]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, lambda a, b: a / (2 + b**2)]


def _pick(random, choices):
    return choices[random.integers(len(choices))]


def _rearranged(random, a):
    """An array of the same shape, made from this one by moving, masking or mixing its numbers."""
    axis = int(random.integers(a.ndim))
    size, widths = a.shape[axis], [(int(k == axis), 0) for k in range(a.ndim)]
    index, mask = random.integers(-size, size, size), random.random(a.shape) < 0.5
    data, mode = random.normal(size=a.shape), _pick(random, ["constant", "edge", "wrap"])
    sparse = random.normal(size=(size, size)) * (random.random((size, size)) < 2 / size)
    ways = [
        lambda: jnp.roll(a, int(random.integers(1, 4)), axis),
        lambda: jnp.flip(a, axis),
        lambda: jnp.take(a, index, axis),
        lambda: jnp.take(a, index + 2, axis, mode="fill", fill_value=0.5),
        lambda: jax.lax.slice_in_dim(jnp.pad(a, widths, mode), 0, size, axis=axis),
        lambda: jnp.diff(a, axis=axis, prepend=0.3),
        lambda: a.T.reshape(a.shape),
        lambda: jnp.where(mask, a, data),
        lambda: a * mask,
        lambda: a * data,
        lambda: a - data,
        lambda: a.at[0].set(a[-1]),
        lambda: a.at[random.integers(len(a), size=len(a))].add(a),
        lambda: jnp.stack([a, data], -1).mean(-1),
        lambda: jnp.moveaxis(jnp.tensordot(sparse, a, (1, axis)), 0, axis),
        lambda: a + jnp.linalg.norm(a + 9, axis=-1, keepdims=True),
    ]
    return _pick(random, ways)()


def _array(random, a, depth):
    if depth == 0:
        return a
    inner = _array(random, a, depth - 1)
    kind = random.integers(4)
    if kind == 0:
        return _pick(random, [jax.jit, jax.vmap, jax.checkpoint])(_pick(random, UNARY))(inner)
    if kind == 1:
        return _rearranged(random, inner)
    return _pick(random, BINARY)(inner, _rearranged(random, _array(random, a, depth // 2)))


def _sum(random, x):
    a = _array(random, _pick(random, [x, x, x.ravel(), x[1::2], x[:, 0]]), random.integers(1, 4))
    if random.random() < 0.25:
        rows = x if random.random() < 0.5 else x[:, :1] * random.normal(size=(len(x), 1))
        pairs = _pick(random, BINARY)(rows[:, None], rows[None]).sum(-1)
        a = jnp.triu(_pick(random, UNARY)(pairs), int(random.integers(-12, 3)))
    weights = random.normal(size=a.size)
    return _pick(random, [jnp.sum, jnp.mean, lambda a: a.ravel() @ weights])(a)


def energy_of(seed, *, hindered=False):
    def energy(x, coupling):
        random = np.random.default_rng(seed)
        x = jnp.cumsum(x, 0) if hindered else x
        value = coupling * _sum(random, x)
        for _ in range(random.integers(3)):
            other = _sum(random, x)
            if random.random() < 0.3:
                value = _pick(random, BINARY)(value, _pick(random, UNARY)(other))
            else:
                value = value - other / 3
        return value

    return energy


def _analysed(seed, **options):
    x0 = np.random.default_rng(seed).normal(size=SHAPE)
    return discovery_of(energy_of(seed, **options), x0, args=(1.5,), site_size=1 + 2 * (seed % 2))


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 2)) for seed in range(SEEDS)]
)
def test_the_change_is_that_of_the_full_energy_unless_that_is_kept(seed):
    with jax.numpy_rank_promotion("allow"):
        found, problem = _analysed(seed)
        if found.structure is None:
            assert "fault to report" not in found.obstacle.reason
        else:
            assert largest_error(found.structure, problem, d=1 + seed % 3) < 1e-11


@pytest.mark.slow
def test_most_of_these_energies_are_found_and_none_that_is_hindered():
    with jax.numpy_rank_promotion("allow"):
        assert sum(_analysed(seed)[0].structure is not None for seed in range(16)) >= 10
        assert all(_analysed(seed, hindered=True)[0].structure is None for seed in range(3))
