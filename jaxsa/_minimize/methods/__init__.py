"""The methods of `minimize`.

To add a method, subclass `interface.Method` in a new file and list the class in `METHODS`.
`local` takes no turns, but polishes for the others. On particles, `hopping` runs alone.
"""

import numpy as np

from jaxsa._minimize.context import SearchContext, lowest
from jaxsa._minimize.methods import cma_es, coordinate_scan, evolution, hopping, multistart
from jaxsa._minimize.methods.anneal.compiled import CompiledAnnealing
from jaxsa._minimize.methods.anneal.host import HostAnnealing
from jaxsa._minimize.methods.interface import Method
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.noise import Averages
from jaxsa._minimize.scales import Scales, sample_size

METHODS: list[type[Method]] = [  # Those with `least_runs` begin, in this order.
    coordinate_scan.CoordinateScan,
    multistart.Multistart,
    cma_es.WideCMAES,
    evolution.DifferentialEvolution,
    multistart.StartsNearBest,
    CompiledAnnealing,
    HostAnnealing,
    cma_es.NarrowCMAES,
    cma_es.CMAESAtBest,
    hopping.Hopping,
]
_LOUD = 1e-6  # Noise above this share of the energy's range leaves descents nothing to follow.


def prepare(context: SearchContext, averages: Averages) -> tuple[list[Method], Scales]:
    """Sample the energy, descend from x0 and from the best sample, and measure the scales."""
    objective, region, budget = context.objective, context.region, context.budget
    if not objective.on_host:
        context.compiled.compile_ahead()
    local = LocalSearch(context)
    given = np.empty((0, region.size)) if region.x0 is None else region.x0[None]
    if objective.constraints.parts:
        objective.constraints.calibrate(np.concatenate([given, region.starts(32)]))
    if len(given):
        (energy,), (violation,) = objective.judge(given)
        averages.look_for_noise()
        region.measure(
            objective.violations if violation else objective.energies, violation or energy
        )
        if not budget.noise:
            local.polish(given, max(budget.left // 2, 200 * local.cost), thorough=True)
    starts = region.starts(sample_size(context))
    energies, violations = objective.judge(starts)
    averages.look_for_noise(lowest(starts, energies))
    finite = energies[energies < np.inf]
    local.usable &= not budget.noise or (len(finite) > 0 and budget.noise < _LOUD * np.ptp(finite))
    allowed = max(budget.left // 8, min(budget.left // 2, 100 * local.cost))
    ranked = starts[np.lexsort((energies, violations))]
    local.polish(np.concatenate([given, ranked]) if budget.noise else ranked, allowed)
    if not averages.look_for_noise():
        averages.offer(budget.luckiest[0])
    scales = Scales(context, starts, objective.probe(starts) if violations.any() else energies)
    local.scales = scales
    return [method(context, local) for method in METHODS if method.suits(context, local)], scales
