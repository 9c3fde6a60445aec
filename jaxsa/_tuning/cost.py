"""What one step costs."""

import math
import time
from collections.abc import Callable
from typing import Any

from jaxsa._core import checks
from jaxsa._engine.admission import admit
from jaxsa._engine.choice import kernel_name, unfused
from jaxsa._engine.grid import Grid
from jaxsa._runner.sweep import sweep
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._work import full_energy_terms

# The unit of work is the evaluation of one term of the energy.
_STEP_WORK = 60  # The overhead of a step.
_DRAW_WORK = 15  # Drawing one random number.
_TIMED_SECONDS = 0.4  # In a shorter sweep, the cost of starting it would distort the time.


def _work(grid: Grid) -> float:
    """Estimate the work of a step, in units of one term of the energy."""
    grid = admit(grid).grid
    (d,) = grid.d
    problem = grid.problem
    name = kernel_name(unfused(grid), d)
    drawn = (d if name in ("binned", "local", "indexed") else problem.sites) * problem.site_size
    terms = full_energy_terms(problem)
    if problem.structure is not None and name in ("binned", "local"):
        terms = 2 * problem.structure.numbers(d) // problem.site_size
        terms = terms if isinstance(problem.energy, Pairwise) else max(terms, 4 * drawn)
    return _STEP_WORK + _DRAW_WORK * drawn + terms


def seconds_per_proposal(grid: Grid, **options: Any) -> float:
    """Measure the wall-clock time of one proposal, in a sweep that is already compiled."""
    sweep(grid.replace(steps=1), progress=False, **options)
    while True:
        began = time.perf_counter()
        sweep(grid, progress=False, **options)
        if (took := time.perf_counter() - began) > _TIMED_SECONDS:
            return took / (grid.steps * math.prod(grid.shape))
        grid = grid.replace(steps=4 * grid.steps)


def read_cost(cost: Any) -> tuple[str, Callable[[Grid], float]]:
    """Return the name of the unit, and a function that gives a step's cost in a one-cell grid."""
    if callable(cost):
        return "unit of cost", lambda grid: float(checks.scalar("cost(d)", cost(grid.d[0])))
    known = {
        "work": ("unit of work", _work),
        "steps": ("step", lambda grid: 1.0),
        "seconds": ("second", seconds_per_proposal),
    }
    return known[checks.one_of("cost", cost, known)]
