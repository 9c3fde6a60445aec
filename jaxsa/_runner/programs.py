"""The compiled programs of a grid, and the batches of chains that each of them takes."""

import dataclasses
import math
from collections.abc import Hashable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._engine import plan, start
from jaxsa._engine.advance import Span, advance
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Cell, Model
from jaxsa._runner import batches, memory
from jaxsa._runner.workers import Workers
from jaxsa.schedules._table import Table

# These cap the trace buffer of one compiled call.
_RECORD_BYTES = 2**22
_MOST_RECORDS = 512
_ACCELERATOR_RECORD_BYTES = 2**27
_DENSE_RECORDS = 8  # A dense trace may hold this many times as many records.
_TABLE_STEPS = 2**17  # A call takes at most so many steps, whose temperatures fit in the cache.


@dataclasses.dataclass(frozen=True)
class Job:
    program: plan.Program
    batch: batches.Batch
    cells: Cell


class Programs:
    """The temperatures reach a program as a table, so that all schedules share it.

    `finite` promises that every chain began at a finite energy.

    Attributes:
        capacity: How many records of the trace one call can take.
    """

    def __init__(self, grid: Grid, limits: plan.DeviceLimits, *, finite: bool = True) -> None:
        self._grid, self._limits = grid, limits
        self.jobs = [
            Job(group.program, batch, start.cells_of(grid, batch.tiles))
            for group in plan.plan(grid, limits, finite=finite)
            for batch in batches.split(group.chains, group.tile, limits.devices)
        ]
        per_record = memory.record_bytes(grid) * max(job.batch.tiles.size for job in self.jobs)
        most = _MOST_RECORDS * (_DENSE_RECORDS if any(j.program.dense for j in self.jobs) else 1)
        room = _RECORD_BYTES
        if grid.platform != "cpu":  # A call that ends within a block wastes the rest of its draws.
            room = int(min(_ACCELERATOR_RECORD_BYTES, limits.bytes / 16) * limits.devices)
        self.capacity = min(max(room // max(per_record, 1), 1), most)
        self._width = max(_TABLE_STEPS, *(job.program.kernel.block for job in self.jobs))
        self._has_table = grid.typed_steps.dtype == np.int32  # Longer runs count steps in floats.
        self._compiling: dict[plan.Program, Future[Any]] = {}

    def for_bad_starts(self) -> "Programs":
        """The programs for chains that may be at a non-finite energy. Most are the same."""
        other = Programs(self._grid, self._limits, finite=False)
        other._compiling = self._compiling
        return other

    def model(self) -> Model:
        """What the programs share, with a blank table."""
        model = start.model_of(self._grid)
        return evolve(model, schedule=Table.blank(self._width)) if self._has_table else model

    def table_end(self, step: int) -> float:
        """Return the first step after the end of the table that holds `step`."""
        return (step // self._width + 1) * self._width if self._has_table else math.inf

    def schedule_at(self, step: int) -> Any:
        schedule = self._grid.held_schedule
        if not self._has_table:
            return schedule
        return Table.of(schedule, step - step % self._width, self._width, self._grid.typed_steps)

    @property
    def key(self) -> Hashable:
        """Grids with equal keys need the same programs."""
        leaves, structure = jax.tree.flatten(self.model())
        shapes = frozenset((job.program, job.batch.tiles.shape) for job in self.jobs)
        return shapes, self.capacity, structure, *map(jax.typeof, leaves)

    def submit(self, workers: Workers, model: Model) -> dict[plan.Program, "Future[Any]"]:
        """Have each program compile while the next is being traced. `model` is on the devices."""
        if all(job.program in self._compiling for job in self.jobs):
            return self._compiling
        shared = model, Span.between(0, 0, None)
        chain = start.blank_chain(self._grid)
        for job in self.jobs:
            if job.program not in self._compiling:
                tiles = job.cells, batches.Batch(0 * job.batch.tiles, 1).take(chain)
                fixed = job.program, self.capacity
                self._compiling[job.program] = workers.compile(advance, fixed, shared, tiles)
        return self._compiling
