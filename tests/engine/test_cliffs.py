"""Dense traces and large clusters take short cuts, which must give what the long way does."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import problems
from jaxsa._engine import plan, records
from tests.stored import pause
from tests.support import arrays, assert_identical, lennard_jones_energy

QUANTITIES = ["energy", "best_energy", "acceptance"]
DENSE = {
    "local": {"chains": 32},
    "every third": {"trace_every": 3},
    "in order": {"order": "cyclic", "d": 2, "trace_every": 7},
    "indexed": {"kernel": "indexed"},
    "wide": {"kernel": "wide", "trace_every": 5},
    "accelerator": {"platform": "gpu", "kernel": "local", "trace_every": 3},
    "teams": {"cooperation": jaxsa.cooperation.replica_exchange([1, 2], every=32)},
}


def crowded(**options):
    """From energies of 10¹⁰ and more, which would ruin a plain running sum in float32."""
    defaults = {"sigma2": 0.05, "schedule": 0.3, "chains": 4, "steps": 900, "trace_every": 1}
    options = defaults | options
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (options["chains"], 17, 3))
    starts[:, 1] = starts[:, 0] + 0.05
    return jaxsa.Grid(problems.lennard_jones(17), starts=starts, **options)


def assert_as_with_pauses(grid):
    """Recording the states makes the steps pause for full energies."""
    assert all(group.program.dense for group in plan.plan(grid))
    found, expected = jaxsa.sweep(grid), jaxsa.sweep(grid.replace(trace=[*QUANTITIES, "x"]))
    same = abs(found.x - expected.x).max((-2, -1)) < 1e-4  # Rounding can turn a decision.
    assert same.mean() > 0.7
    for name in QUANTITIES:
        own, other = (getattr(one.trace, name)[same] for one in (found, expected))
        np.testing.assert_allclose(own, other, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(found.trace.temperature, expected.trace.temperature)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", DENSE)
@pytest.mark.unoptimized
def test_a_dense_trace_has_the_true_energies_however_it_is_paused(name, tmp_path):
    grid = crowded(**DENSE[name])
    found = assert_as_with_pauses(grid)
    assert_identical(jaxsa.sweep(grid, chunk=37), found)
    pause(grid, 301, checkpoint=tmp_path / "run.nc")
    assert_identical(jaxsa.sweep(grid, checkpoint=tmp_path / "run.nc"), found)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_plain_running_sum_would_fail_that(monkeypatch):
    monkeypatch.setattr(records, "_LEAST_SHARE", 0)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_as_with_pauses(crowded(chains=5))


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_dense_trace_continues_from_a_file_that_has_no_running_sums():
    grid = crowded(**DENSE["local"])
    half = pause(grid, 301)
    older = jaxsa._core.tree.evolve(
        half, chain_states=jaxsa._core.tree.evolve(half.chain_states, extras=None)
    )
    found, expected = jaxsa.sweep(grid, resume=older), jaxsa.sweep(grid)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-4), arrays(found), arrays(expected)
    )


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (problems.lennard_jones(101), {}),
        (problems.rosenbrock(3001), {}),
        (problems.rosenbrock(3001), {"move": jaxsa.moves.adaptive()}),
    ],
    ids=["atoms", "waves", "adaptive"],
)
def test_a_step_in_order_does_not_copy_the_state_of_a_few_chains(problem, options):
    grid = jaxsa.Grid(problem, order="cyclic", chains=5, **options)
    text = jax.jit(jaxsa.sweep).lower(grid).compile().as_text()
    bodies = dict(re.findall(r"^%([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    loops = [bodies[name] for name in re.findall(r" while\(.*body=%([\w.\-]+)", text)]
    state = r"f32\[5,(?:101,3|3\d\d\d,1)\]\S*"
    steps = [body for body in loops if re.search(state, body) and " while(" not in body]
    assert steps and not any(re.search(rf"{state} copy\(", body) for body in steps)


def _weighted(r2, i, j):
    return (1 + i + 3 * j) / (1 + r2)


@pytest.mark.slow
@pytest.mark.parametrize("n", [513, 528, 530])
@pytest.mark.unoptimized
def test_the_energy_of_a_large_cluster_counts_every_pair_once(n, float64):
    x, (i, j) = np.random.default_rng(0).normal(size=(n, 3)), np.triu_indices(n, 1)
    problem = problems.pairwise(_weighted, n, indexed=True, length=1)
    exact = _weighted(((x[i] - x[j]) ** 2).sum(1), i, j).sum()
    value, gradient = jax.jit(jax.value_and_grad(problem))(x)
    assert value == pytest.approx(exact, rel=1e-12) and jnp.isfinite(gradient).all()


@pytest.mark.slow
@pytest.mark.parametrize("order", ["random", "cyclic"])
@pytest.mark.unoptimized
def test_a_large_cluster_keeps_its_best_state_between_full_energies(order, float64, monkeypatch):
    lattice = np.indices((9, 8, 8)).reshape(3, -1).T * 1.1
    warming = jaxsa.schedules.join([0.0, 0.5], steps=[2500])
    problem = problems.lennard_jones(576, x0=lattice, bounds=None)
    grid = jaxsa.Grid(problem, order=order, sigma2=0.002, schedule=warming, chains=2, steps=9000)
    (group,) = plan.plan(grid)
    assert group.program.settle_every > group.program.kernel.block
    found = jaxsa.sweep(grid)
    np.testing.assert_allclose(found.best_energy, lennard_jones_energy(found.best_x), 1e-10)
    assert (found.best_energy < found.energy - 1).all()
    assert_identical(jaxsa.sweep(grid, chunk=1500), found)
    monkeypatch.setattr(plan, "_settle_every", lambda grid, kernel: 0)
    assert_identical(jaxsa.sweep(grid), found)
