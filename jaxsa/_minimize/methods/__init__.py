"""The methods of `minimize`. Importing this package loads optax.

To add a method, subclass `interface.Method` in a new file and list the class in `METHODS`.
`lbfgs` takes no turns, but polishes for the others. On particles, `hopping` runs alone.
"""

import numpy as np

from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.methods import anneal, cma_es, coordinate_scan, hopping
from jaxsa._minimize.methods.interface import Method
from jaxsa._minimize.methods.lbfgs import LBFGS
from jaxsa._minimize.scales import Scales, sample_size

METHODS: list[type[Method]] = [  # The first round runs in this order.
    coordinate_scan.CoordinateScan,
    cma_es.WideCMAES,
    anneal.Anneal,
    cma_es.NarrowCMAES,
    cma_es.CMAESAtBest,
    hopping.Hopping,
]


def prepare(context: SearchContext) -> tuple[list[Method], Scales]:
    """Sample the energy, build the methods, polish the best samples and measure the scales."""
    objective, region = context.objective, context.region
    given = np.empty((0, region.size)) if region.x0 is None else region.x0[None]
    if len(given):
        region.measure(float(objective.energies(given)[0]))
    starts = region.starts(sample_size(context))
    energies = objective.energies(starts)
    lbfgs = LBFGS.for_polishing(context)
    methods = [method(context, lbfgs) for method in METHODS]  # They compile during the polish.
    lbfgs.polish(np.concatenate([given, starts[np.argsort(energies)]]), context.budget.left // 2)
    return methods, Scales(context, starts, energies)
