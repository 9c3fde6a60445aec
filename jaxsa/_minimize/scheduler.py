"""The scheduler shares the work among methods, and decides when more work no longer helps."""

import dataclasses
import math

from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.methods.interface import Method
from jaxsa._minimize.scales import Scales

# These are heuristics. The least work is a fixed part plus a part for each coordinate.
_LEAST_COMPILED, _LEAST_ON_HOST = (20_000, 1000), (500, 500)  # A call on the host costs more.
_LEADER_BONUS = 4  # The share of a method that leads is multiplied by this.
_WAIT_CUT, _MOST_CUTS = 3, 9  # Each restart that finds the best again divides the wait.


@dataclasses.dataclass
class _Record:
    """What one method has done so far."""

    method: Method
    runs: int = 0
    work: float = 0.0
    lowest: float = math.inf


def schedule(context: SearchContext, methods: list[Method], scales: Scales) -> None:
    """Run methods until the work since the last gain is `patience` times the work before it.

    The next to run is always the method that has had the least work for its share. A method
    leads if it made the last gain, or if no other that restarts has found a lower point.
    """
    budget, patience, records = context.budget, context.options.patience, [*map(_Record, methods)]
    fixed, each = _LEAST_COMPILED if context.objective.host is None else _LEAST_ON_HOST
    least = fixed + each * context.region.size
    best, hits, gainer = budget.energy, 0, None
    budget.gained = budget.gained or budget.work

    def work_for_share(one: _Record) -> float:
        rivals = (other.lowest + scales.slack for other in records if other.method.restarts)
        leads = one is gainer or (one.method.restarts and one.lowest <= min(rivals))
        return one.work / one.method.share / (_LEADER_BONUS if leads else 1)

    def converged() -> bool:
        wait = patience / _WAIT_CUT ** min(hits, _MOST_CUTS)
        waiting = budget.work < max(patience * least, budget.gained * (1 + wait))
        return not waiting and all(one.runs >= one.method.least_runs for one in records)

    while not converged():
        budget.accept_near_target(scales.slack)
        context.check_default_budget(budget.work, least)
        ready = (one for one in records if one.method.is_ready(scales))
        record, before = min(ready, key=work_for_share), budget.work
        found = record.method.run(record.runs, scales)
        record.runs, budget.runs = record.runs + 1, budget.runs + 1
        record.work += math.inf if found is None else max(budget.work - before, 1)
        record.lowest = min(record.lowest, math.inf if found is None else found.energy)
        if budget.energy < best - scales.slack:
            best, budget.gained, hits, gainer = budget.energy, budget.work, 0, record
        elif found is not None and record.method.restarts:
            hits += found.energy <= budget.energy + scales.slack
    for method in methods:
        method.finish(scales)
    budget.accept_near_target(scales.slack)
