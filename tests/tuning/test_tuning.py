import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsa
from jaxsa._results.tuning import choose
from jaxsa.diagnostics import Estimate
from tests.support import normal_starts, springs

BEST = 5.886  # The σ² that maximises `spring_jump`.


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e3, 1e6])
def test_one_coordinate_tunes_to_044(factor):
    tuning = jaxsa.tune(springs(x0=[0], bounds=None), sigma2=factor * BEST)
    assert tuning.table["acceptance"].value == pytest.approx(0.44, abs=0.01)
    error = tuning.table["sigma2"].standard_error.item()
    assert abs(tuning.sigma2 - BEST) < 6 * error < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_full_moves_tune_to_0234(factor):
    tuning = jaxsa.tune(
        springs(100), d=100, sigma2=factor * 2.38**2, starts=normal_starts(128, 100)
    )
    assert tuning.table["acceptance"].value == pytest.approx(0.234, abs=0.015)
    assert tuning.sigma2 == pytest.approx(2.38**2, rel=0.08)


@pytest.mark.slow
def test_a_curve_holds_its_target_all_the_way_down():
    problem = springs(x0=[0], bounds=None)
    tuning = jaxsa.tune(problem, temperature=[0.01, 1], target=0.5, sigma2=4000)
    np.testing.assert_allclose(tuning.sigma2.sigma2, [0.04, 4], rtol=0.02)
    assert tuning.path["sigma2"].shape == (1, 2, 80)
    assert jaxsa.plots.tuning(tuning).lines[0].get_ydata()[0] == pytest.approx(4000)
    plt.close("all")

    schedule = jaxsa.schedules.geometric(1, 0.01)
    grid = jaxsa.Grid(problem, sigma2=tuning.sigma2, schedule=schedule, trace_every=2000)
    result = jaxsa.sweep(grid.replace(chains=64))
    np.testing.assert_allclose(result.trace.acceptance.mean(2), 0.5, atol=0.015)
    assert "followed a curve" in repr(result)
    assert grid.replace(sigma2=1).curve is None


def test_a_curve_is_level_beyond_its_ends():
    curve = jaxsa.Curve([4, 1], [1, 16])
    np.testing.assert_allclose(curve(np.array([0, 1, 2, 4, 9.0])), [16, 16, 4, 1, 1], rtol=1e-5)


def _stiff(x, i, stiffness):
    return stiffness[i] * x**2 / 2


@pytest.mark.parametrize("d", [1, 5])
@pytest.mark.slow
def test_scales_learn_the_widths_of_the_wells(d):
    widths = np.array([1e-2, 0.3, 1, 3, 100, 1])
    bounds = [(None, None)] * 5 + [(0, 0)]
    problem = jaxsa.problems.separable(
        _stiff, 6, indexed=True, args=(widths**-2,), x0=np.zeros(6), bounds=bounds
    )
    tuning = jaxsa.tune(problem, d=d, scales=True)
    ratio = tuning.scale[:5] / widths[:5]
    np.testing.assert_allclose(ratio / ratio.mean(), 1, atol=0.1)
    np.testing.assert_array_equal(tuning.move.scale, tuning.scale)
    if d == 1:
        assert tuning.sigma2 * ratio.mean() ** 2 == pytest.approx(BEST, rel=0.1)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.unoptimized
def test_the_choice_of_d_follows_the_cost():
    """Per step, four coordinates of a bowl move 1.48 times as far as one."""
    options = {"problem": springs(8, x0=np.zeros(8)), "d": [1, 4]}
    by_step = jaxsa.tune(**options, cost="steps")
    assert by_step.d == 4
    assert "d = 4 moves furthest per step: 1.4" in repr(by_step)
    assert by_step.sigma2 == by_step.table["sigma2"].value[1, 0]
    assert jaxsa.tune(**options, cost=lambda d: d).d == 1
    timed = jaxsa.tune(**options, cost="seconds")
    assert timed.d == timed.candidates[timed.table["progress"].value.argmax()]
    assert (timed.table["progress"].value > timed.table["jump_distance"].value).all()


@pytest.mark.slow
@pytest.mark.sampled
def test_rare_hops_across_a_cluster_do_not_set_the_variance(recwarn):
    tuning = jaxsa.tune(jaxsa.problems.lennard_jones(20), d=1, temperature=0.15)
    assert 0.15 < tuning.table["acceptance"].value < 0.4


def test_a_close_call_is_called_close():
    progress = Estimate(np.array([[1.0], [1.01]]), np.array([[0.01], [0.01]]))
    assert "within the noise" in choose((1, 2), progress, "step")[1]
    assert (
        "noise"
        not in choose((1, 2), Estimate(progress.value, progress.standard_error / 10), "step")[1]
    )


def test_an_unreachable_target_and_an_unfinished_search_are_warned_about():
    flat = springs(stiffness=0.0, x0=[0], bounds=None)
    with pytest.warns(jaxsa.SweepWarning) as caught:
        jaxsa.tune(flat, target=0.3)
    assert "did not reach 0.3" in str(caught[-1].message)
    with pytest.warns(jaxsa.SweepWarning) as caught:
        jaxsa.tune(springs(x0=[1e3], bounds=None), sigma2=1e-9, iterations=8)
    assert "still drifting" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": 44}, "between 0 and 1"),
        ({"temperature": 0}, "temperature must be"),
        ({"d": []}, "empty"),
        ({"d": 2}, "got d=2"),
        ({"cost": "second"}, "did you mean 'seconds'"),
        ({"scale": True}, "did you mean 'scales'"),
        ({"scales": True, "move": jaxsa.moves.adaptive()}, "plain"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsa.tune(springs(), **options)
