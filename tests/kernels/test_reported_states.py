"""Reported energies belong to reported points, and the best state is the best."""

import numpy as np
import pytest

import jaxsa
from jaxsa._core.tree import evolve
from jaxsa._engine import start
from jaxsa._kernels.state import totals
from jaxsa._runner.devices import Devices
from jaxsa._runner.run import Run
from jaxsa._runner.starts import fresh_chains
from jaxsa._runner.workers import Workers
from tests.support import assert_identical, kernels, lennard_jones_energy, springs


def crowded_grid(**options):
    """Float32 atoms that start on top of one another, at energies of 10¹² and far beyond."""
    starts = np.random.default_rng(0).uniform(-1, 1, (20, 7, 3))
    starts[:, 1] = starts[:, 0] + np.geomspace(0.003, 0.08, 20)[:, None]
    defaults = {"d": 2, "sigma2": 0.05, "chains": 20, "steps": 700, "starts": starts}
    schedule = jaxsa.schedules.geometric(0.1, 0.5)  # Warming, so that the best is not the last.
    return jaxsa.Grid(jaxsa.problems.lennard_jones(7), schedule=schedule, **defaults | options)


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=2e-5, atol=2e-5)


@kernels(quick=[])
@pytest.mark.unoptimized
def test_against_a_trace_of_every_step(kernel):
    grid = crowded_grid(**kernel)
    assert lennard_jones_energy(grid.starts).min() > 1e10
    result = jaxsa.sweep(grid)
    close(result.energy, lennard_jones_energy(result.x))
    close(result.best_energy, lennard_jones_energy(result.best_x))

    traced = jaxsa.sweep(
        grid.replace(trace_every=1, trace=["energy", "best_energy", "acceptance", "x"])
    )
    trace, energies = traced.trace, lennard_jones_energy(traced.trace.x)
    np.testing.assert_array_equal(trace.x[:, :, :, -1], traced.x)
    np.testing.assert_allclose(trace.energy, energies, rtol=2e-4, atol=2e-5)
    close(traced.best_energy, energies.min(-1))
    # The two runs are compiled apart, and now and then their rounding decides a step differently.
    same = abs(result.x - traced.x).max((-2, -1)) < 1e-4
    assert same.mean() > 0.7
    close(result.best_energy[same], energies.min(-1)[same])
    assert (result.best_energy < result.energy - 0.01).mean() > 0.5  # Or the above is trivial.
    np.testing.assert_array_equal(
        trace.best_energy[..., 50:], np.minimum.accumulate(trace.energy, -1)[..., 50:]
    )
    close(trace.temperature, grid.schedule(np.arange(700), 700))

    shifts = np.diff(trace.x[0, 0], axis=1, prepend=grid.starts[:, None].astype(np.float32))
    assert set(np.unique(shifts.any(-1).sum(-1))) == {0, 2}
    np.testing.assert_array_equal(trace.acceptance[0, 0], shifts.any((2, 3)))
    close(traced.acceptance, trace.acceptance.mean(-1))
    close(traced.jump_distance[0, 0], (shifts**2).sum((2, 3)).mean(1))

    for options in {"chunk": 1}, {"chunk": 97, "threads": 1}, {"chunk": 256, "threads": 3}:
        assert_identical(jaxsa.sweep(grid, **options), result)
    assert_identical(jaxsa.sweep(traced.grid, chunk=33), traced)


@kernels(quick=[])
@pytest.mark.unoptimized
def test_a_thinned_trace_whose_records_straddle_blocks(kernel):
    grid = crowded_grid(trace_every=60, steps=690, **kernel)
    result = jaxsa.sweep(grid)
    assert result.trace.step.tolist() == list(range(60, 661, 60))
    assert result.trace.x is None
    assert_identical(jaxsa.sweep(grid, chunk=7), result)
    exact = jaxsa.sweep(grid.replace(steps=660))
    close(exact.trace.acceptance.mean(-1), exact.acceptance)
    np.testing.assert_array_equal(exact.trace.energy[..., -1], exact.energy)
    np.testing.assert_array_equal(exact.trace.best_energy[..., -1], exact.best_energy)


@pytest.mark.unoptimized
def test_counts_stay_exact_past_two_to_the_32():
    """A flat energy accepts everything, so the count must equal the step."""
    begin, end = 2**32 - 300, 2**32 + 1001
    grid = jaxsa.Grid(
        springs(stiffness=0.0, x0=[0]), chains=2, steps=end, schedule=lambda k: k / 2.0**32
    )
    workers = Workers(Devices(1))
    chains = fresh_chains(grid, workers)
    total, rounding = np.zeros((2, 2, 4), np.float32)
    total[:, 0], rounding[:, 0] = 2**32, -300
    run = Run(grid, workers, (evolve(chains, total=total, rounding=rounding), {}, begin))
    run.compile()
    while run.step < end:
        run.advance(run.next_stop(None), lambda proposals: None)
    result = run.result("finished")
    assert totals(result.chain_states).accepted.tolist() == [end, end]
    close(result.chain_states.temperature, 1)
    assert start.model_of(grid).steps == end
