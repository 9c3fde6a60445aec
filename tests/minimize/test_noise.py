"""A noisy function is reported by its mean, with an error that is true."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxsa
from tests.minimize.test_calls import Counted, bumps, run

slow = pytest.mark.slow


def bowl(x):
    return 5 + np.sum((x - 1) ** 2)


def noisy(function=bowl, size=0.5, seed=0):
    random = np.random.default_rng(seed)
    return lambda x: function(x) + size * random.standard_normal()


def is_honest(result, function=bowl):
    return abs(result.fun - function(result.x)) < 4.5 * result.standard_error


@pytest.mark.parametrize(
    "size", [0.5, pytest.param(1e-3, marks=slow), pytest.param(1e-7, marks=slow)]
)
def test_it_is_noticed_averaged_and_located(size):
    result = run(energy := Counted(noisy(size=size)), patience=1)
    assert result.success and "noisy" in result.message and "+/-" in repr(result)
    assert is_honest(result) and result.standard_error < size / 8
    assert bowl(result.x) < 5 + size / 20 and result.nfev == len(energy.points)
    assert [one.fun for one in result.minima] == [result.fun]


@slow
def test_the_standard_error_is_that_of_the_value():
    results = [run(noisy(seed=seed), seed=seed, maxfun=500) for seed in range(40)]
    scores = np.array([(one.fun - bowl(one.x)) / one.standard_error for one in results])
    assert abs(scores.mean()) < 0.55 and 0.65 < scores.std() < 1.45
    assert max(one.nfev for one in results) <= 500


def test_luck_does_not_reach_a_target():
    missed, met = (run(noisy(), target=target, maxfun=4000) for target in (4.5, 6.5))
    assert not missed.success and is_honest(missed)
    assert met.reason == "target" and bowl(met.x) < 6.5 and is_honest(met)


def test_a_lucky_first_sample_does_not_reach_a_target():
    result = run(noisy(size=30), target=0, maxfun=2000)
    assert is_honest(result) and not result.success


def test_noise_is_noticed_when_hopping_is_asked_for():
    assert is_honest(run(noisy(), method="hopping", maxfun=1000))


def test_a_search_that_is_cut_off_still_reports_a_mean():
    function, calls = noisy(), itertools.count()

    def impatient(x):
        if next(calls) == 1500:
            raise KeyboardInterrupt
        return function(x)

    with pytest.raises(jaxsa.Interrupted) as caught:
        run(impatient)
    for result in caught.value.result, run(function, callback=lambda x, f: f < 5.5):
        assert is_honest(result) and not result.success


@slow
def test_the_lowest_well_is_found_under_noise():
    assert run(noisy(bumps, 0.2)).x == pytest.approx(1, abs=0.03)


@slow
def test_noise_that_is_only_near_the_minimum_is_noticed():
    inner = noisy(size=0.01)
    result = run(lambda x: inner(x) if bowl(x) < 5.05 else bowl(x), patience=0.3)
    assert is_honest(result)


@slow
def test_noise_beside_a_constraint_and_a_whole_number():
    result = run(
        noisy(size=0.1),
        constraints=LinearConstraint([1, 1, 0], ub=1),
        integrality=[0, 0, 1],
        patience=1,
    )
    assert (
        is_honest(result) and result.x[:2].sum() <= 1 and result.x[2] == 1 and bowl(result.x) < 5.6
    )


@slow
def test_workers_that_share_a_generator_do_not_hide_the_noise():
    result = run(noisy(), workers=2, maxfun=2000)
    assert is_honest(result) and bowl(result.x) < 5.3


def test_a_noisy_search_goes_on_from_its_checkpoint(tmp_path):
    run(noisy(), maxfun=500, checkpoint=tmp_path / "search.nc")
    result = run(noisy(seed=1), maxfun=1500, checkpoint=tmp_path / "search.nc", patience=math.inf)
    assert is_honest(result) and 1400 < result.nfev <= 1500


def test_rounding_that_varies_is_not_noise():
    result = run(noisy(size=1e-15))
    assert result.standard_error == 0 and result.x == pytest.approx(1, abs=1e-6)


def test_an_error_in_a_repeated_evaluation_reaches_the_user():
    seen = set()

    def once(x):
        if x.tobytes() in seen:
            raise OSError("the licence has expired")
        seen.add(x.tobytes())
        return bowl(x)

    with pytest.raises(OSError, match="licence"):
        run(once, method="hopping", maxfun=100)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 12))])
def test_counts_that_are_often_equal_are_noise_too(seed):
    random = np.random.default_rng(seed)
    result = run(
        lambda x: random.poisson(0.5 + x @ x), bounds=[(-3, 3)] * 2, seed=seed, patience=0.2
    )
    assert is_honest(result, lambda x: 0.5 + x @ x) and result.x @ result.x < 0.3


def test_noise_can_be_declared_or_denied():
    """This function hides its noise for longer than the search would look."""
    function, calls = noisy(), itertools.count()
    result = run(lambda x: function(x) if next(calls) > 300 else bowl(x), noisy=True, maxfun=1000)
    assert is_honest(result) and "noisy" in result.message
    assert run(noisy(size=1e-9), noisy=False, maxfun=1000).standard_error == 0


def test_a_function_that_is_declared_noisy_and_is_not_gets_its_minimum():
    result = run(bowl, noisy=True, patience=0.1)
    assert result.x == pytest.approx(1, abs=1e-5) and result.standard_error < 1e-12
