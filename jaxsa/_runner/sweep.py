"""The entry point: on the host when called plainly, and a pure function when traced."""

import contextlib
import os
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, overload

from jax import lax

from jaxsa._core import checks
from jaxsa._core.tree import is_traced
from jaxsa._engine.admission import Admitted, admit
from jaxsa._engine.grid import Grid
from jaxsa._engine.study import Study
from jaxsa._result import Result, StudyResult, load
from jaxsa._results import notes, provenance, resuming
from jaxsa._results.data import ResultData
from jaxsa._runner import agreement, kernel_choice, memory, starts, transformed
from jaxsa._runner.devices import Devices
from jaxsa._runner.loop import Loop, Options, Save
from jaxsa._runner.study import StudyRun
from jaxsa.problems._host import original_errors


@overload
def sweep(grid: Grid, **options: Any) -> Result: ...
@overload
def sweep(grid: Study, **options: Any) -> StudyResult: ...
def sweep(  # type: ignore[misc]
    grid: Grid | Study,
    *,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float | None = None,
    overwrite: bool | None = None,
    resume: Result | StudyResult | None = None,
    callback: Callable[[Result], Any] | None = None,
    target: float | None = None,
    time_limit: float | None = None,
    stop: threading.Event | None = None,
    chunk: int | None = None,
    devices: Any = None,
    threads: int | None = None,
) -> Result | StudyResult:
    """Anneal every chain of every cell of a grid, or of every grid of a study.

    Called plainly, it runs in chunks of steps on every core or device. The results do not depend
    on how. Ctrl-C raises `jaxsa.Interrupted`, which holds the work so far. Under `jax.jit`,
    `vmap` or `grad` it is one pure function of the grid, on one device, and takes no options.

    Args:
        grid: A `Grid` or a `Study`. In a study, `target` ends only the grid that reaches it, and
            the callback gets the result of the grid that is running.
        progress: Whether to report on stderr; by default, once a run has taken a second.
        checkpoint: A file to save to as the run goes and when it ends. If it is there already,
            the run continues from it, to exactly the result of an unbroken run.
        checkpoint_seconds: The time between saves: by default 60, or more if saves cost over 1%.
        overwrite: If True, ignore what is in the checkpoint file, and replace it at the first save.
        resume: A result to continue, up to `grid.steps` in all. The grid must be the one that
            made it, but for the steps still to come and their temperatures.
        callback: Called between chunks with the result so far. Return True to stop.
        target: Stop after the chunk in which any chain's energy falls this low.
        time_limit: Stop after the chunk in which so many seconds have passed, or without it if
            it takes some seconds more. If even the starts take too long, that is an error.
        stop: An event that ends the run once it is set, from a signal handler or another thread.
        chunk: The steps between looks at `callback` and `target`. By default, about half a
            second's worth; give a number to make the step at which they stop reproducible.
        devices: A count, or a list of `jax.devices()`; by default all, in every process.
        threads: How many CPU cores to use; by default all.

    Returns:
        A `Result`, whose `status` is "finished", "target", "callback", "time_limit", or, for
        `stop`, "interrupted". A study gives a `StudyResult`.

    >>> import jaxsa
    >>> grid = jaxsa.Grid(jaxsa.problems.rastrigin(5), sigma2=[0.1, 1.0], chains=8, steps=1000)
    >>> half = sweep(grid, chunk=500, callback=lambda result: True)
    >>> half.steps, half.status, sweep(grid, resume=half).status
    (500, 'callback', 'finished')
    """
    given = {name: value for name, value in locals().items() if value is not None}
    if isinstance(grid, Study):
        if is_traced(lax.iota(int, 1)):
            raise TypeError("a study needs the host loop: call sweep outside jit, vmap and grad")
        with contextlib.ExitStack() as stack:
            return StudyRun(grid, _read_options(given, StudyResult), stack).finish(
                checkpoint, devices
            )
    if not isinstance(grid, Grid):
        raise TypeError(f"sweep takes a jaxsa.Grid, got {grid!r}; try sweep(Grid(problem, ...))")
    with grid.precision():
        return _sweep_grid(grid, given)


