"""The entry point: on the host when called plainly, and a pure function when traced."""

import warnings

from jax import lax

from jaxsa import _checks, _notes
from jaxsa._grid import Grid
from jaxsa._result import Result
from jaxsa._runner import memory
from jaxsa._runner.loop import Options, run_on_host
from jaxsa._traced import run_traced
from jaxsa._tree import is_traced
from jaxsa.problems._host import original_errors


def sweep(
    grid: Grid,
    *,
    progress: bool | None = None,
    threads: int | None = None,
    chunk: int | None = None,
) -> Result:
    """Anneal every chain of every cell of `grid`."""
    if not isinstance(grid, Grid):
        raise TypeError(f"sweep takes a jaxsa.Grid, got {grid!r}; try sweep(Grid(problem, ...))")
    options = Options(
        progress,
        None if threads is None else _checks.integer("threads", threads),
        None if chunk is None else _checks.integer("chunk", chunk),
    )
    memory.check_fits(grid)
    if is_traced((grid, lax.iota(int, 1))):
        return run_traced(grid)
    with original_errors():
        result = run_on_host(grid, options)
    for note in _notes.warnings(result):
        warnings.warn(note, _notes.SweepWarning, stacklevel=2)
    return result
