"""The host loop: between chunks it reports, saves, and decides whether to go on."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core import checks, jax_internals
from jaxsa._engine.admission import Admitted
from jaxsa._result import Result
from jaxsa._results import provenance
from jaxsa._results.data import ResultData
from jaxsa._runner.devices import Devices
from jaxsa._runner.progress import Progress
from jaxsa._runner.run import Run
from jaxsa._runner.starts import GRACE_SECONDS, too_short_for_starts
from jaxsa._runner.summary import resume_state
from jaxsa._runner.workers import Workers

Save = Callable[[Result], None] | None

_SAVE_SECONDS = 60.0  # By default, a crash loses at most this much work.
_RUN_PER_SAVE = 100  # Slow saves are spaced out so that they cost about 1% of the run.
_RECOVERY = "this exception's .result (at a prompt or in a notebook, sys.last_value.result)"


class Interrupted(KeyboardInterrupt):
    """Raised when Ctrl-C stops `sweep` or `minimize`.

    Attributes:
        result: The work so far. A sweep continues from it with ``resume=result``.
    """

    def __init__(self, result: Any, done: str | None = None) -> None:
        done = done or f"{result.steps:,} steps"
        super().__init__(f"stopped after {done}; the work so far is {_RECOVERY}")
        self.result = result


class UnsavedError(OSError):
    """Raised when a sweep cannot write its last checkpoint.

    Attributes:
        result: The `Result` that would have been written. It can be saved elsewhere.
    """

    def __init__(self, cause: OSError, result: Any) -> None:
        super().__init__(f"{cause}; the work is {_RECOVERY}")
        self.errno = cause.errno
        self.result = result


class NoTimeForStarts(ValueError):
    """The time limit passed before there was any result."""


def save_interval(given: float | None, seconds_to_save: float) -> float:
    return max(_SAVE_SECONDS, _RUN_PER_SAVE * seconds_to_save) if given is None else given


class _StopRun(Exception):
    """Leaves a chunk, or the compiler, in the middle. Its argument is the run's status."""


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `sweep` that only the host loop can honour."""

    overwrite: bool | None
    resume: Any  # A `Result`, or for a study a `StudyResult`.
    progress: bool | None
    threads: int | None
    chunk: int | None
    callback: Callable[[Result], Any] | None
    target: float | None
    time_limit: float | None
    stop: threading.Event | None
    checkpoint_seconds: float | None


class Loop:
    """The host loop of one grid. `progress` is given if several grids share one report."""

    def __init__(
        self,
        admitted: Admitted,
        options: Options,
        devices: Devices,
        save: Save,
        progress: Progress | None = None,
    ) -> None:
        self._admitted = admitted
        grid = admitted.grid
        self._grid = grid
        self._options = options
        self._devices = devices
        self._save = save
        self._began = time.monotonic()
        self._next_save = self._began + save_interval(options.checkpoint_seconds, 0)
        self._run: Run | None = None
        show = options.progress if devices.leads else False
        self._is_alone = progress is None
        total = math.prod(grid.shape) * grid.steps
        self._progress = progress or Progress(grid.problem.name, total, show)
        alone = grid.problem.on_host or jax_internals.interprets_gpu_kernels()
        threads = 1 if alone else options.threads
        self._workers = Workers(devices, threads, self._tick)

    def finish(self, earlier: ResultData | None) -> Result:
        """Run from the start, or from an earlier result, until something says stop."""
        try:
            return self._conclude(self._run_chunks(earlier))
        except (KeyboardInterrupt, _StopRun) as interruption:
            status = str(interruption) if isinstance(interruption, _StopRun) else "interrupted"
            if self._run is None and status == "time_limit":
                raise NoTimeForStarts(
                    too_short_for_starts(self._grid, self._options.time_limit)
                ) from None
            # One process alone cannot gather the chains.
            if self._run is None or self._devices.many_hosts:
                raise KeyboardInterrupt from None
            self._workers.close()
            result = self._conclude(status)
            if isinstance(interruption, _StopRun):
                return result
            raise Interrupted(result) from None
        except Exception as error:
            # A fault in the user's callback or energy need not cost the steps not yet saved.
            run = None if self._devices.many_hosts or isinstance(error, UnsavedError) else self._run
            if run is not None and run.step:
                self._save_or_warn(run)
            raise
        finally:
            self._workers.close()
            if self._is_alone:
                self._progress.close()
            self._run = None  # The workers refer back to us, and would keep the chains alive.

    def _run_chunks(self, earlier: ResultData | None) -> str:
        grid, workers = self._grid, self._workers
        if self._is_alone:
            self._progress.compiling()
        self._run = run = Run(
            grid, workers, None if earlier is None else resume_state(earlier, grid)
        )
        if earlier is not None:
            run.seconds += np.nan if earlier.seconds_by_d is None else earlier.seconds_by_d
        status = self._decide(run, asked=False)[0]
        if status is None:
            run.compile()
        if status is None and self._is_alone:
            self._progress.running(math.prod(grid.shape) * run.step)
        while status is None:
            steps = self._devices.gather(run.next_stop(self._options.chunk) - run.step).min()
            run.advance(run.step + int(steps), self._progress.add)
            status, due = self._decide(run, asked=self._callback_stops(run))
            if due and status is None:
                self._save_or_warn(run)
        return status

    def _callback_stops(self, run: Run) -> bool:
        """Return True if the callback asks to stop. It is called only at multiples of `chunk`."""
        callback = self._options.callback
        due = run.on_edge(self._options.chunk)
        return callback is not None and due and bool(callback(self._result("running")))

    def _decide(self, run: Run, asked: bool) -> tuple[str | None, bool]:
        """Return the reason to stop, if any, and whether a save is due. All processes agree."""
        options = self._options
        now = time.monotonic()
        reached = options.target is not None and run.lowest <= options.target
        reasons = {
            "finished": run.step == self._grid.steps,
            "target": reached and run.on_edge(options.chunk),
            "callback": asked,
            "interrupted": options.stop is not None and options.stop.is_set(),
            "time_limit": options.time_limit is not None
            and now - self._began >= options.time_limit,
        }
        *holds, due = self._devices.gather(*reasons.values(), now >= self._next_save).max(axis=0)
        return next((name for name, yes in zip(reasons, holds, strict=True) if yes), None), due

    def _tick(self) -> None:
        self._progress.add(0)
        if self._devices.many_hosts:
            return
        if self._options.stop and self._options.stop.is_set():
            raise _StopRun("interrupted")
        if (limit := self._options.time_limit) is not None:
            due = max(self._began + limit, self._workers.calling_since)
            if time.monotonic() > due + GRACE_SECONDS:
                for host in self._admitted.context.hosted:
                    host.retire()
                raise _StopRun("time_limit")

    def _save_or_warn(self, run: Run) -> None:
        began = time.monotonic()
        try:
            if self._save is not None:
                self._save(self._result("running"))
        except OSError as error:
            checks.warn([f"no checkpoint at step {run.step:,}: {error}"])
        now = time.monotonic()
        self._next_save = now + save_interval(self._options.checkpoint_seconds, now - began)

    def _result(self, status: str) -> Result:
        assert self._run is not None
        return provenance.labelled(self._run.result(status), self._admitted)

    def _conclude(self, status: str) -> Result:
        assert self._run is not None
        result = self._run.result("finished" if self._run.step == self._grid.steps else status)
        self._admitted.check_best(result.chain_states)
        result = provenance.labelled(result, self._admitted)
        try:
            if self._save is not None:
                self._save(result)
        except OSError as error:
            raise UnsavedError(error, result) from error
        return result
