"""Quenches, success rates and the time to solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binomtest

import jaxsa
from jaxsa import cooperation, diagnostics, each, plots, problems
from tests.support import assert_identical, lennard_jones_energy, springs


def two_wells(x, border):
    """The lower well, at 0, takes the share `border` of the unit interval."""
    return jnp.where(x[0] < border, (x[0] - border / 2) ** 2, 1 + (x[0] - 1) ** 2)


def barely_moved(border, **options):
    problem = jaxsa.Problem(two_wells, bounds=[(0, 1)], args=(border,), minimum=0)
    return jaxsa.sweep(jaxsa.Grid(problem, sigma2=1e-9, chains=2048, steps=2, **options))


@pytest.mark.slow
def test_the_success_rate_is_the_share_of_the_lower_well():
    result = barely_moved(0.3)
    found = diagnostics.success(quenched := jaxsa.quench(result), 1e-9)
    assert abs(found.value - 0.3) < 5 * found.standard_error < 0.06
    assert diagnostics.success(result, 1e-9).high < 0.01
    exact = binomtest(round(2048 * found.value.item()), 2048).proportion_ci()
    np.testing.assert_allclose([found.low.item(), found.high.item()], exact)
    time = diagnostics.time_to_solution(quenched, 1e-9)
    assert abs(time.value - 2 * np.log(0.01) / np.log(0.7)) < 5 * time.standard_error < 6
    assert time.low < time.value < time.high
    seconds = diagnostics.time_to_solution(quenched, 1e-9, unit="seconds")
    assert seconds.value == pytest.approx(time.value / 2 * result.seconds / 2048)


def test_intervals_stay_honest_at_no_successes_and_at_all():
    result = barely_moved(0.3)
    none, every = (diagnostics.success(result, 1, minimum=one) for one in (-5, 5))
    limit = 1 - 0.025 ** (1 / 2048)
    assert (none.value, none.low, every.value, every.high) == (0, 0, 1, 1)
    assert none.high == pytest.approx(limit) and every.low == pytest.approx(1 - limit)
    assert none.standard_error > 0 < every.standard_error
    never, at_once = (diagnostics.time_to_solution(result, 1, minimum=one) for one in (-5, 5))
    assert never.value == never.high == never.standard_error == np.inf and at_once.value == 2
    assert never.low == pytest.approx(2 * np.log(0.01) / np.log(1 - limit))
    assert plots.time_to_solution(result, 1, minimum=-5).get_yscale() == "log"


@pytest.mark.slow
def test_a_team_counts_as_one_run_and_each_instance_has_its_own_rate():
    borders = np.array([0.05, 0.3])
    result = jaxsa.quench(barely_moved(each(borders), cooperation=cooperation.population(4)))
    found = diagnostics.success(result, 1e-9)
    exact = 1 - (1 - borders[:, None, None]) ** 4
    assert (abs(found.value - exact) < 5 * found.standard_error).all()
    assert (abs(found.value - borders[:, None, None]) > 5 * found.standard_error).all()
    assert diagnostics.time_to_solution(result, 9).value.tolist() == [[[8]], [[8]]]


@pytest.mark.slow
def test_a_quench_ends_at_local_minima_and_leaves_the_anneal_alone(tmp_path):
    grid = jaxsa.Grid(problems.lennard_jones(7), schedule=0.2, chains=16, steps=3000)
    result = jaxsa.sweep(grid)
    quenched = jaxsa.quench(result)
    np.testing.assert_allclose(
        lennard_jones_energy(quenched.best_x), quenched.best_energy, rtol=1e-13
    )
    with jax.enable_x64(True):
        slopes = jax.vmap(jax.grad(grid.problem))(quenched.best_x[0, 0])
    assert (
        abs(np.asarray(slopes)).max() < 1e-6 and (quenched.best_energy < result.best_energy).all()
    )
    assert quenched.best[1] == pytest.approx(grid.problem.minimum, abs=1e-6)
    assert "quenched" in str(quenched) and "quenched" not in str(result)
    longer = grid.replace(steps=3100)
    assert_identical(jaxsa.sweep(longer, resume=quenched), jaxsa.sweep(longer))
    result.save(file := tmp_path / "run.nc")
    assert_identical(jaxsa.quench(jaxsa.load(file), grid.problem), quenched)
    with pytest.raises(ValueError, match=r"quench\(result, problem\)"):
        jaxsa.quench(jaxsa.load(file))
    with pytest.raises(ValueError, match="another problem"):
        jaxsa.quench(jaxsa.load(file), problems.morse(7))
    quenched.save(file)
    assert_identical(jaxsa.load(file), quenched)


def pulled(x):
    return ((x["a"] - 3) ** 2).sum() + (1e4 * x["b"] - 1) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jaxsa.numpy_energy])
def test_a_quench_respects_bounds_and_frozen_sites(wrap):
    x0, bounds = {"a": [0.5, 0.5], "b": 3e-4}, {"a": [(0, 2)] * 2, "b": (None, None)}
    problem = jaxsa.Problem(wrap(pulled), x0, bounds, frozen=[0])
    found = jaxsa.quench(jaxsa.sweep(jaxsa.Grid(problem, sigma2=1e-9, chains=2, steps=5))).best_x
    np.testing.assert_allclose(found["a"][0, 0], [[0.5, 2]] * 2)
    np.testing.assert_allclose(found["b"], 1e-4, rtol=1e-6)


def test_bad_input():
    result = jaxsa.sweep(jaxsa.Grid(springs(), chains=2, steps=5))
    with pytest.raises(ValueError, match="give minimum="):
        diagnostics.success(result, 0.1)
    with pytest.raises(ValueError, match="tolerance"):
        diagnostics.success(result, -1, minimum=0)
    with pytest.raises(ValueError, match="chance"):
        diagnostics.time_to_solution(result, 1, minimum=0, chance=99)
    with pytest.raises(TypeError, match=r"result of jaxsa\.sweep"):
        jaxsa.quench(result.best_x)
