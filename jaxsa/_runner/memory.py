"""How much host memory a sweep needs, and whether there is that much."""

import math

import numpy as np

from jaxsa._engine.grid import Grid
from jaxsa._runner.machine import check_memory, readable
from jaxsa.problems._problem import Problem
from jaxsa.problems._work import full_energy_terms

_FEWER = "Use fewer chains or cells."
_GRID_BYTES = 2**18  # Roughly what the traces and the file of the smallest grid take.


def record_shape(grid: Grid, name: str) -> tuple[int, ...]:
    """Return the shape of one chain's record of a quantity."""
    shapes = {one.name: one.shape for one in grid.watch.observables} if grid.watch else {}
    return (shapes | {"x": grid.problem.space.rows}).get(name, ())


def record_bytes(grid: Grid) -> int:
    """Return the size of one chain's entry in the trace."""
    numbers = sum(math.prod(record_shape(grid, name)) for name in grid.trace)
    return numbers * np.dtype(grid.dtype).itemsize


def trace_bytes(grid: Grid) -> int:
    return math.prod(grid.shape) * grid.record_count(grid.steps) * record_bytes(grid)


def state_bytes(grid: Grid) -> int:
    """Return the size of all chains, each of which holds three states and some thirty numbers."""
    numbers = (3 + (grid.order == "cyclic")) * grid.problem.space.size + 30
    numbers += 2 * grid.watch.numbers if grid.watch else 0
    return math.prod(grid.shape) * numbers * np.dtype(grid.dtype).itemsize


def needed_bytes(grid: Grid) -> int:
    """Estimate the peak: the chains before and after a chunk, their result, and its file."""
    return 6 * state_bytes(grid) + 2 * trace_bytes(grid)


def check_fits(grid: Grid) -> None:
    needed, trace = needed_bytes(grid), trace_bytes(grid)
    remedy = "Use fewer chains, cells or instances." if grid.problem.instances else _FEWER
    if 4 * trace > needed:
        remedy = f"The trace takes {readable(trace)}: raise trace_every, or record less."
    check_memory("this sweep", needed, remedy)


def study_bytes(count: int, grids: list[Grid]) -> int:
    """All results stay in memory, each with its chains and its file, while one grid runs."""
    kept = count * _GRID_BYTES + sum(5 * state_bytes(one) + 4 * trace_bytes(one) for one in grids)
    return kept + max(map(needed_bytes, grids), default=0)


def check_study_fits(count: int, grids: list[Grid]) -> None:
    remedy = "Use fewer values, chains or records, or split it into several studies."
    check_memory(f"this study of {count:,} grids", study_bytes(count, grids), remedy)


def check_pairs_fit(problem: Problem) -> None:
    """A search among particles holds a float64 for every pair."""
    remedy = f"It holds all pairs of the {problem.sites:,} particles at once: use fewer."
    check_memory(f"the gradient of {problem.name}", 8 * full_energy_terms(problem), remedy)
