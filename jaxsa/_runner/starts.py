"""Draw the chains' starts and evaluate their energies, on the workers of a run."""

import contextlib
import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from jaxsa._engine import fast_path, plan, start
from jaxsa._engine.admission import Admitted
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Chain
from jaxsa._results import provenance
from jaxsa._runner import batches
from jaxsa._runner.devices import Devices
from jaxsa._runner.machine import core_count
from jaxsa._runner.workers import Workers
from jaxsa.problems._work import full_energy_terms

GRACE_SECONDS = 5.0  # How long a sweep waits for its compiled calls once its time is up.
# Several times what a core reaches on the cheapest pair energy, so that no sweep is refused that
# could have taken a step in time.
_MOST_TERMS_A_SECOND = 5e9
# Even one step needs three full energies: at the start, then at the last and the lowest state.
_ENERGIES_FOR_A_STEP = 3


def submit(
    grid: Grid, workers: Workers, origins: start.Origins
) -> tuple[Any, list[batches.Batch], "Future[Any]"]:
    """Begin to compile `start.first_states`. Return what it shares, and the origins' batches."""
    devices = workers.devices
    tile = start.start_tile(grid, plan.DeviceLimits(devices.count, devices.memory()))
    tiles = len(batches.split(np.arange(math.prod(grid.shape)), tile, devices.count)[0].tiles)
    parts = batches.split(np.arange(len(origins.key)), tile, devices.count, tiles)
    shared = devices.put_shared(start.model_for_starts(grid))
    return shared, parts, workers.compile(start.first_states, (), shared, parts[0].take(origins))


def evaluate(
    grid: Grid,
    workers: Workers,
    origins: start.Origins,
    meanwhile: Callable[[], None] | None = None,
) -> tuple[Any, Any, Any]:
    """`start.first_states` for any number of origins, in the one program that a grid has for it.

    `meanwhile` is called while that program compiles.
    """
    devices, count = workers.devices, len(origins.key)
    shared, parts, compiling = submit(grid, workers, origins)
    if meanwhile is not None:
        meanwhile()
    compiled = workers.wait(compiling)
    states: tuple[Any, Any, Any] = batches.allocate(count, compiled.out_info)

    def fill(batch: batches.Batch) -> None:
        batch.store(states, devices.get(compiled(shared, devices.put_tiles(batch.take(origins)))))

    list(workers.map(fill, parts))
    return states


def evaluate_before_run(admitted: Admitted, devices: Devices, origins: start.Origins) -> Any:
    """`evaluate` for the checks that come before a run, which has no workers yet."""
    if devices.many_hosts:  # A process that fails must not leave the others in a shared call.
        return provenance.plain_evaluation(admitted)(origins)
    with contextlib.closing(Workers(devices, threads=1)) as workers:
        return evaluate(admitted.grid, workers, origins)


def fresh_chains(
    grid: Grid, workers: Workers, meanwhile: Callable[[], None] | None = None
) -> Chain:
    """Return every chain at step 0, on the host."""
    origins = start.origins_of(grid, np.arange(math.prod(grid.shape)))
    given, x, energy = evaluate(grid, workers, origins, meanwhile)
    grid.problem.check_start("x0", given)
    return start.new_chains(grid, start.model_of(grid), x, energy)


def too_short_for_starts(grid: Grid, time_limit: Any) -> str:
    return (
        f"time_limit={time_limit:g} is too short even to evaluate the full energy of "
        f"{math.prod(grid.shape):,} chains of {grid.problem.sites:,} sites: allow more time, or "
        "use fewer chains or sites"
    )


def check_fits_in_time(grid: Grid, time_limit: float) -> None:
    """Refuse a sweep that cannot take its first step within the time limit.

    This is estimated in advance, because a compiled call cannot be interrupted.
    """
    chains = math.prod(grid.shape)
    terms = (
        _ENERGIES_FOR_A_STEP * chains * full_energy_terms(fast_path.with_bins(grid, grid).problem)
    )
    seconds = terms / (_MOST_TERMS_A_SECOND * min(chains, core_count()))
    if grid.platform == "cpu" and seconds > time_limit + GRACE_SECONDS:
        message = too_short_for_starts(grid, time_limit)
        raise ValueError(f"{message}. The first step would take over {seconds:,.0f} s.")