def _sweep_grid(grid: Grid, given: dict[str, Any]) -> Result:
    names = "time_limit", "resume", "overwrite", "checkpoint", "devices"
    time_limit, resume, overwrite, checkpoint, devices = map(given.get, names)
    memory.check_fits(grid)
    if time_limit is not None:
        starts.check_fits_in_time(grid, checks.seconds("time_limit", time_limit))
    grid = resuming.as_stored(grid, _earlier(resume, None if overwrite else checkpoint))
    admitted = admit(grid, instances=True)
    checks.warn(admitted.doubts, stacklevel=4)
    if is_traced((admitted.grid, lax.iota(int, 1))):
        for name in given.keys() - {"grid", "progress"}:
            raise TypeError(f"{name} needs the host loop: call sweep outside jit, vmap and grad")
        admitted = kernel_choice.settled(admitted, None)
        return provenance.labelled(transformed.run_traced(admitted.grid), admitted)
    options = _read_options(given, Result)
    known = len(admitted.doubts)  # These warnings have been given already.
    chosen = Devices(devices, one_each=grid.problem.on_host)
    admitted = kernel_choice.settled(admitted, chosen)
    checks.warn(admitted.doubts[known:], stacklevel=4)
    known = len(admitted.doubts)
    with original_errors(), contextlib.ExitStack() as stack:
        earlier, save = _prepare(admitted, checkpoint, options, chosen, stack)
        result = Loop(admitted, options, chosen, save).finish(earlier)
    checks.warn(admitted.doubts[known:] + notes.warnings_of(result), stacklevel=4)
    return result


def _earlier(resume: Any, path: Any) -> ResultData | None:
    """The result that a run will continue, if it can be read. `_prepare` reports why it cannot."""
    if isinstance(resume, Result) or path is None:
        return resume if isinstance(resume, Result) else None
    with contextlib.suppress(OSError, ValueError, TypeError):
        return earlier if isinstance(earlier := load(path), Result) else None
    return None


def _check_type(kind: Any, description: str, name: str, value: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {description}, got {value!r}")
    return value


def _read_options(given: dict[str, Any], kind: type) -> Options:
    for name in given.keys() & {"checkpoint_seconds", "overwrite"}:
        if "checkpoint" not in given:
            raise ValueError(f"{name} does nothing by itself: also give checkpoint=<file>")
    readers: dict[str, Callable[[str, Any], Any]] = {
        "overwrite": checks.flag,
        "resume": partial(_check_type, kind, f"a jaxsa.{kind.__name__}, such as jaxsa.load(file)"),
        "progress": checks.flag,
        "threads": checks.integer,
        "chunk": checks.integer,
        "callback": partial(_check_type, Callable, "a function"),
        "target": checks.energy,
        "time_limit": checks.seconds,
        "stop": partial(_check_type, threading.Event, "a threading.Event"),
        "checkpoint_seconds": checks.seconds,
    }
    read = {name: check(name, given[name]) for name, check in readers.items() if name in given}
    return Options(**dict.fromkeys(readers) | read)


def _prepare(
    grid: Admitted, path: Any, options: Options, devices: Devices, stack: contextlib.ExitStack
) -> tuple[ResultData | None, Save]:
    """Return the result to continue from and the function that saves.

    If one process cannot begin, all of them raise.
    """
    earlier: ResultData | None = options.resume
    resume, save = options.resume, None
    evaluate = partial(starts.evaluate_before_run, grid, devices)
    with agreement.together(devices) as plans:
        if resume is not None:
            resuming.check_continues(resume, grid, "resume", evaluate, new_schedule=True)
        if path is not None:
            from jaxsa._files import atomic, checkpoint

            if devices.leads:
                stack.enter_context(atomic.sole_writer(path))
            file = checkpoint.Checkpoint(path, grid, evaluate, writes=devices.leads)
            earlier, save = resume if options.overwrite else file.furthest(resume), file.save
        plans.append((grid, earlier))
    return earlier, save
