"""What a sweep would take, without running it."""

import math
import time
import warnings
from pathlib import Path
from typing import Any

from tqdm import tqdm

import jaxsa
from jaxsa._engine.admission import admit
from jaxsa._engine.choice import kernel_name
from jaxsa._results import resuming
from jaxsa._runner import kernel_choice, memory
from jaxsa._runner import study as runner
from jaxsa._runner.devices import Devices
from jaxsa._runner.explain import explanation
from jaxsa._runner.machine import core_count, host_bytes, readable
from jaxsa._runner.study_checkpoint import StudyCheckpoint

_TRIAL_SECONDS = 2.0  # The trial spans several chunks, so that its rate is steady.
_CHAINS_PER_CORE = 2048  # This many keep a core busy, and more only add time in proportion.


def _measure(grid: jaxsa.Grid, options: dict[str, Any]) -> tuple[float, float]:
    """Run a short trial. Return the seconds until the first steps, and the proposals a second."""
    if grid.platform == "cpu" and grid.starts is None:
        enough = math.ceil(_CHAINS_PER_CORE * core_count() / math.prod(grid.shape[:-1]))
        grid = grid.replace(chains=min(grid.chains, enough))
    marks = [(time.perf_counter(), 0)]

    def mark(result: jaxsa.Result) -> bool:
        marks.append((time.perf_counter(), result.steps))
        return len(marks) > 3 and marks[-1][0] - marks[1][0] > _TRIAL_SECONDS

    hardware = {name: options[name] for name in ("devices", "threads") if name in options}
    with warnings.catch_warnings(action="ignore", category=jaxsa.SweepWarning):
        jaxsa.sweep(grid, progress=False, callback=mark, **hardware)
    # The first chunks are short and slow, so the rate is taken from the later half.
    (began, first), (ended, last) = marks[(len(marks) - 1) // 2], marks[-1]
    return marks[1][0] - marks[0][0], (last - first) * math.prod(grid.shape) / (ended - began)


def report(grid: jaxsa.Grid, output: Path, options: dict[str, Any]) -> None:
    with grid.precision():
        _report(grid, output, options)


def _report(grid: jaxsa.Grid, output: Path, options: dict[str, Any]) -> None:
    *_, rows, columns, chains = grid.shape
    stored = jaxsa.load(output) if output.exists() else None
    if isinstance(stored, jaxsa.StudyResult):
        raise ValueError(f"{output} holds a study, and not a single grid")
    if stored is not None:
        grid = resuming.with_stored_kernels(resuming.with_stored_container(grid, stored), stored)
    needed, available = memory.needed_bytes(grid), host_bytes()
    admitted = kernel_choice.settled(admit(grid, instances=True), Devices(options.get("devices")))
    print(explanation(admitted))
    print(f"Cells    {rows * columns} of {chains:,} chains and {grid.steps:,} steps each")
    print(f"d        {', '.join(f'{d} ({kernel_name(admitted.grid, d)})' for d in grid.d)}")
    print(f"sigma2   {', '.join(f'{value:g}' for value in grid.sigma2)}")
    print(f"Memory   {readable(needed)} at most, of {readable(available)}", flush=True)
    memory.check_fits(grid)
    done = 0
    if stored is not None:
        resuming.check_continues(stored, admitted, str(output), new_schedule=False)
        done = stored.steps
    print(f"Output   {output}" + (f", continuing from step {done:,}" if done else ""), flush=True)
    compiling, rate = _measure(grid, options)
    seconds = compiling + math.prod(grid.shape) * (grid.steps - done) / rate
    print(
        f"Time     about {tqdm.format_interval(seconds)}: {compiling:.0f} s to compile, then "
        f"{tqdm.format_sizeof(rate)} proposals a second, measured here"
    )


def report_study(study: jaxsa.Study, output: Path, options: dict[str, Any]) -> None:
    """Describe a study. Its time is estimated from one grid of each group that compiles alike."""
    grids = runner.make_grids(study)
    file = StudyCheckpoint(output, study, None, overwrite=False, writes=False)
    parts = runner.prepare(study, grids, options.get("devices"), [(file.source, file.results)])
    left = [part for part in parts if part.proposals_left]
    groups = runner.in_groups(left)
    for name, labels in study.axes.items():
        print(f"Axis     {name}: {', '.join(map(str, labels))}")
    cells = sum(math.prod(grid.shape[:-1]) for grid in grids.values())
    print(f"Grids    {len(grids):,}, with {cells:,} cells in all")
    needed = memory.study_bytes(len(grids), list(grids.values()))
    print(f"Memory   {readable(needed)} at most, of {readable(host_bytes())}")
    print(f"Output   {output}, with {len(left):,} of the grids still to run", flush=True)
    compiling = running = 0.0
    for group in groups:
        seconds, rate = _measure(group[0].admitted.source, options)
        compiling += seconds
        running += sum(part.proposals_left for part in group) / rate
    print(
        f"Time     about {tqdm.format_interval(running)} to run, and {compiling:.0f} s to compile "
        f"for {len(groups):,} kinds of grid, measured here"
    )
