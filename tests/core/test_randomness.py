import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy.special import erfinv
from scipy.stats import chisquare

from jaxsa._core import samplers, streams
from jaxsa._core.metropolis import accepts
from jaxsa._cpu.lanes import batching
from jaxsa._kernels import subsets
from jaxsa._kernels.masked import Reference

N, DRAWS = 6, 40_000
KEY = np.array([3, 5], np.uint32)
WEIGHTS = np.array([0.05, 0.1, 0.15, 0.3, 0.4, 0.0], np.float32)


def _from_indices(key, d, weights):
    return (subsets.indices(key, N, d, DRAWS, weights)[..., None] == np.arange(N)[None, None]).sum(
        1
    )


def _reference(key, d, weights):
    keys = jax.random.split(key, DRAWS)
    return jax.vmap(lambda key: Reference(1, d).subsets(N, None, key, weights)[0])(keys)


SAMPLERS = {
    "indices": _from_indices,
    "sorting": lambda key, d, weights: subsets.masks_by_sorting(key, N, d, DRAWS, weights),
    "selection": lambda key, d, weights: subsets.masks_by_selection(key, N, d, DRAWS),
    "reference": _reference,
}


def _p_value(masks, d, weights):
    """Against the law of d successive draws without replacement."""
    law = np.zeros(2**N)
    for order in itertools.permutations(np.flatnonzero(weights), d):
        taken = weights[list(order)].astype(float)
        law[sum(2**i for i in order)] += np.prod(taken / (1 - np.cumsum(taken) + taken))
    counts = np.bincount(masks @ 2 ** np.arange(N), minlength=2**N)
    assert not counts[law == 0].any()
    return chisquare(counts[law > 0], DRAWS * law[law > 0] / law.sum()).pvalue


def _draw(name, d, weights):
    masks = jax.jit(lambda data: SAMPLERS[name](streams.fused_key(data), d, weights))(KEY)
    masks = np.asarray(masks, int)
    assert masks.max() == 1
    assert (masks.sum(1) == d).all()
    return masks


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("d", [1, 3, 5])
def test_subsets_are_uniform_and_of_exactly_d_sites(name, d):
    masks, uniform = _draw(name, d, None), np.full(N, 1 / N)
    assert _p_value(masks, d, uniform) > 1e-6
    tilted = uniform + np.array([0.03, -0.03, 0, 0, 0, 0])
    assert _p_value(masks, d, tilted) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["indices", "sorting", "reference"])
@pytest.mark.parametrize("d", [1, 3])
def test_weighted_subsets_follow_their_weights(name, d):
    masks = _draw(name, d, WEIGHTS)
    assert _p_value(masks, d, WEIGHTS) > 1e-6
    assert _p_value(masks, d, np.array([0.2] * 5 + [0])) < 1e-6


def test_the_high_word_of_a_product_is_exact():
    a, b = np.random.default_rng(0).integers(2**32, size=(2, 10_000), dtype=np.uint32)
    a[0] = b[0] = 2**32 - 1
    np.testing.assert_array_equal(jax.jit(subsets._high_word)(a, b), a.astype(np.uint64) * b >> 32)


def test_keys_and_wide_numbers_are_those_of_jax_threefry(float64):
    @jax.jit
    def draws(key):
        return jax.random.bits(jax.random.fold_in(jax.random.split(key, 3)[2], 7), (5, 3), "uint64")

    np.testing.assert_array_equal(draws(streams.fused_key(KEY)), draws(streams.standard_key(KEY)))


@pytest.mark.parametrize("shape", [(), (2,), (5, 3), (4096,)])
@pytest.mark.parametrize("how", ["one chain", "lanes", "accelerator"])
def test_narrow_numbers_are_both_words_of_jax_threefry(shape, how, monkeypatch):
    """On a CPU they pass through floats: 4096 of them hold NaNs and subnormals, which must last."""
    size, keys = math.prod(shape), np.stack([KEY + chain for chain in np.uint32(range(32))])
    counters = np.arange((size + 1) // 2, dtype=np.uint32)
    hashed = jax.vmap(threefry_2x32, (0, None))(keys, np.concatenate([0 * counters, counters]))
    expected = hashed[:, :size].reshape(32, *shape)
    if how == "accelerator":
        monkeypatch.setattr(streams, "_joined_in_one_pass", streams._joined)
    vmap = batching.vmap if how == "lanes" else jax.vmap
    draw = vmap(lambda key: jax.random.bits(streams.fused_key(key), shape, "uint32"), (0,), 0)
    np.testing.assert_array_equal(jax.jit(draw)(keys), expected)


@pytest.mark.parametrize("name", ["normal", "exponential"])
def test_the_quick_samplers_give_the_numbers_of_jax(name, dtype):
    ours, theirs = (
        jax.jit(getattr(module, name), static_argnums=(1, 2))(jax.random.key(0), (10**5,), dtype)
        for module in (samplers, jax.random)
    )
    # The `log1p` of JAX 0.10 is itself 120 roundings out in float64.
    np.testing.assert_allclose(ours, theirs, rtol=200 * np.finfo(dtype).eps, strict=True)


def test_the_normal_quantile_is_odd_and_exact_at_every_uniform_number():
    u = ((2 * np.arange(2**22) + 1) / 2**23).astype(np.float32)
    quantile = jax.jit(samplers.normal_quantile)
    np.testing.assert_allclose(quantile(u), np.sqrt(2) * erfinv(u.astype(float)), rtol=1e-6)
    np.testing.assert_array_equal(quantile(-u), -quantile(u))


def test_every_chain_has_streams_of_its_own():
    index = np.unravel_index(np.arange(3 * 4 * 500), (3, 4, 500))
    keys = np.concatenate([np.concatenate(streams.chain_streams(s, *index)) for s in (0, 1)])
    assert len(np.unique(keys, axis=0)) == len(keys)


def test_no_random_number_accepts_a_huge_rise():
    draws = jax.jit(lambda key: samplers.exponential(key, (2**25,), jnp.float32))
    exponential = np.asarray(draws(streams.fused_key(KEY)))
    assert exponential.min() == 0  # The uniform behind it was exactly 0.
    assert not accepts(np.float32(50), np.float32(1), exponential, np.float32(0)).any()
