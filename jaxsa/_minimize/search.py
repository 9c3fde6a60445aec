"""The scheduler shares the work among methods, and one rule decides when more no longer helps."""

import abc
import dataclasses
import math
from collections.abc import Sequence

from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.evaluate.objective import Objective
from jaxsa._minimize.state import Point, Stop

_LEADER_BONUS = 4  # A method that leads gets this many times its share of the work.
# While all descents end at one minimum, more of them are the cheapest way to end the search. So
# methods that descend get this many times their share.
_UNANIMOUS_BONUS = 16
# Each method is treated as having already done this fraction of the minimum work. That delays the
# methods whose share is small.
_HEAD_START = 0.25
# Each restart that finds the best energy again divides the wait by 3, up to 9 times.
_WAIT_CUT, _MOST_CUTS = 3, 9
_CONFIRMING = 3  # The best point is in doubt until this many restarts have ended there.
# While it is in doubt, the minimum work is at least this, which finds narrow wells in two
# dimensions.
_WORK_IN_DOUBT = 12_000
# If this many descents for each unit of patience end at one point, it is taken as the only minimum.
_UNANIMOUS = 8
_SAME_LEVEL = 1e3  # A descent that ends within this many times the slack of the best still agrees.
_DEFAULT_BUDGET = 100  # In multiples of the minimum work, at the default patience.
DEFAULT_PATIENCE = 3
CAPPED = "That is the default budget, for a search that keeps gaining: give maxfun to change it."


class Method(abc.ABC):
    """A global method that takes turns with others. It is built once for each search.

    Attributes:
        share: Its part of the work, relative to the other methods.
        restarts: Whether it searches from scratch, so that finding the best point confirms it.
        descends: Whether each point that it returns is the end of one descent from a fresh start.
        least_runs: The search does not converge before it has run this many times.
        least_work: The work that a search with this method does, for each unit of patience.
    """

    share = 1.0
    restarts = False
    descends = False
    least_runs = 0
    least_work = 0.0

    @abc.abstractmethod
    def run(self, runs: int) -> list[Point] | None:
        """Take a turn, and return the points where the run ended. `runs` counts the earlier runs.

        An empty list means that the run goes on in the next turn. None asks for no more turns.
        """

    def is_ready(self) -> bool:
        """Whether it should get turns yet. Any that must be compiled waits until it is needed."""
        return True

    def finish(self) -> None:  # noqa: B027
        """Refine the best point once the search has converged. Most methods do nothing here."""


@dataclasses.dataclass
class _Record:
    """What one method has done so far."""

    method: Method
    runs: int = 0
    work: float = 0.0
    lowest: float = math.inf
    retired: bool = False


class Scheduler:
    """The next method to run is always the one that has had the least work for its share.

    A method leads if it made the last gain, or if no other that restarts has found a lower point.
    With `capped`, a search that never stops gaining is ended at a default budget.

    Attributes:
        confirmations: How many restarts have ended at the best point since it was found.
    """

    def __init__(
        self, objective: Objective, evaluator: Evaluator, patience: float, *, capped: bool
    ) -> None:
        self._objective = objective
        self._evaluator = evaluator
        self._patience = patience
        self._capped = capped
        self._records: list[_Record] = []
        self._gainer: _Record | None = None
        self._hits = 0  # How many restarts have found the best energy, at whatever point.
        self.confirmations = 0
        # How many descents have ended at the best energy, or −inf once any has ended elsewhere.
        self._agreeing: float = 0

    @property
    def is_confirmed(self) -> bool:
        return self.confirmations >= _CONFIRMING

    def run(self, methods: Sequence[Method]) -> bool:
        """Run the methods until the search has converged. Return False if all have retired."""
        self._records = [_Record(method) for method in methods]
        self._evaluator.record_run(count=0, gained=not self._evaluator.state.gained)
        while ready := self._ready():
            self._take_turn(min(ready, key=self._work_for_share))
            budget = _DEFAULT_BUDGET * max(self._patience / DEFAULT_PATIENCE, 1)
            if self._capped and self._evaluator.state.work > budget * self._least_work(False):
                raise Stop("maxfun", CAPPED)
        for method in methods:
            method.finish()
        return not all(one.retired for one in self._records)

    def has_converged(self) -> bool:
        """The rule for stopping: the work since the last gain is `patience` times that before it.

        The wait is shorter once restarts find the best again. There is also a minimum of work,
        unless many descents have all ended at one minimum, and no other has been seen.
        """
        state = self._evaluator.state
        if self._agreeing >= _UNANIMOUS * self._patience and len(state.minima.points) == 1:
            return True
        wait = self._patience / _WAIT_CUT ** min(self._hits, _MOST_CUTS)
        least = self._patience * self._least_work(self.is_confirmed)
        return state.work >= max(least, state.gained * (1 + wait))

    def _least_work(self, confirmed: bool) -> float:
        methods = [one.method for one in self._records]
        in_doubt = not confirmed and any(method.restarts for method in methods)
        return max(_WORK_IN_DOUBT * in_doubt, *(method.least_work for method in methods))

    def _ready(self) -> list[_Record]:
        active = [one for one in self._records if not one.retired]
        if self.has_converged():
            return [one for one in active if one.runs < one.method.least_runs]
        return [one for one in active if one.method.is_ready()] or active

    def _work_for_share(self, one: _Record) -> float:
        method, slack = one.method, self._evaluator.state.slack
        if method.least_runs and not one.work:
            return 0
        rivals = (other.lowest + slack for other in self._records if other.method.restarts)
        leads = one is self._gainer or (method.restarts and one.lowest <= min(rivals))
        share = method.share * (_LEADER_BONUS if leads else 1)
        share *= _UNANIMOUS_BONUS if method.descends and self._agreeing >= 0 else 1
        return (one.work + _HEAD_START * self._least_work(True)) / share

    def _take_turn(self, record: _Record) -> None:
        evaluator = self._evaluator
        before = self._evaluator.state
        ends = record.method.run(record.runs)
        record.retired = ends is None
        found = Point(before.best.x, math.inf)
        if ends:
            found = self._objective.assess(min(ends, key=lambda one: one.energy))
        state = evaluator.state
        gained = state.best.energy < before.best.energy - state.slack
        evaluator.record_run(count=bool(ends), gained=gained)
        record.runs += bool(ends)
        record.work += max(state.work - before.work, 1)
        record.lowest = min(record.lowest, state.best.energy if gained else found.energy)
        if gained:
            self._gainer = record
            self._hits = self.confirmations = 0
        elif record.method.restarts and found.energy <= state.best.energy + state.slack < math.inf:
            self._hits += 1
            self.confirmations += bool(state.samples) or state.minima.same(found.x, state.best.x)
        level = state.best.energy + _SAME_LEVEL * state.slack
        if self._agreeing > 0 and before.best.energy > level:
            self._agreeing = -math.inf
        if ends and record.method.descends:
            agree = all(one.energy <= level < math.inf for one in ends)
            self._agreeing += len(ends) if agree else -math.inf
        evaluator.check()
