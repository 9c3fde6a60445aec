"""Population annealing and replica exchange, against the exact weights of an uneven double well."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsa
from jaxsa import schedules
from jaxsa.cooperation import population, replica_exchange
from jaxsa.cooperation._cooperation import Meeting, ReplicaExchange
from tests.stored import FIXTURES, pause, team_grid
from tests.support import (
    assert_agrees,
    assert_disagrees,
    assert_identical,
    finish,
    kernels,
    python,
    springs,
)

HOT, COLD = 6.0, 0.3
LADDER = np.geomspace(1, HOT / COLD, 8)
POINTS = np.linspace(-2.5, 2.5, 50_001)


def well(x):
    """The right well is the higher and the wider. No step crosses the barrier when it is cold."""
    return 8 * (x**2 - 1) ** 2 / (1.5 + 0.5 * x) + 0.25 * x


def boltzmann(temperature):
    weights = np.exp(-well(POINTS) / temperature)
    return weights / weights.sum()


def share_on_the_right(temperature):
    return boltzmann(temperature)[POINTS > 0].sum()


def double_well(chains, starts=None, **options):
    """By default the chains begin at equilibrium at the hot temperature."""
    if starts is None:
        starts = np.random.default_rng(0).choice(POINTS, (chains, 1), p=boltzmann(HOT))
    problem = jaxsa.problems.separable(well, 1, bounds=(-2.5, 2.5))
    return jaxsa.Grid(problem, sigma2=0.03, chains=chains, starts=starts, **options)


def cooling(**options):
    schedule = schedules.join([HOT, schedules.geometric(HOT, COLD)], [16])
    return double_well(32 * 256, schedule=schedule, steps=256, **options)


@pytest.mark.slow
@kernels()
def test_population_annealing_gives_the_boltzmann_weights(kernel):
    grid = cooling(cooperation=population(256, every=16), **kernel)
    result = jaxsa.sweep(grid)
    assert_agrees((result.x > 0).reshape(32, 256).mean(axis=1), share_on_the_right(COLD))
    assert_agrees(result.energy.reshape(32, 256).mean(axis=1), boltzmann(COLD) @ well(POINTS))
    np.testing.assert_allclose(result.energy, well(result.x[..., 0]), atol=1e-5)
    np.testing.assert_allclose(result.best_energy, well(result.best_x[..., 0]), atol=1e-5)
    assert (result.origin // 256 == np.arange(32 * 256) // 256).all()
    assert len(np.unique(result.origin)) < 0.8 * result.origin.size


@pytest.mark.slow
def test_chains_alone_freeze_into_the_wrong_weights():
    result = jaxsa.sweep(cooling())
    assert_disagrees((result.x > 0).reshape(32, 256).mean(axis=1), share_on_the_right(COLD))
    assert result.origin is None and result.exchange_rate is None


def on_the_ladder(ladder, **options):
    """Every chain begins in the higher well."""
    return double_well(
        8 * 512, np.ones((8 * 512, 1)), schedule=COLD, steps=2048, cooperation=ladder, **options
    )


@pytest.mark.slow
@kernels()
def test_replica_exchange_gives_the_boltzmann_weights_on_every_rung(kernel):
    result = jaxsa.sweep(on_the_ladder(replica_exchange(LADDER, every=8), **kernel))
    rungs = result.x.reshape(512, 8).T
    assert_agrees(rungs > 0, [share_on_the_right(COLD * heat) for heat in LADDER])
    assert_agrees(well(rungs), [boltzmann(COLD * heat) @ well(POINTS) for heat in LADDER])
    assert (np.sort(result.origin.reshape(512, 8)).ravel() == np.arange(8 * 512)).all()
    rate = result.exchange_rate.reshape(512, 8)
    assert (rate[:, :-1] > 0.5).all() and (rate[:, :-1] < 1).all() and np.isnan(rate[:, -1]).all()
    assert "[::8] are the coldest" in repr(result)


@pytest.mark.slow
def test_swaps_that_ignore_the_energies_fail_that_test():
    @jaxsa._core.tree.node
    class Careless(ReplicaExchange):
        def meet(self, meeting):
            return super().meet(meeting._replace(energy=0 * meeting.energy))

    result = jaxsa.sweep(on_the_ladder(Careless(LADDER, 8)))
    assert_disagrees(result.x.reshape(512, 8)[:, 0] > 0, share_on_the_right(COLD))


def resample(energy, before, now, draw=0.7):
    meeting = Meeting(
        np.array(energy, float), np.full(len(energy), draw), *np.array([before, now]), 0
    )
    with np.errstate(all="ignore"):
        return population().meet(meeting, np)


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=30), st.floats(0, 30), st.floats(0.2, 5))
def test_resampling_gives_each_state_its_share_to_within_one_copy(energy, draw, now):
    trade = resample(energy, 1.0, now, draw)
    weights = np.exp(-(1 / now - 1) * np.array(energy))
    copies = np.bincount(trade.source, minlength=len(energy))
    assert (abs(copies - len(energy) * weights / weights.sum()) <= 1 + 1e-9).all()
    assert (trade.taken == (copies == 0)).all()


@pytest.mark.parametrize(
    ("energy", "before", "now", "source"),
    [
        ([3, 1, 2], 1.0, 0.0, [1, 1, 1]),
        ([3, 1, 2], 0.0, 0.0, [0, 1, 2]),
        ([3, 1, 2], 2.0, 2.0, [0, 1, 2]),
        ([np.nan, 1, -np.inf], 2.0, 2.0, [1, 1, 1]),
        ([np.nan, np.inf, np.nan], 2.0, 1.0, [0, 1, 2]),
        ([1e30, 1e12, 2e30], 2.0, 1.0, [1, 1, 1]),
    ],
)
def test_resampling_at_the_extremes(energy, before, now, source):
    assert resample(energy, before, now).source.tolist() == source


def test_an_undefined_state_moves_up_the_ladder_and_never_down():
    meeting = Meeting(np.array([np.nan, 1, 0, np.nan]), np.ones(4), 1.0, 1.0, 0)
    assert replica_exchange([1, 2, 3, 4]).meet(meeting, np).source.tolist() == [1, 0, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("teams", [population(4, every=32), replica_exchange([1, 3], every=32)])
@pytest.mark.unoptimized
def test_chunks_threads_files_and_jit_change_nothing(teams, tmp_path):
    grid = team_grid(cooperation=teams)
    whole = jaxsa.sweep(grid)
    for step in 64, 77:
        pause(grid, step, threads=1).save(tmp_path / "run.nc")
        resumed = jaxsa.sweep(grid, checkpoint=tmp_path / "run.nc", chunk=50)
        assert_identical(resumed, whole)
        assert_identical(jaxsa.load(tmp_path / "run.nc"), whole)
    np.testing.assert_array_equal(whole.trace.energy[..., -1], whole.energy)
    assert whole.trace.temperature[-1] == pytest.approx(0.05)
    assert (jax.jit(jaxsa.sweep)(grid).origin == whole.origin).mean() > 0.7
    with pytest.raises(ValueError, match="cooperation was"):
        jaxsa.sweep(grid.replace(cooperation=None), resume=whole)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_stored_run_of_teams_opens_and_continues():
    stored = jaxsa.load(FIXTURES / "teams-format-1.nc")
    assert stored.to_xarray().temperature_factor.values.tolist() == [1, 3] * 4
    done = jaxsa.sweep(team_grid(), resume=stored)
    np.testing.assert_array_equal(done.trace.energy[..., :1], stored.trace.energy)
    assert done.status == "finished" and (done.best_energy <= stored.best_energy).all()


def test_error_bars_count_teams_and_diagnostics_refuse_them():
    stored = jaxsa.load(FIXTURES / "teams-format-1.nc")
    (bar,) = stored.plot("energy").containers[0].lines[2]
    teams = stored.energy[0, 0].reshape(4, 2).mean(axis=1)
    assert np.ptp(bar.get_segments()[0][:, 1]) / 2 == pytest.approx(teams.std(ddof=1) / 2, rel=1e-4)
    with pytest.raises(ValueError, match="one of each team"):
        jaxsa.diagnostics.autocorrelation_time(stored)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_ladder_too_long_to_list_in_a_file_keeps_its_size(tmp_path):
    ladder = jaxsa.cooperation.replica_exchange(np.linspace(1, 2, 1056))
    grid = jaxsa.Grid(springs(), chains=2112, steps=64, cooperation=ladder, trace_every=8)
    jaxsa.sweep(grid).save(tmp_path / "run.nc")
    with pytest.raises(ValueError, match="::1056"):
        jaxsa.diagnostics.autocorrelation_time(jaxsa.load(tmp_path / "run.nc"))


@pytest.mark.slow
def test_teams_have_no_derivative():
    def acceptance(sigma2):
        return jaxsa.sweep(team_grid(sigma2=sigma2)).acceptance.mean()

    with pytest.raises(NotImplementedError, match="independent chains"):
        jax.grad(acceptance)(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("teams", [population(), replica_exchange([1, 3])])
def test_teams_lower_for_accelerators(teams):
    grid = team_grid(cooperation=teams, platform="gpu")
    energies = jax.jit(lambda seed: jaxsa.sweep(grid.replace(seed=seed)).energy)
    exported = jax.export.export(energies, platforms=["cuda", "tpu"])(np.uint32(0))
    assert exported.out_avals[0].shape == grid.shape


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: population(every=100), "power of two.*64 or 128"),
        (lambda: population(1), "size must be at least 2"),
        (lambda: replica_exchange(8), "two or more rising"),
        (lambda: replica_exchange([2, 1]), "two or more rising"),
        (lambda: replica_exchange([0, 1]), "ladder must be finite and positive"),
        (lambda: team_grid(chains=7), "teams of 2: use chains=8"),
        (lambda: team_grid(cooperation="population"), r"cooperation.population\(\)"),
    ],
)
def test_bad_teams_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.slow
def test_teams_on_three_devices_are_those_on_one(tmp_path):
    code = """
        import sys, jax, jaxsa
        from tests.stored import team_grid
        assert jax.device_count() == 3
        for count in 1, 3:
            jaxsa.sweep(team_grid(), devices=count).save(f"{sys.argv[1]}/{count}.nc")
    """
    finish(python(code, tmp_path, env={"JAX_NUM_CPU_DEVICES": "3"}))
    assert_identical(jaxsa.load(tmp_path / "1.nc"), jaxsa.load(tmp_path / "3.nc"))
