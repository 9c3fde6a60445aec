"""The scheduler and its rule for stopping, with stand-in methods and a function in plain Python."""

import itertools
import math

import numpy as np
import pytest

from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.evaluate.objective import Function
from jaxsa._minimize.search import Method, Scheduler
from jaxsa._minimize.state import Limits, Minima, Point, SearchState, Stop


class FirstCoordinate(Function):
    has_gradient = False

    def values(self, call):
        call.values.extend(call.points[:, 0].tolist())


class Scripted(Method):
    """Each run costs 10 evaluations, and ends at the next of `energies`."""

    least_work = 100

    def __init__(self, evaluator, energies, **attributes):
        self.evaluator, self.energies, self.turns = evaluator, iter(energies), 0
        vars(self).update(attributes)

    def run(self, runs):
        if (energy := next(self.energies, None)) is None:
            return None
        self.turns += 1
        found = Point(np.array([float(energy)]), energy)
        self.evaluator.evaluate(np.tile(found.x, (10, 1)))
        self.evaluator.record_minimum(found)
        return [found]


def evaluator_with(**limits):
    return Evaluator(FirstCoordinate(), Limits(**limits), SearchState(Minima(5)))


def search(evaluator, *methods, patience=3, capped=False):
    return Scheduler(evaluator, evaluator, patience, capped=capped).run(methods)


def falling(runs):
    """It gains in each of so many runs, and never again."""
    return itertools.chain(range(runs, 0, -1), itertools.repeat(99))


@pytest.mark.parametrize(
    ("gains", "patience", "work"), [(50, 3, 2000), (50, 1, 1000), (1, 3, 300), (1, 7, 700)]
)
def test_it_waits_for_patience_times_the_work_before_the_last_gain(gains, patience, work):
    evaluator = evaluator_with()
    assert search(evaluator, Scripted(evaluator, falling(gains)), patience=patience)
    assert (evaluator.state.nfev, evaluator.state.best.energy) == (work, 1)


def test_restarts_that_find_the_best_again_end_the_search_sooner():
    confirmed, doubted = evaluator_with(), evaluator_with()
    search(confirmed, Scripted(confirmed, itertools.repeat(1), restarts=True))
    search(doubted, Scripted(doubted, falling(1), restarts=True))
    assert (confirmed.state.nfev, doubted.state.nfev) == (300, 36_000)


@pytest.mark.parametrize(("second", "runs"), [(1, 24), (2, 30)])
def test_descents_that_all_agree_end_it_before_the_minimum_work(second, runs):
    evaluator, energies = evaluator_with(), itertools.chain([1, second], itertools.repeat(1))
    search(evaluator, method := Scripted(evaluator, energies, restarts=True, descends=True))
    assert method.turns == runs


def test_work_follows_the_shares_and_the_last_gain():
    evaluator = evaluator_with(maxfun=8000)
    leader = Scripted(evaluator, itertools.repeat(1))
    large, small = (Scripted(evaluator, itertools.repeat(9), share=share) for share in (3, 1))
    with pytest.raises(Stop, match="maxfun"):
        search(evaluator, leader, large, small, patience=math.inf)
    assert [leader.turns, large.turns, small.turns] == pytest.approx([400, 300, 100], abs=4)


def test_a_method_that_was_asked_for_runs_first_and_as_often_as_it_must():
    evaluator, firsts = evaluator_with(), []
    named = Scripted(evaluator, itertools.repeat(2), share=1e-9, least_runs=2)
    other = Scripted(evaluator, (firsts.append(named.turns) or 1 for _ in itertools.count()))
    search(evaluator, other, named)
    assert firsts[0] == 1 and named.turns == 2


def test_a_method_waits_until_it_is_ready_and_retires_when_it_says_so():
    evaluator = evaluator_with()
    late = Scripted(evaluator, itertools.repeat(5), is_ready=lambda: False)
    search(evaluator, Scripted(evaluator, falling(1)), late)
    assert late.turns == 0
    evaluator = evaluator_with()
    assert not search(evaluator, Scripted(evaluator, [3, 2]))
    assert evaluator.state.nfev == 20


def test_a_search_that_always_gains_ends_at_the_default_budget():
    evaluator = evaluator_with()
    with pytest.raises(Stop) as caught:
        search(evaluator, Scripted(evaluator, itertools.count(0, -1)), capped=True)
    assert caught.value.reason == "maxfun" and evaluator.state.nfev == 10_010


@pytest.mark.parametrize(
    ("limits", "reason", "nfev"),
    [
        ({"maxfun": 25}, "maxfun", 25),
        ({"target": 48}, "target", 30),
        ({"deadline": 0}, "time_limit", 10),
    ],
)
def test_each_limit_ends_it_at_once(limits, reason, nfev):
    evaluator = evaluator_with(**limits)
    with pytest.raises(Stop) as caught:
        search(evaluator, Scripted(evaluator, falling(50)))
    assert (caught.value.reason, evaluator.state.nfev) == (reason, nfev)


def test_nothing_else_can_write_the_state_or_the_limits():
    evaluator = evaluator_with()
    for record, name in (evaluator, "state"), (evaluator.state, "nfev"), (Limits(), "maxfun"):
        with pytest.raises(AttributeError):
            setattr(record, name, 0)
