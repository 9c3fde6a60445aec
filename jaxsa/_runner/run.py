"""A sweep in progress: its chains in batches, advanced one chunk of steps at a time."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._engine import plan
from jaxsa._engine.advance import Span, end_of_era
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Chain, finite_or_inf
from jaxsa._result import Result
from jaxsa._runner import batches, chunk_sizer, memory, summary
from jaxsa._runner.programs import Job, Programs
from jaxsa._runner.starts import fresh_chains
from jaxsa._runner.workers import Workers


def _lowest(*energies: np.ndarray) -> float:
    return float(min(finite_or_inf(energy, np).min() for energy in energies))


class Run:
    """Holds the chains of one grid. A chunk that is cut short leaves them as they were.

    Attributes:
        seconds: The time that the chunks have taken, shared among the values of d by their work.
    """

    def __init__(
        self, grid: Grid, workers: Workers, earlier: tuple[Chain, dict[str, Any], int] | None
    ) -> None:
        """Share out new chains, or earlier ones with their records and their count of steps."""
        self.grid = grid
        self._workers = workers
        limits = plan.DeviceLimits(workers.devices.count, workers.devices.memory())
        # Chains that do not fit on the devices wait on the host, and pass a batch at a time.
        self._on_host_between = 4 * memory.state_bytes(grid) > limits.devices * limits.bytes
        self._programs = Programs(grid, limits)
        self._model = workers.devices.put_shared(self._programs.model())
        self._table_end: float = 0  # The model holds the temperatures up to this step.
        chains, records, step = earlier or (fresh_chains(grid, workers, self.submit), {}, 0)
        if chains.bad_start.any():
            self._programs = self._programs.for_bad_starts()
        self._jobs = self._programs.jobs
        self._sizer = chunk_sizer.ChunkSizer(max(job.program.period for job in self._jobs))
        self._shares = np.array([_shares_of_d(grid, job.batch) for job in self._jobs])
        self.seconds = np.zeros(len(grid.d))
        self.lowest = _lowest(chains.best_energy, chains.lead_energy, chains.energy)
        # The step and the chains are one value, so that an interrupt cannot update only one.
        self._now = step, [job.batch.take(chains) for job in self._jobs]
        self._records = _allocate_records(grid, records, step)

    @property
    def step(self) -> int:
        return self._now[0]

    def submit(self) -> Any:
        """Begin to compile, in the background."""
        return self._programs.submit(self._workers, self._model)

    def compile(self) -> None:
        compiling = self.submit()
        needed = {job.program for job in self._jobs}
        self._compiled = {one: self._workers.wait(compiling[one]) for one in needed}
        self._update_table()
        if not self.grid.problem.on_host:
            self._sizer.guess(self._compiled.values())

    def _update_table(self) -> None:
        if self.step >= self._table_end:
            schedule = self._workers.devices.put_shared(self._programs.schedule_at(self.step))
            self._model = evolve(self._model, schedule=schedule)
            self._table_end = self._programs.table_end(self.step)

    def next_stop(self, chunk: int | None) -> int:
        """Where the next chunk should end, at the latest on the next multiple of `chunk`."""
        stop = self._sizer.stop_after(self.step)
        if chunk is not None:
            stop = min(stop, (self.step // chunk + 1) * chunk)
        if self.grid.trace_every:
            stop = min(stop, self.step + self._programs.capacity * self.grid.trace_every)
        ends = self.grid.steps, end_of_era(self.step), self._programs.table_end(self.step)
        return int(min(stop, *ends))

    def on_edge(self, chunk: int | None) -> bool:
        """Return True at a multiple of the user's `chunk`, which may take several short calls."""
        return chunk is None or self.step % chunk == 0 or self.step == self.grid.steps

    def advance(self, stop: int, report: Callable[[int], None]) -> None:
        """Take every chain to step `stop`, reporting proposals as they are made."""
        grid, workers = self.grid, self._workers
        steps = stop - self.step
        devices = workers.devices
        began = time.perf_counter()
        self._update_table()
        shared = self._model, Span.between(self.step, stop, grid)
        first, last = grid.record_count(self.step), grid.record_count(stop)

        def call(work: tuple[Job, Chain]) -> tuple[Chain, float, float]:
            job = work[0]
            began = time.perf_counter()
            tiles = devices.put_tiles((job.cells, work[1]))
            chains, records = self._compiled[job.program](shared, tiles)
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
        self.seconds += (time.perf_counter() - began) * (seconds @ self._shares) / sum(seconds)
        self._sizer.learn(steps, seconds, workers.threads)

    def result(self, status: str) -> Result:
        step, states = self._now
        chains = batches.allocate(math.prod(self.grid.shape), states[0])
        for job, state in zip(self._jobs, states, strict=True):
            job.batch.store(chains, self._workers.devices.get(state))
        taken = self.grid.record_count(step)
        records = {name: rows[:, :taken] for name, rows in self._records.items()}
        result = summary.summarize(self.grid, chains, records, step, status)
        return evolve(result, seconds_by_d=self.seconds.copy())


def _shares_of_d(grid: Grid, batch: batches.Batch) -> np.ndarray:
    """The share of a batch's chains that has each value of d."""
    places = np.unravel_index(batch.tiles.ravel()[: batch.count], grid.shape)[-3]
    return np.bincount(places, minlength=len(grid.d)) / batch.count


def _allocate_records(grid: Grid, records: dict[str, Any], step: int) -> dict[str, np.ndarray]:
    room = {}
    for name in (*grid.trace, "temperature") if grid.trace else ():
        count = 1 if name == "temperature" else math.prod(grid.shape)
        state = memory.record_shape(grid, name)
        room[name] = np.empty((count, grid.record_count(grid.steps), *state), grid.dtype)
        if name in records:
            room[name][:, : grid.record_count(step)] = records[name]
    return room
