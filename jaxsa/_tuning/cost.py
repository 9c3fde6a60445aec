"""What one step costs."""

import time
from collections.abc import Callable
from typing import Any

from jaxsa._core import checks
from jaxsa._engine.grid import Grid
from jaxsa._engine.plan import full_energy_numbers, kernel_name
from jaxsa._runner.sweep import sweep
from jaxsa.problems._pairwise import Pairwise


def _work(grid: Grid) -> float:
    """A rough count, in terms of the energy: a random number costs 15 and a step's upkeep 60."""
    (d,), problem = grid.d, grid.problem
    name = kernel_name(grid, d)
    drawn = (d if name in ("local", "indexed") else problem.sites) * problem.site_size
    terms = full_energy_numbers(problem)
    if name == "local":
        terms = 2 * d * problem.sites if isinstance(problem.energy, Pairwise) else 4 * drawn
    return 60 + 15 * drawn + terms


def _seconds(grid: Grid) -> float:
    """Per proposal, by the wall clock, in a warm sweep that lasts long enough to time."""
    sweep(grid.replace(steps=1), progress=False)
    while True:
        began = time.perf_counter()
        sweep(grid, progress=False)
        if (took := time.perf_counter() - began) > 0.4:
            return took / (grid.steps * grid.chains)
        grid = grid.replace(steps=4 * grid.steps)


def read_cost(cost: Any) -> tuple[str, Callable[[Grid], float]]:
    """The name of the unit, and the cost of a step in a grid of one cell."""
    if callable(cost):
        return "unit of cost", lambda grid: float(checks.scalar("cost(d)", cost(grid.d[0])))
    known = {
        "work": ("unit of work", _work),
        "steps": ("step", lambda grid: 1.0),
        "seconds": ("second", _seconds),
    }
    return known[checks.one_of("cost", cost, known)]
