"""Basin-hopping: alone on particles, and in turn with the other methods on any rugged energy."""

import itertools

from jaxsa._minimize.context import Point, SearchContext
from jaxsa._minimize.methods.deferred import Deferred
from jaxsa._minimize.methods.hopping.pools import pools_for
from jaxsa._minimize.methods.hopping.trial import find_particles
from jaxsa._minimize.methods.hopping.walkers import Walkers
from jaxsa._minimize.methods.interface import Method
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.methods.local.limited_memory import LARGEST_DIFFERENCED
from jaxsa._minimize.noise import Averages
from jaxsa._minimize.objectives import is_pairwise
from jaxsa._minimize.scales import Scales

# These are heuristics. The least descents of a search are a fixed part, and a part for each pair.
_LEAST_COMPILED, _LEAST_ON_HOST = (100, 0.8), (16, 0.1)
_RUGGED = 3  # So many levels of minima make an energy rugged.
_FIRST_RUN = 256  # Descents. Later runs are longer.
_WEIGHT = 1 / 8  # An evaluation in a long compiled loop takes far less time than other methods'.


def search_alone(context: SearchContext, averages: Averages, notes: list[str]) -> bool:
    """Hop until more work no longer helps. False if the other methods suit the problem better."""
    objective, method, problem = (
        context.objective,
        context.options.method,
        context.objective.problem,
    )
    if method == "hopping" and objective.on_host and not objective.has_gradient:
        x0 = context.region.x0
        objective.energies(context.region.starts(1) if x0 is None else x0[None])
        averages.look_for_noise()
    if objective.constraints or context.budget.noise:
        return False
    slopes = context.region.size <= LARGEST_DIFFERENCED or objective.has_gradient
    hops, pairs = slopes and method in ("auto", "hopping"), is_pairwise(problem)
    # Pairs are sure to hop, so their programs compile during the trial.
    pools = pools_for(context, problem.site_size) if hops and pairs else None
    particles = find_particles(context) if hops or pairs else None
    if particles is not None:
        context.minima.compare_by(particles.signature)
    if not hops or not (pairs or particles or method == "hopping"):
        return False
    dimensions = None if particles is None else particles.dimensions
    walkers = Walkers(context, pools or pools_for(context, dimensions))
    budget, n = context.budget, context.region.size // (dimensions or 1)
    fixed, each = _LEAST_ON_HOST if objective.on_host else _LEAST_COMPILED
    before, runs = budget.work, budget.runs

    def is_enough() -> bool:
        budget.runs, budget.gained = runs + walkers.descents, walkers.gained
        least = (fixed + each * n * n / 2) * (budget.work - before) / walkers.descents
        context.check_default_budget(budget.work - before, least)
        return budget.work > budget.gained + context.options.patience * max(budget.gained, least)

    try:
        if walkers.begin(particles):
            walkers.run(is_enough)
            return True
    finally:
        budget.runs = runs + walkers.descents
    notes.append("It annealed, since hopping found no slope to follow.")
    return False


class Hopping(Method):
    """It joins once an energy with a gradient has shown several minima, and is compiled then."""

    share = 1
    _walkers: Walkers | None = None

    def __init__(self, context: SearchContext, local: LocalSearch) -> None:
        super().__init__(context, local)
        self._pools = Deferred(context, lambda context: pools_for(context, None), at_once=False)

    @staticmethod
    def suits(context: SearchContext, local: LocalSearch) -> bool:
        return context.can_compile and local.exact and context.options.method == "auto"

    def is_ready(self, scales: Scales) -> bool:
        context = self.context
        energies = (one.energy for one in context.minima.found)
        levels = 1 + sum(b - a > 1e6 * scales.slack for a, b in itertools.pairwise(energies))
        return levels >= min(_RUGGED, context.options.keep) and self._pools.get() is not None

    def run(self, runs: int, scales: Scales) -> Point | None:
        context, budget = self.context, self.context.budget
        if self._walkers is None:
            weight = 1 if budget.is_limited else _WEIGHT
            self._walkers = Walkers(context, self._pools.get() or [], weight)
            if not self._walkers.begin(None):
                return None
        walkers = self._walkers
        end = walkers.descents + _FIRST_RUN * (1 + runs)
        walkers.run(lambda: walkers.descents >= end)
        return Point(budget.x, budget.energy)
