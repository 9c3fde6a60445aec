"""Knots, and schedules that are learnt."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import jaxsa
from jaxsa import cooperation, problems, schedules
from jaxsa._cli import sweep_file
from jaxsa._core.tree import evolve
from jaxsa._kernels.state import Slopes
from jaxsa._tuning import schedule
from tests.support import assert_agrees, assert_disagrees, springs

slow = pytest.mark.slow


@slow
def test_knots_are_scipys_monotone_cubic_between_the_inner_ones():
    at, temperatures = [0, 0.1, 0.35, 0.5, 0.8, 1], np.array([5, 4, 1, 1.2, 0.3, 0.01])
    ours = schedules.knots(temperatures, at)(np.arange(101), 101)
    theirs = np.exp(PchipInterpolator(at, np.log(temperatures))(np.linspace(0, 1, 101)))
    np.testing.assert_allclose(ours[10:81], theirs[10:81], rtol=1e-5)
    np.testing.assert_allclose(ours[::100], [5, 0.01], rtol=1e-5)
    assert (np.diff(ours[:36]) < 0).all()
    assert (np.diff(ours[50:]) < 0).all()
    np.testing.assert_allclose(schedules.knots([8, 1])(np.arange(4), 4), [8, 4, 2, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0],), "two or more"),
        (([1.0, 0.0],), "positive"),
        (([2, 1], [0, 0.5, 1]), "a place for each"),
        (([3, 2, 1], [0, 500, 1000]), "rise from 0"),
    ],
)
def test_bad_knots(arguments, message):
    with pytest.raises(ValueError, match=message):
        schedules.knots(*arguments)


@slow
@pytest.mark.parametrize("order", ["random", "cyclic"])
def test_each_chain_follows_its_own_shifts(order):
    """Every second chain is shifted to T = 2 and σ = 3."""
    grid = jaxsa.Grid(
        springs(64, x0=np.zeros(64)),
        schedule=schedules.knots([1, 1, 1]),
        sigma2=1.0,
        steps=6400,
        order=order,
    )
    odd = np.arange(256, dtype=np.float32) % 2
    shifts = Slopes((odd * np.log(2.0).item(),) * 3, (odd * np.log(3.0).item(),) * 3)
    result = jaxsa.sweep(evolve(grid, shifts=shifts))
    same = jaxsa.sweep(grid.replace(schedule=2.0, sigma2=9.0))
    assert_agrees(result.energy[0, 0, ::2], 32.0)
    assert_agrees(result.energy[0, 0, 1::2], 64.0)
    assert_disagrees(result.energy[0, 0, 1::2], 32.0)
    differences = result.acceptance[0, 0, 1::2] - same.acceptance[0, 0, 1::2]
    if differences.any():  # Chains that agree exactly have no standard error to divide by.
        assert_agrees(differences, 0.0)


def _rugged(x, length, height):
    return height * jnp.sum((x / length) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * x / length))


@slow
@pytest.mark.sampled
@pytest.mark.parametrize(("length", "height"), [(1.0, 1.0), (1e-9, 1e12), (1e6, 1e-15)])
def test_a_schedule_is_learnt_in_any_units(length, height):
    problem = jaxsa.Problem(_rugged, bounds=[(-5 * length, 5 * length)] * 6, args=(length, height))
    grid = jaxsa.Grid(problem, steps=1500, chains=128)
    good = grid.replace(schedule=schedules.geometric(3 * height, height / 50), sigma2=length**2 / 2)
    tuned = jaxsa.tune_schedule(grid)
    assert (tuned.steps, tuned.seed) == (grid.steps, grid.seed)
    assert jaxsa.sweep(tuned).best_energy.mean() < jaxsa.sweep(good).best_energy.mean()


@slow
@pytest.mark.sampled
def test_what_is_learnt_goes_into_files_and_figures(tmp_path):
    import matplotlib.pyplot as plt

    tuned = jaxsa.tune_schedule(jaxsa.Grid(problems.rastrigin(4), steps=500, chains=64), runs=12)
    assert tuned.tuning.proposals == 12 * 64 * 500
    assert tuned.tuning.toml in repr(tuned.tuning)
    head = '[problem]\nname = "rastrigin"\nn = 4\n[grid]\nsteps = 500\nchains = 64\n'
    (tmp_path / "run.toml").write_text(head + tuned.tuning.toml)
    result = jaxsa.sweep(tuned)
    again = jaxsa.sweep(sweep_file.read(tmp_path / "run.toml").grid)
    np.testing.assert_array_equal(again.best_energy, result.best_energy)
    result.save(tmp_path / "run.nc")
    stored = jaxsa.load(tmp_path / "run.nc").settings
    np.testing.assert_allclose(stored["schedule"]["temperatures"], tuned.schedule.temperatures)
    np.testing.assert_allclose(stored["curve"]["sigma2"], tuned.curve.sigma2)
    learnt, guess = jaxsa.plots.schedule(tuned, "sigma2").lines
    np.testing.assert_allclose(guess.get_ydata(), 0.01)
    assert learnt.get_ydata()[-1] == pytest.approx(tuned.curve.sigma2[0], rel=1e-3)
    plt.close("all")


@slow
@pytest.mark.sampled
def test_one_schedule_raises_the_success_of_a_family_of_spin_glasses():
    couplings = np.triu(np.random.default_rng(0).normal(size=(16, 12, 12)), 1) * 1e-4
    states = 1 - 2 * (np.arange(2**12)[:, None] >> np.arange(12) & 1)
    lowest = np.einsum("si,kij,sj->ks", states, couplings, states).min(axis=1)
    problem = jaxsa.Problem(
        lambda s, j: s @ j @ s, domain=jaxsa.domains.spins(12), args=(jaxsa.each(couplings),)
    )
    grid = jaxsa.Grid(problem, chains=16, steps=300, target=jaxsa.each(lowest + 1e-7))
    tuned = jaxsa.tune_schedule(grid, "success", runs=14)
    assert tuned.curve is None
    assert jaxsa.expected(tuned, "success").mean() > 0.5 > 0.2 > tuned.tuning.before.value


def test_a_slower_schedule_loses_its_end_and_a_faster_one_goes_on_falling():
    candidate, at = np.array([[0.0, -1, -4]]), np.array([0, 0.5, 1])
    played = schedule._hastened(candidate, at, np.log([0.5, 1, 2]))
    np.testing.assert_allclose(played[:, 0], [[0, -0.5, -1], [0, -1, -4], [0, -4, -8]])


@slow
@pytest.mark.sampled
def test_no_gain_is_warned_about():
    grid = jaxsa.Grid(springs(x0=[0.0]), steps=20, chains=32)  # It starts at the minimum.
    with pytest.warns(jaxsa.SweepWarning, match="no clear gain"):
        assert jaxsa.tune_schedule(grid, runs=12).tuning.gain.value == 0


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"d": [1, 2]}, {}, "one d and one sigma2"),
        ({"chains": 8}, {}, "at least 32"),
        ({"cooperation": cooperation.population()}, {}, "independent chains"),
        ({}, {"runs": 3}, "runs must be"),
        ({}, {"knots": 1}, "knots must be"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(ValueError, match=message):
        jaxsa.tune_schedule(jaxsa.Grid(springs(2), **changes), **options)
