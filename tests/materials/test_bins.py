"""Bins give the steps of a pass over all particles, even when they overflow."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import cooperation, moves, problems
from jaxsa._core.ragged import ragged_sum, repaired
from jaxsa._engine import admission, choice
from jaxsa.problems import _binned
from jaxsa.problems._bins import Bins
from tests.stored import pause
from tests.support import assert_identical

slow, unoptimized = pytest.mark.slow, pytest.mark.unoptimized

N = 216
SKEWED = 7.5 * np.array([[1, 0, 0], [0.3, 1, 0], [0.2, -0.1, 1]])
FRACTIONS = (np.indices((6, 6, 6)).reshape(3, -1).T + 0.5) / 6
SWAPS = moves.mixture([moves.gaussian(), moves.swap()], [3, 1])


def soft(squared, a=0, b=0):
    """It does not fall to zero at the cutoff, so every dropped pair shows."""
    return (1 + a + b) * jnp.exp(-squared) - 0.5


def pairs(term=soft, **options):
    return problems.pairwise(term, N, cutoff=1.8, **options)


def metal(formula, scale=2.1, **options):
    cell = scale * SKEWED
    return problems.gupta(formula, x0=FRACTIONS @ cell, periodic=cell, cutoff=4.2, **options)


# Far from the cell, so that the first move of each particle folds it back.
BOX = {"x0": (FRACTIONS + np.array([2, -1, 0])) @ SKEWED, "periodic": SKEWED}
CASES = {
    "skewed": lambda: (pairs(**BOX), {}),
    "species": lambda: (
        pairs(**BOX, species=np.arange(N) % 2, frozen=[5]),
        {"d": 3, "move": SWAPS},
    ),
    "thin slab": lambda: (
        pairs(lambda r2, i, j: soft(r2) * (1 + i / j), x0=FRACTIONS * [4, 9, 9], indexed=True)
        .replace(periodic=[4, 9, None], bounds=None),
        {"order": "cyclic", "trace_every": 4},
    ),
    "open plane": lambda: (
        pairs(x0=np.indices((18, 12)).reshape(2, -1).T, site_size=2, bounds=None),
        {"cooperation": cooperation.replica_exchange([1, 2], every=64)},
    ),
    "metal": lambda: (metal(f"Cu{N}"), {"sigma2": 0.2}),
    "alloy": lambda: (metal("Cu108Au108"), {"d": 2, "sigma2": 0.2, "move": SWAPS}),
}  # fmt: skip


def grid_of(name):
    problem, options = CASES[name]()
    options = {"sigma2": 1.0, "schedule": 0.5, "chains": 2, "steps": 250} | options
    return jaxsa.Grid(problem, kernel="binned", **options)


def assert_same_steps(grid, monkeypatch):
    """Both kernels are given the same length of block, and so the same random numbers."""
    monkeypatch.setattr(choice, "_BINNED_DRAWS", choice._INDEXED_DRAWS)
    binned, local = jaxsa.sweep(grid), jaxsa.sweep(grid.replace(kernel="local"))
    assert binned.settings["kernels"][0].startswith("binned")
    assert 0.05 < binned.acceptance.mean() < 0.95
    for name in "x", "energy", "best_energy", "acceptance":
        np.testing.assert_allclose(getattr(binned, name), getattr(local, name), 1e-9, 1e-9)
    return binned


@slow
@pytest.mark.parametrize("name", CASES)
@unoptimized
def test_bins_take_the_steps_of_the_local_kernel_however_they_are_paused(
    name, float64, monkeypatch, tmp_path
):
    grid = grid_of(name)
    whole = assert_same_steps(grid, monkeypatch)
    pause(grid, 128, checkpoint=tmp_path / "run.nc")
    assert_identical(
        jaxsa.sweep(grid.replace(kernel="auto"), checkpoint=tmp_path / "run.nc"), whole
    )


@slow
@pytest.mark.parametrize("kind", ["pairs", "metal"])
@unoptimized
def test_full_bins_drop_no_pair(kind, float64, monkeypatch):
    """The particles begin crowded into bins that are too small, and then spread out."""
    fitted = Bins.fitted
    monkeypatch.setattr(
        Bins, "fitted", lambda *given: dataclasses.replace(fitted(*given), capacity=16)
    )
    crowded = FRACTIONS * [0.35, 1, 1]
    problem = (
        pairs(x0=crowded @ SKEWED, periodic=SKEWED)
        if kind == "pairs"
        else metal(f"Cu{N}", 1.9).replace(x0=crowded @ (1.9 * SKEWED))
    )
    hot = 5.0 if kind == "pairs" else 1.0
    grid = jaxsa.Grid(problem, sigma2=3.0, schedule=hot, chains=2, steps=2000, kernel="binned")
    result = assert_same_steps(grid, monkeypatch)
    bins = admission.admit(grid).grid.problem.found.bins
    first, last = (np.bincount(bins.of(x)).max() for x in (problem.x0, result.x[0, 0, 0]))
    assert first > 16 >= last
    monkeypatch.setattr(Bins, "lists_all", lambda *_: jnp.asarray(True))
    monkeypatch.setattr(_binned, "_BINS_IN_REACH", 27)
    careless = jaxsa.sweep(grid.replace(trace_every=2000))  # The trace makes it compile anew.
    assert not np.allclose(careless.x, result.x)


@unoptimized
def test_the_places_of_true_are_those_of_numpy():
    for share in 0, 0.1, 1:
        mask = np.random.default_rng(0).random((9, 32)) < share
        places, count = jax.jit(_binned._places_of_true, static_argnums=1)(mask, 48)
        assert count == mask.sum()
        np.testing.assert_array_equal(places[:count], np.flatnonzero(mask)[:48])


@unoptimized
def test_rare_work_is_right_for_every_chain_of_a_batch():
    def one(count, x):
        summed = ragged_sum(count, lambda k: (k + 1) * x)
        return summed, repaired(count > 2, lambda old, x: jnp.where(count > 2, x, old), -x, x)

    counts, x = np.array([[0, 3, 1], [0, 0, 2]]), np.arange(1.0, 7.0).reshape(2, 3)
    summed, mended = jax.jit(jax.vmap(jax.vmap(one)))(counts, x)
    np.testing.assert_array_equal(summed, counts * (counts + 1) / 2 * x)
    np.testing.assert_array_equal(mended, np.where(counts > 2, x, -x))


@pytest.mark.parametrize("options", [{}, {"periodic": 4, "cutoff": 2.5}])
@unoptimized
def test_bins_are_refused_without_a_short_cutoff(options):
    with pytest.raises(ValueError, match="cutoff below half the width"):
        jaxsa.sweep(jaxsa.Grid(problems.lennard_jones(20, **options), kernel="binned"))
