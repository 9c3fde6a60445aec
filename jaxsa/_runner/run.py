"""A sweep in progress: its chains in batches, advanced one chunk of steps at a time."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from jaxsa._engine import plan, start
from jaxsa._engine.advance import Span, advance, end_of_era
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Cell, Chain, finite_or_inf
from jaxsa._result import Result
from jaxsa._runner import batches, chunk_sizer, memory, summary
from jaxsa._runner.starts import fresh_chains
from jaxsa._runner.workers import Workers

_RECORD_BYTES, _MOST_RECORDS = 2**22, 512  # These cap the trace buffer of one compiled call.


def _lowest(*energies: np.ndarray) -> float:
    return float(min(finite_or_inf(energy, np).min() for energy in energies))


@dataclasses.dataclass(frozen=True)
class _Job:
    program: plan.Program
    batch: batches.Batch
    cells: Cell


def _jobs_of(grid: Grid, limits: plan.DeviceLimits, *, finite: bool) -> list[_Job]:
    return [
        _Job(group.program, batch, start.cells_of(grid, batch.tiles))
        for group in plan.plan(grid, limits, finite=finite)
        for batch in batches.split(group.chains, group.tile, limits.devices)
    ]


class Run:
    """Holds the chains of one grid. A chunk that is cut short leaves them as they were."""

    def __init__(
        self, grid: Grid, workers: Workers, earlier: tuple[Chain, dict[str, Any], int] | None
    ) -> None:
        """Share out new chains, or earlier ones with their records and their count of steps."""
        self.grid, self._workers = grid, workers
        self._model = workers.devices.put_shared(start.model_of(grid))
        limits = plan.DeviceLimits(workers.devices.count, workers.devices.memory())
        # Chains that do not fit on the devices wait on the host, and pass a batch at a time.
        self._on_host_between = 4 * memory.state_bytes(grid) > limits.devices * limits.bytes
        self._jobs = _jobs_of(grid, limits, finite=True)
        per_record = memory.record_bytes(grid) * max(job.batch.tiles.size for job in self._jobs)
        most = _MOST_RECORDS * (8 if any(job.program.dense for job in self._jobs) else 1)
        self._capacity = min(max(_RECORD_BYTES // max(per_record, 1), 1), most)
        self._sizer = chunk_sizer.ChunkSizer(max(job.program.period for job in self._jobs))
        self._programs: dict[plan.Program, Future[Any]] = {}
        chains, records, step = earlier or (fresh_chains(grid, workers, self._trace), {}, 0)
        if chains.bad_start.any():
            self._jobs = _jobs_of(grid, limits, finite=False)
        self.lowest = _lowest(chains.best_energy, chains.lead_energy, chains.energy)
        # The step and the chains are one value, so that an interrupt cannot part them.
        self._now = step, [job.batch.take(chains) for job in self._jobs]
        self._records = _allocate_records(grid, records, step)

    @property
    def step(self) -> int:
        return self._now[0]

    def _trace(self) -> None:
        """Have each program compile while the next is being traced."""
        grid, shared = self.grid, (self._model, Span.between(0, 0, None))
        blank = np.zeros((1, *grid.problem.space.rows), grid.dtype), np.zeros(1, grid.dtype)
        chain = start.new_chains(grid, start.model_of(grid), *blank)
        for job in self._jobs:
            if job.program not in self._programs:
                tiles = job.cells, batches.Batch(0 * job.batch.tiles, 1).take(chain)
                fixed = job.program, self._capacity
                self._programs[job.program] = self._workers.compile(advance, fixed, shared, tiles)

    def compile(self) -> None:
        self._trace()
        compiled = [
            self._workers.wait(self._programs[one]) for one in {j.program for j in self._jobs}
        ]
        if not self.grid.problem.on_host:
            self._sizer.guess(compiled)

    def next_stop(self, chunk: int | None) -> int:
        """Where the next chunk should end, at the latest on the next multiple of `chunk`."""
        stop = self._sizer.stop_after(self.step)
        if chunk is not None:
            stop = min(stop, (self.step // chunk + 1) * chunk)
        if self.grid.trace_every:
            stop = min(stop, self.step + self._capacity * self.grid.trace_every)
        return min(stop, self.grid.steps, end_of_era(self.step))

    def on_edge(self, chunk: int | None) -> bool:
        """Return True at a multiple of the user's `chunk`, which may take several short calls."""
        return chunk is None or self.step % chunk == 0 or self.step == self.grid.steps

    def advance(self, stop: int, report: Callable[[int], None]) -> None:
        """Take every chain to step `stop`, reporting proposals as they are made."""
        grid, workers, steps = self.grid, self._workers, stop - self.step
        devices = workers.devices
        shared = self._model, Span.between(self.step, stop, grid.trace_every)
        first, last = grid.record_count(self.step), grid.record_count(stop)

        def call(work: tuple[_Job, Chain]) -> tuple[Chain, float, float]:
            job, began = work[0], time.perf_counter()
            tiles = devices.put_tiles((job.cells, work[1]))
            chains, records = self._programs[job.program].result()(shared, tiles)
            chains = devices.get(chains) if self._on_host_between else chains
            energies = chains.best_energy, chains.lead_energy, chains.energy
            temperature, energies, records = devices.get((chains.temperature, energies, records))
            if np.isnan(temperature).any():
                raise ValueError(
                    "the schedule gave a negative or non-finite temperature between steps "
                    f"{stop - steps} and {stop}"
                )
            for name, rows in records.items():
                batch = (
                    batches.Batch(0 * job.batch.tiles, 1) if name == "temperature" else job.batch
                )
                batch.store(self._records[name][:, first:last], rows[:, :, : last - first])
            return chains, _lowest(*energies), time.perf_counter() - began

        states, seconds, lowest = [], [], math.inf
        work = zip(self._jobs, self._now[1], strict=True)
        with contextlib.closing(workers.map(call, work)) as outcomes:
            for job, (chains, low, took) in zip(self._jobs, outcomes, strict=True):
                states.append(chains)
                seconds.append(took)
                lowest = min(lowest, low)
                report(job.batch.count * steps)
        self.lowest = lowest
        self._now = stop, states
        self._sizer.learn(steps, seconds, workers.threads)

    def result(self, status: str) -> Result:
        step, states = self._now
        chains = batches.allocate(math.prod(self.grid.shape), states[0])
        for job, state in zip(self._jobs, states, strict=True):
            job.batch.store(chains, self._workers.devices.get(state))
        taken = self.grid.record_count(step)
        records = {name: rows[:, :taken] for name, rows in self._records.items()}
        return summary.summarize(self.grid, chains, records, step, status)


def _allocate_records(grid: Grid, records: dict[str, Any], step: int) -> dict[str, np.ndarray]:
    room = {}
    for name in (*grid.trace, "temperature") if grid.trace else ():
        count = 1 if name == "temperature" else math.prod(grid.shape)
        state = grid.problem.space.rows if name == "x" else ()
        room[name] = np.empty((count, grid.record_count(grid.steps), *state), grid.dtype)
        if name in records:
            room[name][:, : grid.record_count(step)] = records[name]
    return room
