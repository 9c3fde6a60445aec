"""The fast generator: its published answers, its distributions, and the independence of streams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsa
from jaxsa import problems
from jaxsa._core import samplers, streams
from tests.stored import pause
from tests.support import (
    assert_agrees,
    assert_disagrees,
    assert_identical,
    normal_starts,
    spring_acceptance,
    springs,
)

KEY = streams.fused_key(np.array([3, 4], np.uint32), fast=True)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_the_known_answers_of_random123(counter, key, expected):
    counter, key = (np.array(words, np.uint32)[:, None] for words in (counter, key))
    assert tuple(np.ravel(streams._unrolled(key, *counter, rounds=13))) == expected


def test_a_fast_key_draws_with_those_rounds():
    words = streams._unrolled(
        np.uint32([[3], [4]]), np.zeros(4, np.uint32), np.arange(4, dtype=np.uint32), 13
    )
    np.testing.assert_array_equal(jax.random.bits(KEY, (8,)), np.concatenate(words))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "law"),
    [
        (samplers.normal, stats.norm),
        (samplers.exponential, stats.expon),
        (samplers.cauchy, stats.cauchy),
    ],
)
def test_the_distributions_and_their_tails(sampler, law):
    drawn = np.asarray(jax.jit(lambda: sampler(KEY, (3, 700_001), jnp.float32))(), float).ravel()
    assert stats.kstest(drawn, law.cdf).pvalue > 1e-6
    assert stats.kstest(1.02 * drawn, law.cdf).pvalue < 1e-6
    assert_agrees(drawn > law.isf(1e-4), 1e-4)


@pytest.mark.slow
def test_the_two_normal_numbers_of_one_point_are_independent():
    a, b = np.asarray(samplers.normal(KEY, (2, 500_000), jnp.float32), float)
    assert_agrees(np.array([a * b, a * b**2, a**2 * b, (a**2 - 1) * (b**2 - 1)]), 0.0)


def test_cauchy_numbers_from_a_usual_key_are_jaxs_to_within_rounding():
    key = streams.fused_key(np.array([3, 4], np.uint32))
    ours = jax.jit(lambda: samplers.cauchy(key, (2**20,), jnp.float32))()
    np.testing.assert_allclose(ours, jax.random.cauchy(key, (2**20,)), rtol=2e-6)


@pytest.mark.slow
def test_neighbouring_chains_steps_blocks_and_seeds_are_uncorrelated():
    """With no energy, the trace of a chain is the sum of its own normal numbers."""
    options = {"sigma2": 1.0, "chains": 512, "steps": 1024, "trace_every": 1, "trace": "x"}
    grid = jaxsa.Grid(springs(stiffness=0.0, x0=[0.0]), generator="fast", **options)
    paths = [jaxsa.sweep(grid.replace(seed=seed)).trace.x[0, 0, :, :, 0] for seed in range(4)]
    normal = np.diff(np.array(paths, float), axis=-1, prepend=0)
    neighbours = [(0, 1), (1, 1), (1, 16), (2, 1), (2, 2), (2, 128), (2, 256)]
    for centred in normal, normal**2 - 1:
        for axis, lag in neighbours:
            moved = np.moveaxis(centred, axis, 0)
            assert_agrees((moved[lag:] * moved[:-lag]).ravel(), 0.0)
    assert_disagrees(((normal[1:] + 0.01 * normal[:-1]) * normal[:-1]).ravel(), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"kernel": "local"}, {"kernel": "local", "order": "cyclic"}, {"kernel": "wide"}]
)
def test_the_exact_law(options):
    starts = normal_starts(2048, 32)
    grid = jaxsa.Grid(springs(32), sigma2=4.0, chains=2048, steps=2000, starts=starts, **options)
    result = jaxsa.sweep(grid.replace(generator="fast"))
    assert_agrees(result.acceptance[0, 0], spring_acceptance(4.0))
    assert_agrees(result.energy[0, 0], 16.0)
    assert_disagrees(result.acceptance[0, 0], spring_acceptance(4.2))


@pytest.mark.slow
def test_pairs_follow_the_full_energy_and_a_checkpoint_keeps_its_generator(tmp_path):
    lattice = 1.1 * np.indices((3, 3, 3)).reshape(3, -1).T[:20] - 1
    grid = jaxsa.Grid(
        problems.lennard_jones(20, x0=lattice), chains=64, steps=300, generator="fast"
    )
    whole, path = jaxsa.sweep(grid), tmp_path / "run.nc"
    full = jaxsa.sweep(grid.replace(kernel="indexed"))
    assert np.isclose(whole.x, full.x, atol=1e-4).all(axis=(-1, -2)).mean() > 0.8
    assert_identical(jaxsa.sweep(grid, chunk=77, threads=1), whole)
    pause(grid, 100, checkpoint=path)
    with pytest.raises(ValueError, match="generator"):
        jaxsa.sweep(grid.replace(generator="standard"), checkpoint=path)
    assert_identical(jaxsa.sweep(grid, checkpoint=path), whole)
    assert jaxsa.load(path).settings["generator"] == "fast"
