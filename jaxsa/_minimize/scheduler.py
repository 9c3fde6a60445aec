"""The scheduler shares the work among methods, and decides when more work no longer helps."""

import dataclasses
import math

from jaxsa._minimize.context import Point, SearchContext
from jaxsa._minimize.methods.interface import Method
from jaxsa._minimize.noise import Averages
from jaxsa._minimize.scales import Scales

# These are heuristics.
_LEADER_BONUS = 4  # The share of a method that leads is multiplied by this.
_HEAD_START = 0.25  # In least works. Each method begins with it, so small shares wait their turn.
_WAIT_CUT, _MOST_CUTS = 3, 9  # Each restart that finds the best again divides the wait.
_CONFIRMING = 3  # So many restarts must end at the best point, or else the least work is higher:
_IN_DOUBT_COMPILED, _IN_DOUBT_IN_PYTHON = 30_000, 12_000  # by this much, and to this much.


@dataclasses.dataclass
class _Record:
    """What one method has done so far."""

    method: Method
    runs: int = 0
    work: float = 0.0
    lowest: float = math.inf


class Scheduler:
    """It runs methods until the work since the last gain is `patience` times the work before it.

    The next to run is always the method that has had the least work for its share. A method
    leads if it made the last gain, or if no other that restarts has found a lower point.
    """

    def __init__(
        self, context: SearchContext, methods: list[Method], scales: Scales, averages: Averages
    ) -> None:
        self._context, self._budget, self._scales = context, context.budget, scales
        self._records, self._averages = [*map(_Record, methods)], averages
        self._budget.gained = self._budget.gained or self._budget.work
        self._best = self._budget.energy
        self._gainer: _Record | None = None
        self._hits = self._confirmations = 0  # Restarts that found the best energy, and its point.

    def run(self) -> None:
        budget = self._budget
        while ready := self._candidates():
            budget.accept_near_target(0 if budget.noise else self._scales.slack)
            self._context.check_default_budget(budget.work, self._least_in_doubt)
            if all(one.work == math.inf for one in ready):  # None can afford a run.
                self._context.objective.energies(self._context.region.starts(64))
            else:
                self._take_turn(min(ready, key=self._work_for_share))
        for one in self._records:
            one.method.finish(self._scales)
        budget.accept_near_target(0 if budget.noise else self._scales.slack)

    def _candidates(self) -> list[_Record]:
        """The methods that may run next. There are none once the search has converged."""
        if any(one.method.is_sure(self._scales) for one in self._records):
            return [one for one in self._records if one.method.least_runs and not one.runs]
        if self._has_waited_enough():
            return [
                one
                for one in self._records
                if one.runs < one.method.least_runs and one.work < math.inf
            ]
        self._budget.unconverged = self._budget.work
        return [one for one in self._records if one.method.is_ready(self._scales)]

    def _take_turn(self, record: _Record) -> None:
        budget, before = self._budget, self._budget.work
        found = record.method.run(record.runs, self._scales)
        if found is not None and budget.noise:
            found = Point(found.x, self._averages.offer(found.x))
        elif budget.energy < self._best - self._scales.slack and self._averages.look_for_noise():
            self._best = math.inf  # The values so far were luck.
        record.runs, budget.runs = record.runs + 1, budget.runs + 1
        record.work += math.inf if found is None else max(budget.work - before, 1)
        record.lowest = min(record.lowest, math.inf if found is None else found.energy)
        if budget.energy < self._best - self._scales.slack:
            self._best, budget.gained, self._gainer = budget.energy, budget.work, record
            self._hits = self._confirmations = 0
        elif (
            found and record.method.restarts and found.energy <= budget.energy + self._scales.slack
        ):
            self._hits += 1
            self._confirmations += bool(budget.noise) or self._context.minima.same(
                found.x, budget.x
            )

    def _work_for_share(self, one: _Record) -> float:
        slack, method = self._scales.slack, one.method
        rivals = (other.lowest + slack for other in self._records if other.method.restarts)
        leads = one is self._gainer or (method.restarts and one.lowest <= min(rivals))
        share = method.share * _LEADER_BONUS ** (leads + 2 * method.is_promising)
        begins = method.least_runs and not one.runs
        return 0 if begins else (one.work + _HEAD_START * self._context.least_work) / share

    @property
    def _least_in_doubt(self) -> float:
        least = self._context.least_work
        if self._context.objective.in_python:
            return max(least, _IN_DOUBT_IN_PYTHON)
        return least + _IN_DOUBT_COMPILED

    def _has_waited_enough(self) -> bool:
        budget, patience = self._budget, self._context.options.patience
        confirmed = self._confirmations >= _CONFIRMING
        least = self._context.least_work if confirmed else self._least_in_doubt
        wait = patience / _WAIT_CUT ** min(self._hits, _MOST_CUTS)
        return budget.work >= max(patience * least, budget.gained * (1 + wait))
